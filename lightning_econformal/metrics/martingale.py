"""The anytime-valid martingale over batches or groups of labelled rows."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from lightning_econformal._errors import InputError, StateError, check_whole
from lightning_econformal.anytime.stream import Betting, Stream
from lightning_econformal.functional import _draws
from lightning_econformal.functional.martingale import Scores
from lightning_econformal.functional.rows import draw_votes
from lightning_econformal.functional.scored import score_outputs, set_sizes
from lightning_econformal.functional.scores import CrossEntropy, ScoreLike
from lightning_econformal.functional.settings import make_settings
from lightning_econformal.functional.tensors import as_tensor, to_device, widest_float
from lightning_econformal.metrics._base import figure_and_axes
from lightning_econformal.metrics._exchange import Exchange
from lightning_econformal.metrics._groups import NEVER_DRAWN, group_numbers, lowest_keys, members
from lightning_econformal.metrics._outputs import OutputMetric, interleave_ranks

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Path(NamedTuple):
    """One entry for each batch, in order. `first_miss` counts from 1."""

    log_martingale: Scores
    set_size: Scores
    covered: np.typing.NDArray[np.bool_]
    first_miss: int | None


class Martingale(OutputMetric):
    """Run anytime-valid prediction over labelled batches, and record its path.

    `update` takes one batch's `preds` (N, K) and `target` (N,). With `groups`, a batch is instead
    all the rows that share a group id, in whichever updates and on whichever ranks they come.
    One row of each batch, drawn at random, is the test point, and the rest calibrate. Batches
    are ordered by their first row. A batch of one row gets every label and leaves M as it is;
    an empty batch is no step at all.

    `compute` gives a dict of "log_martingale", "set_size" and "covered", each with one entry for
    each batch, and "first_miss", which counts from 1 and is 0 if no set has missed.

    It keeps 20 bytes for each row, and the outputs of about one row for each batch.

    Args:
        alpha: as in `AnytimePredictor`, like the arguments down to `max_bet`.
        target_type: with "votes" or "distribution", one vote is drawn for each row.
        ignore_index: the label of rows to skip.
        seed: of the draws.
        max_groups: the most groups there can be, if their ids are on an accelerator, where they
            cannot be counted without a sync.

    Example:
        >>> martingale = Martingale(alpha=0.15)
        >>> for _ in range(2):
        ...     martingale.update(torch.tensor([[0.0, -20.0]]).repeat(30, 1), [0] * 30)
        >>> martingale.compute()["set_size"]
        tensor([1., 1.], dtype=torch.float64)
    """

    _unshared = ("candidates", "candidate_outputs")
    scores: list[Tensor]
    # Each row's id, or -1 if it is ignored, and its group.
    row_ids: list[Tensor]
    groups: list[Tensor]
    # The group and key of each row that may yet be a test point, and its outputs.
    candidates: list[Tensor]
    candidate_outputs: list[Tensor]
    merged_sizes: list[Tensor]

    def __init__(
        self,
        alpha: float = 0.15,
        strategy: str = "product",
        horizon: int | None = None,
        *,
        score: ScoreLike | None = None,
        inputs: str = "logits",
        task: str | None = None,
        bet: float | str = 1.0,
        max_bet: float = 0.5,
        target_type: str | None = None,
        ignore_index: int | None = None,
        seed: int = 0,
        max_groups: int = 4096,
        **kwargs: Any,
    ) -> None:
        betting = Betting(alpha, strategy, horizon, bet, max_bet)
        settings = make_settings(
            score,
            task=task,
            inputs=inputs,
            target_type=target_type,
            ignore_index=ignore_index,
            default_score=betting.default_score,
        )
        super().__init__(settings, seed, (betting, max_groups), **kwargs)
        self._betting = betting
        self._max_groups = check_whole("max_groups", max_groups, 1)
        self._add_lists("scores", "row_ids", "groups", "merged_sizes", *self._unshared)
        self._restart()

    def _restart(self) -> None:
        self._batches = 0
        self._grouped: bool | None = None
        self._known_groups: set[int] = set()
        self._uncounted = False
        self._held = 0

    def reset(self) -> None:
        super().reset()
        self._restart()

    def merge_state(self, incoming_state: Any) -> None:
        raise StateError("Two martingales have no common order, so they cannot be merged.")

    def update(
        self, preds: Any, target: Any, groups: Any = None, *, row_ids: _draws.Ids | None = None
    ) -> None:
        """`groups` are integers or strings, (N,). `row_ids`, on the host, order the rows."""
        preds = as_tensor(preds, "preds")
        if self._grouped not in (None, groups is not None):
            raise InputError("Pass `groups` with every batch or with none.")
        if preds.shape[:1] == (0,):
            return
        numbers = None if groups is None else group_numbers(groups, len(preds))
        outputs, scored, truth, ids = self._read(preds, target, row_ids)
        if numbers is None:
            numbers = interleave_ranks(np.full(len(preds), self._batches))
        self._grouped, self._batches = groups is not None, self._batches + 1
        if self._settings.target_type != "labels":
            truth = draw_votes(truth, ids, self._seed, 1)
        device, most = outputs.device, self._count_groups(numbers)
        numbers = to_device(as_tensor(numbers, "groups"), device)
        numbers = numbers.repeat_interleave(len(outputs) // len(preds))
        keys = to_device(torch.from_numpy(self._keys(ids)), device)
        kept_ids = to_device(torch.from_numpy(ids.copy()), device)
        if truth.keep is not None:
            keys = torch.where(truth.keep, keys, NEVER_DRAWN)
            kept_ids = torch.where(truth.keep, kept_ids, -1)
        self._append("scores", scored.at(truth.points).squeeze(1))
        self._append("row_ids", kept_ids)
        self._append("groups", numbers)
        self._hold_candidates(numbers, keys, outputs, most)
        self._drop_beaten_candidates()

    def _keys(self, ids: _draws.Ids) -> _draws.Ids:
        return _draws.keys(ids, self._seed, _draws.Purpose.TEST_POINT)

    def _count_groups(self, numbers: Tensor | _draws.Ids) -> int:
        if isinstance(numbers, Tensor):
            self._uncounted = True
            return self._max_groups
        # A group's rows mostly come together, so only the first of each run is looked at.
        distinct = {int(numbers[0]), *numbers[1:][numbers[1:] != numbers[:-1]].tolist()}
        self._known_groups.update(distinct)
        return len(distinct)

    def _hold_candidates(self, groups: Tensor, keys: Tensor, outputs: Tensor, most: int) -> None:
        rows = keys.argmin(dim=0, keepdim=True) if most == 1 else lowest_keys(groups, keys, most)
        self._append("candidates", torch.stack([groups, keys], dim=1).index_select(0, rows))
        self._append("candidate_outputs", outputs.index_select(0, rows))
        self._held += len(rows)

    def _drop_beaten_candidates(self) -> None:
        most = len(self._known_groups) + self._uncounted * self._max_groups
        if self._held > 2 * most:
            groups, keys = torch.cat(self.candidates).unbind(dim=1)
            outputs = torch.cat(self.candidate_outputs)
            self._held = 0
            self.candidates.clear()
            self.candidate_outputs.clear()
            self._hold_candidates(groups, keys, outputs, most)

    def _run(self) -> Path:
        """A set's size is NaN where its test point's outputs are on another rank."""
        if not self.scores:
            return Path(np.zeros(0), np.zeros(0), np.zeros(0, bool), None)
        ids = torch.cat(self.row_ids).cpu().numpy()
        scores = torch.cat(self.scores).cpu().double().numpy()[ids >= 0]
        groups, ids = torch.cat(self.groups).cpu().numpy()[ids >= 0], ids[ids >= 0]
        keys, stream = self._keys(ids), Stream(self._betting)
        log_scores = isinstance(self._settings.score, CrossEntropy)
        steps, test_keys = [], []
        for rows in sorted(members(groups), key=lambda rows: int(ids[rows].min())):
            test = rows[keys[rows].argmin()]
            # Sorted, so that their sum does not depend on which rank had which row.
            calibration = np.sort(scores[rows[rows != test]])
            threshold = stream.threshold(calibration, log_scores)
            covered = stream.advance(calibration, float(scores[test]), threshold, log_scores)
            steps.append((stream.log_martingale, threshold, covered))
            test_keys.append(int(keys[test]))
        path, thresholds, hits = np.array(steps).reshape(-1, 3).T.copy()
        return Path(path, self._sizes(test_keys, thresholds), hits > 0, stream.first_miss)

    def _sizes(self, test_keys: list[int], thresholds: Scores) -> Scores:
        if self.merged_sizes:
            return self.merged_sizes[0].numpy()
        sizes = np.full(len(test_keys), np.nan)
        if self.candidates:
            held = {key: row for row, key in enumerate(torch.cat(self.candidates)[:, 1].tolist())}
            here = [step for step, key in enumerate(test_keys) if key in held]
            outputs = torch.cat(self.candidate_outputs)[[held[test_keys[step]] for step in here]]
            limits = torch.from_numpy(thresholds[here])
            sizes[here] = set_sizes(score_outputs(outputs, self._settings), limits).numpy()
        return sizes

    def _after_merge(self, exchange: Exchange) -> None:
        """Each rank sizes the sets of its own test points, so no outputs travel."""
        self.check()
        parts = exchange({"sizes": torch.from_numpy(self._run().set_size)})
        sizes = np.fmax.reduce([part["sizes"].numpy() for part in parts])
        self.merged_sizes = [torch.from_numpy(sizes)]

    def _path(self) -> Path:
        self.check()
        path = self._run()
        if np.isnan(path.set_size).any():
            raise InputError(
                f"There are {len(path.set_size)} groups, but max_groups={self._max_groups}. "
                "Raise it, or pass the group ids as strings."
            )
        return path

    def compute(self) -> dict[str, Tensor]:
        self._check_and_warn()
        return self._value()

    def _value(self) -> dict[str, Tensor]:
        path, wide = self._path(), widest_float(self.device)
        result = {
            "log_martingale": torch.from_numpy(path.log_martingale).to(wide),
            "set_size": torch.from_numpy(path.set_size).to(wide),
            "covered": torch.from_numpy(path.covered),
            "first_miss": torch.tensor(path.first_miss or 0),
        }
        return {name: values.to(self.device) for name, values in result.items()}

    def plot(self, val: Any = None, ax: "Axes | None" = None) -> Any:
        """Draw the path of log M against log 1/α. Returns the figure and the axes."""
        path = (self.compute() if val is None else val)["log_martingale"].reshape(-1).tolist()
        figure, ax = figure_and_axes(ax)
        ax.plot([0.0, *path], label="log M")
        ax.axhline(-np.log(self._betting.alpha), color="C3", linestyle="--", label="log 1/α")
        ax.set(xlabel="batch", ylabel="log M")
        ax.legend()
        return figure, ax
