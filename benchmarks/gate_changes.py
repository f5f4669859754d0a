"""The ways in which the release check's benchmark changes a model.

A fault takes a `Sample` and a generator, and returns the faulty outputs, or None if it does not
apply. A pair returns the outputs of an old model and of a new one.
"""

import numpy as np
from scipy.special import log_softmax, logsumexp


def noisy(logits, sd, seed):
    return logits + sd * np.random.default_rng(seed).standard_normal(logits.shape, np.float32)


def _rows(sample, chosen):
    """Shape a mask of rows so that it broadcasts over the outputs."""
    return chosen.reshape(-1, *[1] * (sample.outputs.ndim - 1))


def _well_known_classes(sample):
    """The classes with 40 examples that are named right 60% of the time, rarest first."""
    top, classes = sample.outputs.argmax(1), range(sample.outputs.shape[1])
    truth = sample.truth
    has = [truth[:, k] > truth.max(1) / 2 if truth.ndim > top.ndim else truth == k for k in classes]
    counts = [one.reshape(len(one), -1).any(1).sum() for one in has]
    known = [k for k in classes if counts[k] >= 40 and (top[has[k]] == k).mean() >= 0.6]
    return sorted(known, key=lambda k: has[k].sum())


def a_rare_class_is_lost(sample, rng):
    label, logits = _well_known_classes(sample)[0], sample.outputs.copy()
    logits[:, label] = np.minimum(logits[:, label], np.delete(logits, label, 1).max(1) - 0.7)
    return logits


def a_class_loses_half_of_its_accuracy(sample, rng):
    """It is the rarest well-known class with 100 rows, so the overall accuracy hardly moves."""
    if sample.truth.ndim > 1 or sample.groups is not None:
        return None
    logits, truth = sample.outputs.copy(), sample.truth
    label = next(k for k in _well_known_classes(sample) if (truth == k).sum() >= 100)
    own = logits[truth == label]
    margins = own[:, label] - np.delete(own, label, 1).max(1)
    # Only on its own rows. Otherwise a class that looks like it gains, and mending it is no better.
    logits[truth == label, label] -= np.median(margins[margins > 0])
    return logits


def two_rare_classes_are_swapped(sample, rng):
    pair, logits = _well_known_classes(sample)[:2], sample.outputs.copy()
    logits[:, pair] = logits[:, pair[::-1]]
    return logits


def a_tenth_of_the_rows_get_another_rows_outputs(sample, rng):
    chosen = _rows(sample, rng.random(len(sample.outputs)) < 0.1)
    return np.where(chosen, rng.permutation(sample.outputs), sample.outputs)


def one_stratum_gets_other_rows_outputs(sample, rng):
    if sample.strata is None:
        return None
    counts = np.bincount(sample.strata)
    chosen = np.flatnonzero(sample.strata == np.where(counts >= 60, counts, np.inf).argmin())
    outputs = sample.outputs.copy()
    outputs[chosen] = outputs[rng.permutation(chosen)]
    return outputs


def noise_on_the_logits(sample, rng):
    return sample.outputs + 2 * rng.standard_normal(sample.outputs.shape, np.float32)


def _error(sample):
    """The mean absolute error of each column, shaped to be added to the outputs."""
    if sample.outputs.ndim == sample.truth.ndim:
        return np.abs(sample.outputs - sample.truth).mean(0)
    return np.abs(sample.outputs[:, 0] - sample.truth).mean(0)


def _moved(sample, shift, kind):
    """Move the predictions by `shift`, which is shaped like the truth. A scale stays as it is."""
    if sample.outputs.ndim == sample.truth.ndim:
        return sample.outputs + shift
    return sample.outputs + np.stack([shift, shift * (kind != "scales")], axis=1)


def value_faults(kind):
    def in_errors(name, make):
        def fault(sample, rng):
            return _moved(sample, make(sample.truth.shape, rng) * _error(sample), kind)

        fault.__name__ = name
        return fault

    def blow_ups(shape, rng):
        shift = np.zeros(shape)
        shift[rng.choice(np.arange(len(shift) // 2, len(shift)), 3)] = 1e5
        return shift

    def heavy_tail(shape, rng):
        return 100 * rng.standard_cauchy(shape) * (rng.random(shape) < 0.01)

    return [
        in_errors("three_predictions_blow_up", blow_ups),
        in_errors("the_errors_get_a_heavy_tail", heavy_tail),
        in_errors("noise_on_the_predictions", lambda shape, rng: 2 * rng.normal(size=shape)),
        *(
            [in_errors("a_bias", lambda shape, _: np.full(shape, 2.5))]
            if kind != "quantiles"
            else []
        ),
        a_wrong_unit,
    ]


def a_wrong_unit(sample, rng):
    return 1.8 * sample.outputs + 32 * (sample.truth.mean() > 3 * sample.truth.std())


def the_column_in_the_smallest_units_is_noise(sample, rng):
    if sample.truth.shape[1] == 1:
        return None
    outputs = sample.outputs.copy()
    outputs[:, -1] = rng.permutation(outputs[:, -1])
    return outputs


def the_spreads_are_noise(sample, rng):
    first, second = sample.outputs.T
    factor = np.exp(1.5 * rng.normal(size=len(first)))
    if (second > 0).all() and (first < 0).any():  # a prediction and its scale
        return np.stack([first, second * factor], axis=1)
    middle, half = (first + second) / 2, (second - first) / 2 * factor
    return np.stack([middle - half, middle + half], axis=1)


def the_forecasts_lag_by_half_a_horizon(sample, rng):
    """On the exchange rate, which is near a random walk, that raises the error by about half."""
    return np.concatenate([sample.outputs[:1].repeat(12, 0), sample.outputs[:-12]])


def the_first_step_is_as_bad_as_the_last(sample, rng):
    outputs = sample.outputs.copy()
    outputs[..., 0] = outputs[..., -1] + sample.truth[:, :1].reshape(-1, *[1] * (outputs.ndim - 2))
    outputs[..., 0] -= sample.truth[:, -1:].reshape(-1, *[1] * (outputs.ndim - 2))
    return outputs


FAULTS = {
    "labels": [
        a_rare_class_is_lost,
        a_class_loses_half_of_its_accuracy,
        two_rare_classes_are_swapped,
        a_tenth_of_the_rows_get_another_rows_outputs,
        one_stratum_gets_other_rows_outputs,
        noise_on_the_logits,
    ],
    "values": [
        *value_faults("values"),
        the_column_in_the_smallest_units_is_noise,
        one_stratum_gets_other_rows_outputs,
    ],
    "quantiles": [*value_faults("quantiles"), the_spreads_are_noise],
    "scales": [*value_faults("scales"), the_spreads_are_noise],
    "forecasts": [
        *value_faults("forecasts"),
        the_forecasts_lag_by_half_a_horizon,
        the_first_step_is_as_bad_as_the_last,
    ],
}


def _seeds(sample, rng):
    names = [name for name in sample.others if name.startswith("seed")]
    return [sample.others[name] for name in rng.permutation(names)]


def another_seed(sample, rng):
    return _seeds(sample, rng)[:2]


def a_much_narrower_network(sample, rng):
    return _seeds(sample, rng)[0], sample.others["narrowest"]


def a_wider_network(sample, rng):
    return sample.others["narrowest"], _seeds(sample, rng)[0]


def an_ensemble_of_classifiers(sample, rng):
    seeds = _seeds(sample, rng)
    return seeds[0], logsumexp(log_softmax(seeds, axis=2), axis=0)


def an_ensemble(sample, rng):
    seeds = _seeds(sample, rng)
    return seeds[0], np.mean(seeds, axis=0)


def _smoothed(logits):
    return np.logaddexp(np.log(0.9) + log_softmax(logits, axis=1), np.log(0.1 / logits.shape[1]))


def more_accurate_with_label_smoothing(sample, rng):
    old = noise_on_the_logits(sample, rng) / 2 + sample.outputs / 2
    is_multi_hot = sample.truth.shape == sample.outputs.shape and sample.truth.max() == 1
    return None if is_multi_hot else (old, _smoothed(sample.outputs))


def more_accurate_and_less_overconfident(sample, rng):
    return 1.5 * (noise_on_the_logits(sample, rng) / 2 + sample.outputs / 2), 0.8 * sample.outputs


def more_accurate_and_more_confident(sample, rng):
    return noise_on_the_logits(sample, rng) / 2 + sample.outputs / 2, 1.5 * sample.outputs


def tighter_quantiles_at_the_same_coverage(sample, rng):
    middle = sample.outputs.mean(1, keepdims=True)
    blurred = middle + 1.2 * rng.normal(size=middle.shape)
    return blurred + 1.4 * (sample.outputs - middle), sample.outputs


WORSE_PAIRS = {"retrains": [a_much_narrower_network]}
BETTER_PAIRS = {
    "labels": [
        more_accurate_with_label_smoothing,
        more_accurate_and_less_overconfident,
        more_accurate_and_more_confident,
    ],
    "retrains": [a_wider_network, an_ensemble_of_classifiers],
    "values": [an_ensemble],
    "quantiles": [an_ensemble, tighter_quantiles_at_the_same_coverage],
    "scales": [an_ensemble],
    "forecasts": [an_ensemble],
}
