"""Choose rows of a batch first, and then copy only those from the outputs as they lie."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from lightning_econformal._core.draws import Ids
from lightning_econformal._core.tensors import plain
from lightning_econformal._scoring.examples import Examples, make_examples
from lightning_econformal._scoring.pooling import MOST_POSITIONS, faults_of
from lightning_econformal._scoring.settings import ScoreSettings
from lightning_econformal._scoring.value_checks import InputFaults


class LazyExamples(NamedTuple):
    """Examples whose outputs have not been flattened, which for images would copy them all.

    Take items or sample positions of `numbered`, and pass the result to `gather`.

    Attributes:
        numbered: the examples, with each row's number in place of its outputs.
        by_item: a view of the outputs, shaped (items, positions, K).
    """

    numbered: Examples
    by_item: Tensor

    @classmethod
    def of(cls, examples: Examples, by_item: Tensor | None = None) -> "LazyExamples":
        """Number the rows of `examples`. Their outputs are their own, unless `by_item` is given."""
        if by_item is None:
            by_item = examples.outputs.unflatten(0, (len(examples.ids), examples.positions))
        numbers = torch.arange(len(examples.outputs), dtype=torch.int32, device=by_item.device)
        numbered = examples._replace(outputs=numbers.unsqueeze(1), model_columns=examples.width)
        return cls(numbered, by_item)

    def gather(self, part: Examples) -> Examples:
        """Return a part of `numbered` with a copy of its outputs."""
        _, positions, columns = self.by_item.shape
        rows = part.outputs.view(len(part.ids), part.positions).long()
        items = rows[:, 0] // positions
        if part.positions == positions:
            outputs = self.by_item.index_select(0, items)
        else:
            outputs = self.by_item[items.unsqueeze(1), rows % positions]
        is_whole_row = columns == part.width
        return part._replace(
            outputs=outputs.reshape(-1, columns), model_columns=None if is_whole_row else part.width
        )

    def faults(self, settings: ScoreSettings) -> InputFaults:
        """Return the checks of every row's outputs and truth, before a sample leaves some out."""
        return faults_of(self.by_item, self.numbered.truth(settings), settings)

    def flattened(self) -> Examples:
        """Return all the examples with their outputs."""
        return self.numbered._replace(outputs=self.by_item.flatten(0, 1), model_columns=None)


def is_worth_deferring(preds: Any, settings: ScoreSettings) -> bool:
    """Return whether the outputs have so many positions that only a sample may be needed."""
    if not isinstance(preds, Tensor) or not settings.task_rules.has_classes:
        return False
    has_many_positions = preds.shape[2:].numel() > MOST_POSITIONS and preds.numel() > 0
    return has_many_positions and settings.unit != "position"


def make_lazy_examples(
    preds: Tensor, target: Any, settings: ScoreSettings, ids: Ids, **columns: Any
) -> LazyExamples:
    """Do what `make_examples` does, with the same arguments, but leave the outputs as they lie."""
    preds = plain(preds)
    shape_alone = preds.new_empty(()).expand(preds.shape)
    examples = make_examples(shape_alone, target, settings, ids, **columns)
    return LazyExamples.of(examples, preds[: len(ids)].flatten(2).transpose(1, 2))
