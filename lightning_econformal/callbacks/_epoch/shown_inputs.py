"""Find the images of a report's shown rows, and for masks the set size of each pixel."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from lightning.pytorch.utilities.seed import isolate_rng
from torch import Tensor
from torch.utils.data import BatchSampler, DistributedSampler, SequentialSampler

from lightning_econformal._core.draws import Ids
from lightning_econformal._core.ranks import Ranks
from lightning_econformal._core.tensors import to_host
from lightning_econformal._evaluation.evaluator import Outcome
from lightning_econformal._scoring.settings import ScoreSettings
from lightning_econformal.callbacks._epoch.loaders import CapturedBatch, Loaders
from lightning_econformal.report._fields import RowPicture
from lightning_econformal.report._page import images as _images
from lightning_econformal.report._page import pictures as _pictures
from lightning_econformal.report._text.wording import distinct_rows

_LONGEST_SIDE = 96
_MOST_BYTES = 64 * 2**20
_NO_IMAGES = (
    "show_inputs=True shows no images, as {}. To draw them yourself, call plot_examples with the "
    "report and your data set."
)
_OTHER_ORDER = "this loader does not give each entry of a data set once and in order"


class _CoarseMasks(NamedTuple):
    """A batch's outputs at every few pixels, (N, K, height, width)."""

    loader: int
    rows: Ids
    outputs: Tensor
    strata: Tensor | Ids | None


class ShownInputs:
    """Which rows are shown is known only at the epoch's end. Their images are then read from the
    data set again. Outputs cannot be, so a coarse copy of every mask waits on the device.
    """

    def __init__(self, loaders: Loaders, ranks: Ranks) -> None:
        self._loaders = loaders
        self._ranks = ranks
        self._masks: list[_CoarseMasks] = []
        self._side = _LONGEST_SIDE
        self._regrouped: set[int] = set()

    def add(
        self, found: CapturedBatch, scoring: ScoreSettings, strata: Tensor | Ids | None
    ) -> None:
        preds = found.captured.preds
        if len(preds) != found.items:  # the batch's rows are not its entries
            self._regrouped.add(found.loader)
        if getattr(preds, "ndim", 0) != 4 or not scoring.task_rules.has_classes:
            return
        coarse = replace(found.captured, preds=self._thinned(preds[: len(found.ids)].detach()))
        outputs = coarse.as_inputs(scoring.inputs, scoring.task_rules.target_kind).preds
        own_strata = strata if scoring.stratum_conditional else None
        self._masks.append(_CoarseMasks(found.loader, found.ids, outputs, own_strata))
        while self._side > 1 and sum(one.outputs.nbytes for one in self._masks) > _MOST_BYTES:
            self._side //= 2
            self._masks = [one._replace(outputs=self._thinned(one.outputs)) for one in self._masks]

    def _thinned(self, outputs: Tensor) -> Tensor:
        stride = math.ceil(max(outputs.shape[2:]) / self._side)
        return outputs[:, :, ::stride, ::stride].clone()

    def with_pictures(self, loader: int, outcome: Outcome) -> Outcome:
        """Return the outcome with its report's pictures. Every rank must call this."""
        report, maps = outcome.report, []
        with self._ranks.guard():
            maps = self._size_maps(loader, outcome)
        shared = self._ranks.share([maps, loader in self._regrouped])
        size_maps = {row: packed for own, _ in shared for row, packed in own}
        images, cause = self._images(loader, outcome, any(regrouped for _, regrouped in shared))
        pictures = [
            RowPicture(shown.row, images.get(shown.row), size_maps.get(shown.row))
            for shown in distinct_rows(report.shown)
            if shown.row in images or shown.row in size_maps
        ]
        notes = [*report.notes, *([_NO_IMAGES.format(cause)] if cause else [])]
        return outcome._replace(report=replace(report, pictures=pictures, notes=notes))

    def _size_maps(self, loader: int, outcome: Outcome) -> list[tuple[int, str]]:
        setup, sizes = outcome.report.setup, {}
        shown = [row.row for row in outcome.report.shown]
        for masks in self._masks if outcome.calibration else ():
            for place in np.flatnonzero(np.isin(masks.rows, shown) & (masks.loader == loader)):
                assert outcome.calibration is not None
                own = slice(int(place), int(place) + 1)
                sets = outcome.calibration.predict(
                    masks.outputs[own],
                    setup.alpha,
                    setup.method,
                    strata=None if masks.strata is None else masks.strata[own],
                    keep_top=setup.keep_top,
                    validate_args=False,
                )
                sizes[str(masks.rows[place])] = sets[0].sum(dim=0)
        on_host = to_host(sizes) if sizes else {}
        return [(int(row), _pictures.pack_size_map(one.numpy())) for row, one in on_host.items()]

    def _images(
        self, loader: int, outcome: Outcome, is_regrouped: bool
    ) -> tuple[dict[int, str], str | None]:
        """Return the images by row, or why there are none."""
        source, report = self._loaders.all[loader], outcome.report
        if report.shown and (is_regrouped or not self._numbers_rows_as_the_data_set(source)):
            return {}, _OTHER_ORDER
        try:
            with isolate_rng():  # a random transform must not change the rest of the training
                found = {
                    one.row: _images.picture_of(source.dataset, one, report) for one in report.shown
                }
            return {row: _pictures.pack_image(values) for row, values in found.items()}, None
        except Exception as error:  # a user's data set can raise anything
            return {}, f"they could not be read from the data set ({str(error).partition('. ')[0]})"

    def _numbers_rows_as_the_data_set(self, source: Any) -> bool:
        batcher = getattr(source, "batch_sampler", None)
        in_order = DistributedSampler if self._ranks.size > 1 else SequentialSampler
        return type(batcher) is BatchSampler and type(batcher.sampler) is in_order
