"""One validation or test epoch of `EConformalCallback`, from its batches to its reports."""

from dataclasses import asdict, dataclass, replace
from typing import Any

from lightning.pytorch import Trainer

from lightning_econformal._capture.structure import Field
from lightning_econformal._capture.types import Signature
from lightning_econformal._distributed import Ranks
from lightning_econformal._errors import InputError
from lightning_econformal._evaluation.evaluator import Evaluator, Outcome
from lightning_econformal._evaluation.settings import EvaluationSettings
from lightning_econformal.callbacks._loaders import Loaders, ReadBatch
from lightning_econformal.callbacks._stored_calibration import StoredCalibration
from lightning_econformal.functional._examples import check_ids

_MORE_ROWS = (
    "The step scores more rows than its batch has entries, and each is taken for an example. Rows "
    "of one entry, such as its tokens or nodes, are not exchangeable with others, so the guarantee "
    "is only approximate. Keep them shaped (N, K, ...), or pass unit='group' with `groups`."
)
_OLD_UNIT = (
    "This calibration is from a version 1 checkpoint, which took every token or pixel for an "
    "example. Run trainer.validate again for an exact guarantee."
)


@dataclass(frozen=True)
class BatchFields:
    """Where the batch holds the ids."""

    groups: Field | None
    strata: Field | None


class EvaluationEpoch:
    """A test uses the `given` calibration. A validation makes its own.

    Attributes:
        signature: of the first batch's outputs.
    """

    def __init__(
        self,
        settings: EvaluationSettings,
        fields: BatchFields,
        loaders: Loaders,
        ranks: Ranks,
        calibration_loader: int | None,
        given: StoredCalibration | None,
    ) -> None:
        count = len(loaders.all)
        if given is not None:
            settings = replace(settings, scoring=given.calibration.rules.settings)
            self.run = Evaluator(
                settings, count, ranks, given=given.calibration, given_groups=given.groups
            )
        elif calibration_loader is not None and calibration_loader >= count:
            raise InputError(
                f"calibration_loader_idx={calibration_loader}, but there are only {count} "
                "validation loader(s), counted from 0."
            )
        else:
            self.run = Evaluator(settings, count, ranks, calibration_loader=calibration_loader)
        self.signature = Signature()
        self._fields, self._given = fields, given
        self._sources: dict[int, str] = {}

    def add(self, read: ReadBatch) -> None:
        captured = read.captured
        if not self._sources:
            self.signature = captured.signature
            if self._given is None:
                self.run.read_as(captured.inputs)
        scoring = self.run.settings.scoring
        by_group = scoring.unit == "group"
        groups = read.id_field(self._fields.groups, "groups") if by_group else None
        strata = read.id_field(self._fields.strata, "strata", self.run.names)
        examples = read.examples(scoring, groups, strata)
        if read.loader not in self._sources:
            self._sources[read.loader] = captured.source
            check_ids(scoring, groups, strata)
            more = (
                read.items is not None and len(read.ids) > read.items and captured.counted is None
            )
            self.run.notes += [_MORE_ROWS] * (more and scoring.unit == "example")
            old = self._given is not None and self._given.calibration.rules.version == 1
            self.run.notes += [_OLD_UNIT] * (old and examples.sequential)
        self.run.add(read.loader, examples, shard=read.shard)

    def finish(self, stage: str, epoch: int | None, notes: list[str]) -> dict[int, Outcome]:
        own = [list(self._sources.items()), asdict(self.signature), self.run.notes]
        for sources, signature, notes in reversed(self.run.ranks.share(own)):
            self._sources |= dict(sources)
            self.signature = Signature(**signature) if sources else self.signature
            notes = [*notes, *notes]
        self.run.notes[:] = dict.fromkeys(notes)
        return {
            loader: outcome._replace(
                report=replace(outcome.report, source=self._sources.get(loader, ""))
            )
            for loader, outcome in self.run.finish(stage, epoch).items()
        }


def selection_note(trainer: Trainer, calibration_loader: int | None, prefix: str) -> str | None:
    """Say so if a figure of the rows that calibrate may choose the weights too."""
    attached: Any = trainer
    choosers = [*attached.checkpoint_callbacks, *attached.early_stopping_callbacks]
    for chooser in choosers if trainer.state.fn == "fit" else ():
        key = getattr(chooser, "monitor", None)
        if not key or key in ("epoch", "step") or "train" in key:
            continue
        loader = key.partition("/dataloader_idx_")[2]
        if key.startswith(prefix) or loader in ("", str(calibration_loader or 0)):
            return (
                f"{type(chooser).__name__} monitors {key!r}. If the calibration rows go into that "
                "figure, they also chose the checkpoint or stopped the training, and the guarantee "
                "is only approximate. For an exact one, run trainer.validate on fresh rows."
            )
    return None
