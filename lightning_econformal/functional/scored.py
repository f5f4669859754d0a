"""One batch of outputs, scored. The two tasks answer the same questions."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from lightning_econformal._errors import InputError
from lightning_econformal.functional import fixed_size
from lightning_econformal.functional.input_faults import InputFaults
from lightning_econformal.functional.levels import e_values
from lightning_econformal.functional.scores import Custom, NormalizedResidual, ScoreLike
from lightning_econformal.functional.settings import ScoreSettings, make_settings
from lightning_econformal.functional.targets import flatten_outputs, unflatten
from lightning_econformal.functional.tensors import score_dtype

# Wide enough for a softmax that was rounded to bfloat16.
_SUM_TOLERANCE = 0.02
_SAMPLED_ROWS = 64
# One logit may lie in [0, 1] by chance, so it takes many to raise a doubt.
_BINARY_ROWS = 32


class BatchScores(ABC):
    """A batch of outputs under one score.

    Attributes:
        num_classes: K, or 0 for regression.
        faults: (rows,) masks of the rows that each kind of bad input affects.
    """

    num_classes: int
    faults: dict[str, Tensor]

    def findings(self, keep: Tensor | None = None) -> InputFaults:
        return {
            name: (rows if keep is None else rows & keep).any()
            for name, rows in self.faults.items()
        }

    @abstractmethod
    def at(self, points: Tensor) -> Tensor:
        """The scores of (rows, m) labels or values."""

    @abstractmethod
    def needed(self, points: Tensor) -> Tensor:
        """The smallest `max_size` at which `top` holds each point. The last use of the batch."""

    @abstractmethod
    def sets(self, threshold: Tensor, *, last_use: bool = False) -> Tensor:
        """Sets (rows, K) or intervals (rows, 2) of the scores that are at most `threshold`."""

    @abstractmethod
    def top(self, max_size: float) -> Tensor:
        """The model's likeliest labels or values. Call it before anything else is scored."""

    @abstractmethod
    def fixed_size(
        self, totals: Tensor, counts: Tensor, max_size: float, grid: fixed_size.Grid | None
    ) -> tuple[Tensor, Tensor]:
        """E-sets no larger than `max_size`, and α̃."""


class ClassScores(BatchScores):
    """To spare passes over a (rows, K) tensor, scores take the place of the probabilities."""

    def __init__(self, outputs: Tensor, settings: ScoreSettings) -> None:
        self._score = settings.score
        self._scores: Tensor | None = None
        self.num_classes = max(outputs.shape[1], 2)
        if settings.inputs == "probs":
            self._probs: Tensor | None = self._from_probs(outputs)
        else:
            self._probs = self._from_logits(outputs)
        if isinstance(self._score, Custom):
            lowest = self.all().amin(dim=1)
            self.faults["non_finite"] = self.faults["non_finite"] | lowest.isnan()
            self.faults["negative_score"] = lowest < 0
            self._probs = -self.all()  # a custom score has its own order of labels

    def _from_logits(self, logits: Tensor) -> Tensor:
        if logits.shape[1] == 1:
            logits = torch.cat([(-logits).clamp(max=0), logits.clamp(max=0)], dim=1)
        probs = logits.log_softmax(dim=1) if self._score.takes_logs else logits.softmax(dim=1)
        # A softmax spreads any NaN or +inf over its row, so one column tells.
        self.faults = {"non_finite": probs.select(1, 0).isnan()}
        return probs

    def _from_probs(self, probs: Tensor) -> Tensor:
        if probs.shape[1] == 1:
            probs = torch.cat([1 - probs, probs], dim=1)
        self.faults = {
            "non_finite": ~(probs.amax(dim=1) < torch.inf),
            "not_probs": _not_probs(probs),
        }
        return probs.log() if self._score.takes_logs else probs.clone()

    def _likelihood(self) -> Tensor:
        assert self._probs is not None, "the scores have overwritten the probabilities"
        return self._probs

    def all(self) -> Tensor:
        if self._scores is None:
            self._scores, self._probs = self._score.of_all(self._likelihood()), None
        return self._scores

    def at(self, points: Tensor) -> Tensor:
        if self._scores is None:
            return self._score.of_labels(self._likelihood(), points)
        return self._scores.gather(1, points)

    def needed(self, points: Tensor) -> Tensor:
        probs = self._likelihood()
        own = probs.gather(1, points)
        if points.shape[1] == 1:
            return probs.ge_(own).sum(dim=1, keepdim=True)
        behind = torch.searchsorted(probs.sort(dim=1).values.contiguous(), own)
        return (self.num_classes - behind).to(own.dtype)

    def sets(self, threshold: Tensor, *, last_use: bool = False) -> Tensor:
        # On a CPU, comparing into floats and casting is faster than comparing into bools.
        scores = self.all()
        return torch.le(
            scores, threshold, out=scores if last_use else torch.empty_like(scores)
        ).bool()

    def top(self, max_size: float) -> Tensor:
        return fixed_size.top_sets(-self._likelihood(), int(max_size))

    def fixed_size(
        self, totals: Tensor, counts: Tensor, max_size: float, grid: fixed_size.Grid | None
    ) -> tuple[Tensor, Tensor]:
        return fixed_size.fixed_size_sets(self.all(), totals, counts, int(max_size), grid)


class Residuals(BatchScores):
    def __init__(self, outputs: Tensor, settings: ScoreSettings) -> None:
        scaled = isinstance(settings.score, NormalizedResidual)
        if outputs.shape[1] != 1 + scaled:
            layout = "(N, 2), a prediction and its scale" if scaled else "(N,) or (N, 1)"
            raise InputError(
                f"The score {settings.score} is for regression with outputs shaped {layout}, "
                f"and does not fit outputs with {outputs.shape[1]} column(s)."
            )
        self.num_classes = 0
        self._center = outputs[:, :1]
        self.scale = outputs[:, 1:] if scaled else torch.ones_like(self._center)
        self.faults = {
            "non_finite": ~outputs.isfinite().all(dim=1),
            "bad_scale": self.scale.squeeze(1) <= 0,
        }

    def at(self, points: Tensor) -> Tensor:
        return (points.to(self._center.dtype) - self._center).abs() / self.scale

    def needed(self, points: Tensor) -> Tensor:
        return 2 * (points.to(self._center.dtype) - self._center).abs()

    def sets(self, threshold: Tensor, *, last_use: bool = False) -> Tensor:
        return self._around(threshold.clamp(min=0) * self.scale)

    def top(self, max_size: float) -> Tensor:
        return self._around(torch.full_like(self._center, max_size / 2))

    def fixed_size(
        self, totals: Tensor, counts: Tensor, max_size: float, grid: fixed_size.Grid | None
    ) -> tuple[Tensor, Tensor]:
        cut = max_size / 2 / self.scale.squeeze(1)
        alpha_tilde = 1 / e_values(cut, totals, counts)
        if grid is not None:
            alpha_tilde, ceiling = fixed_size.snap_to_grid(cut, alpha_tilde, grid)
            cut = torch.minimum(cut, ceiling)
        return self.sets(cut.unsqueeze(1)), alpha_tilde

    def _around(self, radius: Tensor) -> Tensor:
        # The margin keeps rounding from dropping a value whose score ties with the threshold.
        radius = radius * (1 + 2 * torch.finfo(radius.dtype).eps)
        return torch.cat([self._center - radius, self._center + radius], dim=1)


def score_outputs(
    outputs: Tensor, settings: ScoreSettings, dtype: torch.dtype | None = None
) -> BatchScores:
    """Score (rows, K) outputs in `dtype`, by default their own or float32 if that is wider."""
    if not (settings.regression or outputs.is_floating_point()) and outputs.shape[1] == 1:
        raise InputError(
            f"Expected logits or probabilities, but got one {outputs.dtype} value for each row. "
            "Are these predicted labels?"
        )
    outputs = outputs.to(dtype or score_dtype(outputs))
    return Residuals(outputs, settings) if settings.regression else ClassScores(outputs, settings)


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
    if isinstance(scored, Residuals):
        return 2 * thresholds.clamp(min=0) * scored.scale.squeeze(1).cpu()
    assert isinstance(scored, ClassScores)
    return (scored.all().cpu() <= thresholds.unsqueeze(1)).sum(dim=1).double()


def with_top_label(sets: Tensor, outputs: Tensor, settings: ScoreSettings) -> Tensor:
    """Give each empty set the model's top label. Adding labels keeps every guarantee."""
    if settings.regression:
        return sets
    if outputs.shape[1] == 1:
        top = (outputs > (0.5 if settings.inputs == "probs" else 0)).long()
    else:
        top = outputs.argmax(dim=1, keepdim=True)
    return sets.scatter(1, top, sets.gather(1, top) | ~sets.any(dim=1, keepdim=True))


def _not_probs(rows: Tensor) -> Tensor:
    return (rows.amin(dim=1) < 0) | ((rows.sum(dim=1) - 1).abs() > _SUM_TOLERANCE)


def input_kind_findings(outputs: Tensor, settings: ScoreSettings) -> InputFaults:
    """Whether the first rows of outputs that are read as logits look like probabilities."""
    rows, binary = outputs[:_SAMPLED_ROWS].float(), outputs.shape[1] == 1
    if settings.regression or settings.inputs == "probs" or len(rows) < 1 + binary * _BINARY_ROWS:
        return {}
    if binary:
        rows = torch.cat([1 - rows, rows], dim=1)
    # A constant output, as from a zeroed last layer, says nothing either way.
    unlike = _not_probs(rows).any() | rows.isnan().any() | (binary & (rows == rows[:1]).all())
    return {"like_probs": ~unlike, "unlike_probs": unlike}


Scored = BatchScores  # a released name
