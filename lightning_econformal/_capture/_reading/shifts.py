"""Learn how a language model's loss shifts its labels, so that later batches need no tracing."""

from typing import NamedTuple

from torch import Tensor
from torch.nn.functional import pad

from lightning_econformal._capture._tracing.operations import Effect, Move
from lightning_econformal._capture._tracing.provenance import Traced
from lightning_econformal._capture._tracing.step import Step


class Source(NamedTuple):
    """A tensor that can be reached again, and the moves that lead from it to what was scored."""

    tensor: Tensor
    moves: tuple[Move, ...]


def source_of(scored: Traced, step: Step) -> Source | None:
    """Follow casts and moves back to a tensor that the step holds in a known place.

    Returns None if anything else came between, or if the step wrote to a tensor on the way.
    """
    moves: tuple[Move, ...] = ()
    found = None
    while step.provenance.of(scored.tensor).history is scored.history:
        if step.addresses(scored.tensor) or step.argument_address(scored.tensor):
            found = Source(scored.tensor, moves)
        if (moved := scored.history.moved) is not None:
            moves = (moved.move, *moves)
            scored = moved.parent
        elif (link := scored.history.link) is not None and link.effect is Effect.CAST:
            scored = link.parent
        else:
            break
    return found


def redo(values: Tensor, moves: tuple[Move, ...]) -> Tensor:
    """Return another batch's tensor after the same moves."""
    for move in moves if values.ndim > 1 else ():
        if move.kind == "append":
            values = pad(values, (0, 1), value=move.label)
        else:
            values = values[:, 1:] if move.kind == "drop_first" else values[:, :-1]
    return values
