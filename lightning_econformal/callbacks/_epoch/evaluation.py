"""One validation or test epoch of `EConformalCallback`, from its batches to its reports."""

import re
from collections import defaultdict
from dataclasses import asdict, dataclass, replace
from typing import Any

from lightning.pytorch import Trainer

from lightning_econformal._capture import SECOND_PASS, Field, Signature
from lightning_econformal._core.errors import InputError
from lightning_econformal._core.ranks import Ranks
from lightning_econformal._evaluation.evaluator import Evaluator, Outcome
from lightning_econformal._evaluation.settings import EvaluationSettings
from lightning_econformal._scoring.examples import check_ids
from lightning_econformal.callbacks._epoch.loaders import CapturedBatch, Loaders
from lightning_econformal.callbacks._epoch.shown_inputs import ShownInputs
from lightning_econformal.callbacks._epoch.unrepresentative import MERGED_GROUPS, GroupNumbering
from lightning_econformal.callbacks._weights.stored_calibration import StoredCalibration

_MORE_ROWS = (
    "The step scores more rows than its batch has entries, and each is taken for an example. Rows "
    "of one entry, such as its tokens or nodes, are not exchangeable with others, so the guarantee "
    "is only approximate. Keep them shaped (N, K, ...), or pass unit='group' with `groups`."
)
_CALIBRATION_UNCONFIRMED = (
    "The validation that calibrated could not confirm what its step scored. See its report."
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
    """Feeds an epoch's batches to an `Evaluator`. A test uses the `given` calibration.

    Attributes:
        signature: how the first batch's outputs were made.
    """

    def __init__(
        self,
        settings: EvaluationSettings,
        fields: BatchFields,
        loaders: Loaders,
        ranks: Ranks,
        calibration_loader: int | None,
        given: StoredCalibration | None,
        *,
        shows_inputs: bool,
    ) -> None:
        count = len(loaders.all)
        if given is not None:
            settings = replace(settings, scoring=given.calibration.rules.settings)
            self.evaluator = Evaluator(
                settings, count, ranks, given=given.calibration, given_groups=given.groups
            )
        elif calibration_loader is not None and calibration_loader >= count:
            raise InputError(
                f"calibration_loader_idx={calibration_loader}, but there are only {count} "
                "validation loader(s), counted from 0."
            )
        else:
            self.evaluator = Evaluator(
                settings,
                count,
                ranks,
                calibration_loader=calibration_loader,
                batches=loaders.batches,
            )
        self.signature = Signature()
        self._fields = fields
        self._given = given
        self._calibration_loader = calibration_loader
        self._inputs = ShownInputs(loaders, ranks) if shows_inputs else None
        self._sources: dict[int, str] = {}
        self._unconfirmed: set[int] = set()
        self._numbering: defaultdict[int, GroupNumbering] = defaultdict(GroupNumbering)

    def add(self, found: CapturedBatch) -> None:
        captured = found.captured
        if not self._sources:
            self.signature = captured.signature
            if self._given is None:
                self.evaluator.read_as(captured.inputs)
        if captured.warnings and set(captured.warnings) != {SECOND_PASS}:
            self._unconfirmed.add(found.loader)
        scoring = self.evaluator.settings.scoring
        by_group = scoring.unit == "group"
        groups = found.id_field(self._fields.groups, "groups") if by_group else None
        strata = found.id_field(self._fields.strata, "strata", self.evaluator.stratum_names)
        examples = found.lazy_examples(scoring, groups, strata)
        if groups is not None:
            self._numbering[found.loader].add(groups)
        if found.loader not in self._sources:
            self._sources[found.loader] = captured.source
            check_ids(scoring, groups, strata)
            has_more_rows = found.items is not None and len(found.ids) > found.items
            # The chosen nodes of one graph are examples, though the loader has only one entry.
            are_chosen = captured.counted is not None and captured.target.ndim == 1
            if has_more_rows and not are_chosen and scoring.unit == "example":
                self.evaluator.notes.append(_MORE_ROWS)
                self._unconfirmed.add(found.loader)
            if (
                self._given
                and self._given.calibration.rules.first_version == 1
                and captured.preds.ndim > 2
            ):
                self.evaluator.notes.append(_OLD_UNIT)
        self.evaluator.add(found.loader, examples, shard=found.shard)
        if self._inputs is not None and (found.loader != self._calibration_loader or self._given):
            self._inputs.add(found, scoring, strata)

    def finish(self, stage: str, epoch: int | None, notes: list[str]) -> dict[int, Outcome]:
        """Return each loader's outcome, with `notes` added. Every rank must call this."""
        notes = [*notes]
        merged = [loader for loader, ids in self._numbering.items() if ids.starts_again()]
        own = [
            list(self._sources.items()),
            asdict(self.signature),
            self.evaluator.notes,
            sorted(self._unconfirmed),
            merged,
        ]
        by_rank = self.evaluator.ranks.share(own)
        merged = [loader for *_, loaders in by_rank for loader in loaders]
        for sources, signature, own_notes, doubted, _ in reversed(by_rank):
            self._sources |= dict(sources)
            self.signature = Signature(**signature) if sources else self.signature
            self._unconfirmed.update(doubted)
            notes = [*own_notes, *notes]
        doubts_all = self._given is None and self._calibration_loader in self._unconfirmed
        if self._given is not None and "unconfirmed" in self._given.calibration.claim.reasons:
            doubts_all = True
            if not self._unconfirmed:
                notes.append(_CALIBRATION_UNCONFIRMED)
        self.evaluator.notes[:] = dict.fromkeys(notes)
        outcomes = self.evaluator.finish(stage, epoch)
        for loader, outcome in outcomes.items():
            source = self._sources.get(loader, "")
            unconfirmed = doubts_all or loader in self._unconfirmed
            report = replace(outcome.report, source=source, unconfirmed=unconfirmed)
            if loader in merged or (self._given is None and self._calibration_loader in merged):
                claim = report.claim.weakened_by(["merged_groups"])
                report = replace(report, claim=claim, notes=[*report.notes, MERGED_GROUPS])
            outcomes[loader] = outcome._replace(report=report)
            if self._inputs is not None:
                outcomes[loader] = self._inputs.with_pictures(loader, outcomes[loader])
        return outcomes


def _is_of_training(key: str) -> bool:
    words = set(re.findall("[a-z]+", key.lower()))
    return bool(words & {"train", "training"}) and not any(w.startswith("val") for w in words)


def selection_note(trainer: Trainer, calibration_loader: int | None, prefix: str) -> str | None:
    """Return a note if a monitored value of the calibration rows may also choose the weights."""
    attached: Any = trainer
    choosers = [*attached.checkpoint_callbacks, *attached.early_stopping_callbacks]
    for chooser in choosers if trainer.state.fn == "fit" else ():
        key = getattr(chooser, "monitor", None)
        if not key or key in ("epoch", "step") or _is_of_training(key):
            continue
        loader = key.partition("/dataloader_idx_")[2]
        if key.startswith(prefix) or loader in ("", str(calibration_loader or 0)):
            return (
                f"{type(chooser).__name__} monitors {key!r}. If the calibration rows go into that "
                "figure, they also chose the checkpoint or stopped the training, and the guarantee "
                "is only approximate. For an exact one, run trainer.validate on fresh rows."
            )
    return None
