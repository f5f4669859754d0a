"""One batch of outputs, scored. Classification and regression answer the same questions.

Every set is `scores <= threshold`, so coverage needs only the true labels' scores, and only a
size needs the whole matrix. A threshold is shaped (rows or 1, columns or 1).
"""

from abc import ABC, abstractmethod
from functools import cached_property

import torch
from torch import Tensor

from lightning_econformal._errors import InputError
from lightning_econformal.functional._value_checks import InputFaults, flagged
from lightning_econformal.functional.scores import (
    AbsoluteResidual,
    Custom,
    NormalizedResidual,
    Quantile,
    ScoreLike,
)
from lightning_econformal.functional.settings import ScoreSettings, make_settings
from lightning_econformal.functional.targets import flatten_outputs, unflatten
from lightning_econformal.functional.tensors import (
    at_least,
    on_host,
    score_dtype,
    scratch,
    smallest,
    value_dtype,
)

# Wide enough for a softmax that was rounded to bfloat16.
_SUM_TOLERANCE = 0.021
_ROUNDED_SUM_TOLERANCE = 0.25
_SAMPLED_ROWS = 64
# One logit may lie in [0, 1] by chance, so it takes many to raise a doubt.
_BINARY_ROWS = 32
# Added to the probability outside a fixed-size set, so that no one miss can weigh too much.
_SMALLEST_DOUBT = 0.003


class BatchScores(ABC):
    """A batch of outputs under one score. Use it before scoring the next, which reuses memory.

    Attributes:
        num_classes: K, or 0 for regression.
        bad_rows: (rows,) masks of the rows that each kind of bad input affects.
    """

    num_classes: int
    bad_rows: dict[str, Tensor]

    def faults(self, keep: Tensor | None = None) -> InputFaults:
        found = InputFaults()
        for name, rows in self.bad_rows.items():
            found |= flagged(name, rows if keep is None else rows & keep)
        return found

    @abstractmethod
    def at(self, points: Tensor) -> Tensor:
        """The scores of (rows, m) labels or values."""

    @abstractmethod
    def needed(self, points: Tensor) -> Tensor:
        """The smallest top set, or the narrowest interval, that holds each point."""

    @abstractmethod
    def bound(self, threshold: Tensor) -> Tensor:
        """A threshold in the form that `sets` and `sizes` take. It serves every batch."""

    @abstractmethod
    def sets(self, bound: Tensor) -> Tensor:
        """Sets (rows, K), or intervals (rows, D, 2)."""

    @abstractmethod
    def sizes(self, bound: Tensor) -> Tensor:
        """The sizes or mean widths of `sets`, (rows,), with no set built."""


class ClassScores(BatchScores):
    def __init__(self, outputs: Tensor, settings: ScoreSettings) -> None:
        self.score = settings.score
        self.num_classes = max(outputs.shape[1], 2)
        self._smallest: Tensor | None = None
        self._fit: Tensor | None = None
        if settings.inputs == "probs":
            self._probs = self._from_probs(outputs, settings.multilabel)
        elif settings.multilabel:
            self.bad_rows = {"non_finite": ~(outputs.amax(dim=1) < torch.inf)}
            logs = self.score.takes_logs
            self._probs = torch.nn.functional.logsigmoid(outputs) if logs else outputs.sigmoid()
        else:
            self._probs = self._from_logits(outputs)
        self._likelihood = self._probs
        if isinstance(self.score, Custom):
            self._likelihood = self._fitted()  # a custom score has its own order of labels
            highest = self._likelihood.amax(dim=1)
            self.bad_rows["non_finite"] = self.bad_rows["non_finite"] | highest.isnan()
            self.bad_rows["negative_score"] = highest > 0

    def _from_logits(self, logits: Tensor) -> Tensor:
        if logits.shape[1] == 1:
            logits = torch.cat([(-logits).clamp(max=0), logits.clamp(max=0)], dim=1)
        normalise = torch.log_softmax if self.score.takes_logs else torch.softmax
        probs = normalise(logits, 1, out=scratch(logits, "probs") if on_host(logits) else None)
        # A softmax spreads any NaN or +inf over its row, so one column tells.
        self.bad_rows = {"non_finite": probs.select(1, 0).isnan()}
        return probs

    def _from_probs(self, probs: Tensor, multilabel: bool) -> Tensor:
        if probs.shape[1] == 1:
            probs = torch.cat([1 - probs, probs], dim=1)
        self.bad_rows = {
            "non_finite": ~(probs.amax(dim=1) < torch.inf),
            "not_probs": _not_probs(probs, multilabel),
        }
        return probs.log() if self.score.takes_logs else probs

    def _fitted(self) -> Tensor:
        if self._fit is None:
            self._fit = self.score.fit(self._probs)
        return self._fit

    def all(self) -> Tensor:
        """Every label's score, in a tensor of its own."""
        return self.score.of_all(self._probs.clone()) if self.score.elementwise else -self._fitted()

    def at(self, points: Tensor) -> Tensor:
        if self.score.elementwise or self._fit is None:
            return self.score.of_labels(self._probs, points)
        return -self._fit.gather(1, points)

    def needed(self, points: Tensor) -> Tensor:
        own = self._likelihood.gather(1, points)
        if points.shape[1] == 1:
            return _count_at_least(self._likelihood, own).unsqueeze(1)
        behind = torch.searchsorted(self._likelihood.sort(dim=1).values.contiguous(), own)
        return (self.num_classes - behind).to(own.dtype)

    def bound(self, threshold: Tensor) -> Tensor:
        return self.score.floor(threshold)

    def sets(self, bound: Tensor) -> Tensor:
        return at_least(self._fitted(), bound)

    def sizes(self, bound: Tensor) -> Tensor:
        return _count_at_least(self._fitted(), bound)

    def unlikelihood(self, points: Tensor | None = None) -> Tensor:
        """The model's own order of these labels, or of all, with the likeliest lowest."""
        return -(self._likelihood if points is None else self._likelihood.gather(1, points))

    def likeliest(self, count: int) -> Tensor:
        """The lowest `count` values of `unlikelihood`, rising. Ask for the most first."""
        if self._smallest is None or self._smallest.shape[1] < count:
            self._smallest = smallest(self._likelihood, count, negated=True)
        return self._smallest.narrow(1, 0, count)

    def lowest_scores(self, count: int) -> Tensor:
        if self.score.elementwise:
            return self.score.of_all(-self.likeliest(count))
        return smallest(self._fitted(), count, negated=True)

    def confidence(self, max_size: int, rows: Tensor | None = None) -> Tensor:
        """1 / (π + 0.003), (rows, 1), where π is the probability past the top `max_size` labels."""
        probs = self._probs if rows is None else self._probs.index_select(0, rows)
        top = -smallest(probs, min(max_size, self.num_classes), negated=True)
        inside = (top.exp() if self.score.takes_logs else top).sum(dim=1, keepdim=True)
        return 1 / ((self._mass(probs) - inside).clamp(min=0) + _SMALLEST_DOUBT)

    def _mass(self, probs: Tensor) -> Tensor | float:
        return 1.0

    def surprises(self, missed: Tensor, max_size: int) -> Tensor:
        """The score of fixed-size "tight_e": `confidence` at each point that is missed, else 0."""
        if not on_host(missed):
            return missed * self.confidence(max_size)
        rows = missed.any(dim=1).nonzero().squeeze(1)  # few, and free to find on the host
        confidence = self._probs.new_zeros(len(missed), 1)
        return missed * confidence.index_copy_(0, rows, self.confidence(max_size, rows))


class _MultiLabelScores(ClassScores):
    def _mass(self, probs: Tensor) -> Tensor:
        """Independent probabilities add up to the number of labels expected, not to 1."""
        return (probs.exp() if self.score.takes_logs else probs).sum(dim=1, keepdim=True)


def _count_at_least(values: Tensor, floor: Tensor) -> Tensor:
    # On a CPU, comparing into floats is over twice as fast as comparing into bools.
    return torch.ge(values, floor, out=scratch(values, "flags")).sum(dim=1)


class Residuals(BatchScores):
    """The score is max(low − y, y − high) / scale, where low = high for a single prediction."""

    def __init__(self, outputs: Tensor, settings: ScoreSettings, outwards: bool = True) -> None:
        score = settings.score
        if not isinstance(score, AbsoluteResidual) and outputs.shape[1] != 2:
            pair = "a low and a high quantile"
            pair = "a prediction and its scale" if isinstance(score, NormalizedResidual) else pair
            raise InputError(
                f"The score {score} is for regression with outputs shaped (N, 2), {pair}, "
                f"and does not fit outputs with {outputs.shape[1]} column(s)."
            )
        self.num_classes, self._outwards = 0, outwards
        self.low = self.high = outputs
        self.scale = outputs.new_ones(1, 1)
        self.bad_rows = {"non_finite": ~outputs.isfinite().all(dim=1)}
        self._signed = isinstance(score, Quantile)
        if self._signed:
            self.low, self.high = outputs.split(1, dim=1)
        elif isinstance(score, NormalizedResidual):
            self.low, self.scale = outputs.split(1, dim=1)
            self.high = self.low
            self.bad_rows["bad_scale"] = self.scale.squeeze(1) <= 0

    @cached_property
    def half_gap(self) -> Tensor:
        return (self.high - self.low) / 2

    def at(self, points: Tensor) -> Tensor:
        return torch.maximum(self.low - points, points - self.high) / self.scale

    def needed(self, points: Tensor) -> Tensor:
        return 2 * (points - self.low - self.half_gap).abs()

    def bound(self, threshold: Tensor) -> Tensor:
        return threshold if self._signed else threshold.clamp(min=0)

    def sets(self, bound: Tensor) -> Tensor:
        return self.widened(bound * self.scale)

    def sizes(self, bound: Tensor) -> Tensor:
        return (2 * (self.half_gap + bound * self.scale)).clamp(min=0).mean(dim=1)

    def widened(self, margin: Tensor) -> Tensor:
        """[low − margin, high + margin], rounded so that a value on an end stays inside."""
        slack = 2 * torch.finfo(margin.dtype).eps
        margin = margin * torch.where(margin < 0, margin.new_full((), 1 - slack), 1 + slack)
        ends = torch.stack([self.low - margin, self.high + margin], dim=-1)
        if not self._outwards:
            return ends
        away = (torch.arange(2, device=ends.device, dtype=ends.dtype) - 0.5) * torch.inf
        return torch.nextafter(ends, away)


def score_outputs(
    outputs: Tensor,
    settings: ScoreSettings,
    dtype: torch.dtype | None = None,
    *,
    outwards: bool = True,
) -> BatchScores:
    """Score (rows, K) outputs in `dtype`, by default their own or float32 if that is wider.

    Real values are never narrowed. Without `outwards`, interval ends round to the nearest float.
    """
    if settings.regression:
        wide = torch.promote_types(value_dtype(outputs), dtype or torch.float32)
        return Residuals(outputs.to(wide), settings, outwards)
    if not outputs.is_floating_point() and outputs.shape[1] == 1:
        raise InputError(
            f"Expected logits or probabilities, but got one {outputs.dtype} value for each row. "
            "Are these predicted labels?"
        )
    if outputs.dtype != (dtype := dtype or score_dtype(outputs)):
        outputs = outputs.to(dtype)
    return (_MultiLabelScores if settings.multilabel else ClassScores)(outputs, settings)


def label_scores(
    preds: Tensor, score: ScoreLike = "cross_entropy", inputs: str = "logits"
) -> Tensor:
    """The score of every label, (N, K). The values are not checked, so nothing syncs.

    Example:
        >>> label_scores(torch.tensor([[0.75, 0.25]]), "lac", inputs="probs")
        tensor([[0.2500, 0.7500]])
    """
    settings = make_settings(score, task="classification", inputs=inputs)
    outputs = flatten_outputs(preds.detach())
    return unflatten(ClassScores(outputs.to(score_dtype(outputs)), settings).all(), preds)


def set_sizes(scored: BatchScores, thresholds: Tensor) -> Tensor:
    """The size or width of each row's set at its own float64 threshold, on the host."""
    column = thresholds.unsqueeze(1)
    if isinstance(scored, Residuals):
        margins = column.clamp(min=0) * scored.scale.cpu()
        return (2 * (scored.half_gap.cpu() + margins)).clamp(min=0).squeeze(1)
    assert isinstance(scored, ClassScores)
    return (scored.all().cpu() <= column).sum(dim=1).double()


def top_labels(outputs: Tensor, settings: ScoreSettings) -> Tensor:
    if outputs.shape[1] == 1:
        return (outputs > (0.5 if settings.inputs == "probs" else 0)).long()
    return outputs.argmax(dim=1, keepdim=True)


def with_top_label(sets: Tensor, outputs: Tensor, settings: ScoreSettings) -> Tensor:
    """Give each empty set the model's top label. Adding labels keeps every guarantee."""
    if settings.regression:
        return sets
    top = top_labels(outputs, settings)
    return sets.scatter(1, top, sets.gather(1, top) | ~sets.any(dim=1, keepdim=True))


def _not_probs(rows: Tensor, multilabel: bool) -> Tensor:
    negative = rows.amin(dim=1) < 0
    if multilabel:
        return negative | (rows.amax(dim=1) > 1)
    distance = (rows.sum(dim=1) - 1).abs()
    off = distance > _SUM_TOLERANCE
    if on_host(off) and not off.any():
        return negative
    # Probabilities that were printed with two or three decimals each lose up to 0.005.
    rounded = ((rows * 1000).round() - rows * 1000).abs().amax(dim=1) < 1e-3
    excused = rounded & (distance <= min(0.005 * rows.shape[1], _ROUNDED_SUM_TOLERANCE))
    return negative | (off & ~excused)


def input_kind_findings(outputs: Tensor, settings: ScoreSettings) -> InputFaults:
    """Whether the first rows of outputs that are read as logits look like probabilities."""
    independent = outputs.shape[1] == 1 or settings.multilabel
    count = min(outputs.shape[0], _SAMPLED_ROWS)
    enough = count * outputs.shape[1] > independent * _BINARY_ROWS
    if settings.regression or settings.inputs == "probs" or not enough:
        return {}
    rows = outputs.narrow(0, 0, count).float()
    unlike = _not_probs(rows, independent).any() | rows.isnan().any()
    if independent:  # a constant output, as from a zeroed last layer, says nothing either way
        unlike = unlike | (rows == rows.narrow(0, 0, 1)).all()
    return {"like_probs": ~unlike, "unlike_probs": unlike}


Scored = BatchScores  # a released name
