"""The interface of a collector, which works out one statistic of the report."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

from lightning_econformal._core.draws import Ids
from lightning_econformal._core.ranks import Ranks
from lightning_econformal._evaluation.evaluated_batch import EvaluatedBatch
from lightning_econformal._scoring.examples import Examples
from lightning_econformal._scoring.pooling import ItemScores
from lightning_econformal.calibration._state import CalibrationState


class Collector(ABC):
    """Receives one loader's evaluated examples in chunks, and then returns fields of the report.

    Attributes:
        needs_whole_rows: whether it reads more of a row than its true label and its top labels.
            If the rows do not fit in memory, it then gets only a sample of them.
    """

    needs_whole_rows: ClassVar[bool] = True

    @abstractmethod
    def add(self, batch: EvaluatedBatch) -> None:
        """Take in a chunk. This must not wait for the device, nor talk to other ranks."""

    @abstractmethod
    def finish(self, state: CalibrationState, ranks: Ranks) -> dict[str, Any]:
        """Return fields of the report by name.

        Every rank calls this, even one that had no chunk, so it is the place for collective calls.
        """

    def add_calibrating(self, examples: Examples, kept: ItemScores) -> None:
        """Take in examples of this loader that calibrate. Most collectors have no use for them."""
        return

    def expect(self, ids: Ids) -> None:
        """Learn the ids of all the examples to come, where those are known beforehand."""
        return
