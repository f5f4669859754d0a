"""A slow, literal transcription of arXiv:2503.13050 in exact arithmetic. It shares no code."""

from fractions import Fraction
from math import ceil, comb, e


def exact(value):
    return Fraction(str(value))


def e_value(calibration, score):
    """The test score over the mean of all n + 1 scores."""
    bag = [Fraction(value) for value in (*calibration, score)]
    mean = sum(bag) / len(bag)
    return bag[-1] / mean if mean else Fraction(1)


def p_value(calibration, score):
    """With ties counted, which the paper's text omits."""
    return Fraction(1 + sum(value >= score for value in calibration), len(calibration) + 1)


def mean_e_value(columns, score):
    return sum(e_value(column, score) for column in columns) / len(columns)


def in_set(columns, score, alpha, method):
    """`columns` holds the calibration scores of each annotator."""
    alpha = exact(alpha)
    if method == "e":
        return mean_e_value(columns, score) < 1 / alpha
    p_values = [p_value(column, score) for column in columns]
    if method == "p":
        return sum(p_values) / len(columns) > alpha
    return sum((p <= alpha) / alpha for p in p_values) / len(columns) < 1 / alpha


def alpha_tilde(columns, scores, max_size, grid=None):
    """The smallest level, of the grid if one serves, whose set has at most `max_size` labels."""
    values = [mean_e_value(columns, score) for score in scores]
    if len(scores) <= max_size:
        return Fraction(0), [True] * len(scores)
    for levels in (
        [exact(level) for level in grid or ()],
        [1 / value for value in values if value],
    ):
        for level in sorted(levels):
            chosen = [value < 1 / level for value in values]
            if sum(chosen) <= max_size:
                return level, chosen
    return float("inf"), [False] * len(scores)


def product_sets(batches, alpha, bet=1):
    """For (calibration, candidates' scores, label) batches: each set, and M after it."""
    wealth, bet = Fraction(1), exact(bet)
    for calibration, scores, label in batches:
        factors = [1 - bet + bet * e_value(calibration, score) for score in scores]
        chosen = [wealth * factor < 1 / exact(alpha) for factor in factors]
        wealth *= factors[label]
        yield chosen, wealth


def pooled_p_value(examples, score):
    """Each example is a list of scores, which share its weight equally."""
    above = sum(Fraction(sum(value >= score for value in one), len(one)) for one in examples)
    return (1 + above) / (len(examples) + 1)


def pooled_e_value(examples, score):
    return e_value([sum(map(Fraction, one)) / len(one) for one in examples], score)


def tight_e_value(p, levels):
    """1/α_j where p lies in (c α_{j-1}, c α_j], and 0 above the last."""
    levels = [exact(level) for level in levels]
    scale = 1 / sum((high - low) / high for low, high in zip([0, *levels], levels, strict=False))
    return next((1 / level for level in levels if p <= scale * level), Fraction(0))


def drift_path(reference_bins, bins, uniforms):
    """M after each row, in plain floats."""
    bets = [sign * size for size in (0.05, 0.1, 0.2, 0.4, 0.8) for sign in (1, -1)]
    tails = [(0.01, 0.02), (0.01, 0.1), (0.1, 0.02), (0.1, 0.1), (0.1, 0.3)]
    bag, wealth = list(reference_bins), [0.0] * (len(bets) + len(tails))
    for t, (own, uniform) in enumerate(zip(bins, uniforms, strict=True), 1):
        bag.append(own)
        p = (sum(other > own for other in bag) + uniform * bag.count(own)) / len(bag)
        prior = 1000 / ((t + 999) * (t + 1000))
        payoffs = [1 + bet * (1 - 2 * p) for bet in bets]
        payoffs += [1 - stake + stake * (p <= tail) / tail for tail, stake in tails]
        wealth = [(a + prior) * payoff for a, payoff in zip(wealth, payoffs, strict=True)]
        yield sum(wealth) / len(wealth) + 1000 / (t + 1000)


def binomial_cdf(k, n, chance):
    return sum(comb(n, i) * chance**i * (1 - chance) ** (n - i) for i in range(k + 1))


def pac_threshold(examples, alpha, confidence, many_labels=False):
    """The lowest score at which the missed shares, summed and rounded up, pass a binomial test."""
    delta = (1 - exact(confidence)) / (Fraction(e) if many_labels else 1)
    for threshold in sorted({score for one in examples for score in one}):
        missed = sum(Fraction(sum(s > threshold for s in one), len(one)) for one in examples)
        if binomial_cdf(ceil(missed), len(examples), exact(alpha)) <= delta:
            return threshold
    return float("inf")


def accepted_by_true_class(probs, labels, new_probs, max_error, confidence):
    """Accept a row if the "pac" set of each class leaves out every label but the top one."""
    classes = range(len(probs[0]))
    scores = [[[-row[k]] for row, y in zip(probs, labels, strict=True) if y == k] for k in classes]
    limits = [pac_threshold(own, max_error, confidence) for own in scores]
    return [
        all(-row[k] > limits[k] for k in classes if k != row.index(max(row))) for row in new_probs
    ]


def accepted_by_tests(rows, start, max_error, confidence):
    """Which (confidence, is wrong) rows pass the last threshold before a binomial test fails."""
    accepted = [False] * len(rows)
    lower = sorted({value for value, _ in rows if value <= start}, reverse=True)
    for passing in [[v > start for v, _ in rows], *([v >= low for v, _ in rows] for low in lower)]:
        wrong = sum(int(row[1]) for row, passes in zip(rows, passing, strict=True) if passes)
        if binomial_cdf(wrong, sum(passing), exact(max_error)) > 1 - exact(confidence):
            break
        accepted = passing
    return accepted


def weighted_p_value(examples, weights, score, weight):
    """The share of the bag's weight at or above the score, with the candidate's own."""
    above = sum(
        Fraction(w) * Fraction(sum(value >= score for value in one), len(one))
        for one, w in zip(examples, weights, strict=True)
    )
    bag = sum(map(Fraction, weights)) + Fraction(weight)
    return (Fraction(weight) + above) / bag if bag else Fraction(1)


def weighted_e_value(examples, weights, score, weight):
    """The score over the weighted mean of the bag's scores."""
    means = [*(sum(map(Fraction, one)) / len(one) for one in examples), Fraction(score)]
    weights = [Fraction(w) for w in (*weights, weight)]
    total = sum(w * mean for w, mean in zip(weights, means, strict=True))
    if not total:
        return float("inf") if score and sum(weights) else Fraction(1)
    return Fraction(score) * sum(weights) / total
