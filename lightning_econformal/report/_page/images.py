"""Draw the images of the rows that a report shows, each with its set and its truth."""

import math
import textwrap
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from lightning_econformal._core.errors import InputError
from lightning_econformal.report._fields import SHOWN_KINDS, Results, ShownRow
from lightning_econformal.report._text import wording
from lightning_econformal.report._text.task_words import words_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_IMAGE_KEYS = ("image", "img", "pixel_values", "images", "x")
_LABEL_KEYS = ("label", "labels", "target", "y")
_CHANNELS = (1, 3, 4)
_CAPTION_WIDTH, _CAPTION_LINES = 24, 3
_PASS_IMAGE = "Pass `image`, a function that returns the picture of one entry of the data set."


def plot_examples(
    report: Results, dataset: Any, *, image: Callable[[Any], Any] | None = None
) -> "Figure":
    """Return a figure of the report's shown rows: typical ones, the largest sets, and misses.

    Args:
        report: of a validation, a test or `econformal evaluate`.
        dataset: the data set that was evaluated, in the same order, or its loader.
        image: returns the picture of one entry, as a tensor, an array or a PIL image. By default
            that is the entry's first part, or its "image" or "pixel_values".

    Raises:
        InputError: if the report shows no rows, or an entry of the data set holds no picture.

    Examples:
        >>> import numpy as np
        >>> from lightning_econformal import Report
        >>> from lightning_econformal.cli import main
        >>> np.savez("outputs.npz", logits=[[3.0, 0.0]] * 100, labels=[0] * 100)
        >>> _ = main(["evaluate", "outputs.npz", "--out", "report"])  # doctest: +ELLIPSIS
        Conformal report...
        >>> plot_examples(Report.load("report"), [(np.eye(8), 0)] * 100).savefig("examples.png")
    """
    from matplotlib.figure import Figure  # slow to load

    if not report.shown:
        raise InputError("This report shows no rows, so there is nothing to draw.")
    dataset = dataset.dataset if hasattr(dataset, "batch_sampler") else dataset
    shown = wording.distinct_rows(report.shown)
    captions = dict(zip(map(id, shown), wording.shown_rows(report)[1:], strict=True))
    by_kind = [[row for row in shown if row.kind == kind] for kind in SHOWN_KINDS[::-1]]
    by_kind = [rows for rows in by_kind if rows]
    columns = max(map(len, by_kind))
    figure = Figure(figsize=(2.1 * columns, 2.3 * len(by_kind)), layout="constrained")
    grid = figure.subplots(len(by_kind), columns, squeeze=False)
    for ax in grid.ravel():
        ax.set(xticks=[], yticks=[], visible=False)
    for axes, rows in zip(grid, by_kind, strict=True):
        axes[0].set_ylabel(captions[id(rows[0])][0], fontsize=12)
        for ax, row in zip(axes, rows, strict=False):
            _, place, truth, held = captions[id(row)]
            lines = [f"{words_of(report).prediction_set}: {held}", f"truth: {truth}"]
            ax.set_visible(True)
            ax.imshow(picture_of(dataset, row, report, image), cmap="gray")
            ax.set_title(f"row {place}", fontsize=8, color="0.4")
            ax.set_xlabel("\n".join(map(_wrapped, lines)), parse_math=False)
    return figure


def picture_of(
    dataset: Any, row: ShownRow, report: Results, image: Callable[[Any], Any] | None = None
) -> NDArray[np.float64]:
    """Return a shown row's input as (height, width) or (height, width, 3) values from 0 to 1."""
    entry = _entry(dataset, row, report)
    return _pixels(image(entry) if image else _image_of(entry))


def _wrapped(text: str) -> str:
    return textwrap.fill(text, _CAPTION_WIDTH, max_lines=_CAPTION_LINES, placeholder=" ...")


def _entry(dataset: Any, row: ShownRow, report: Results) -> Any:
    """Return a shown row's entry, unless its label shows that the data set is in another order."""
    try:
        entry = dataset[row.row]
    except (IndexError, KeyError, TypeError, NotImplementedError) as error:
        raise InputError(
            f"The report shows row {row.row}, which this data set cannot give ({error!r}). Pass "
            "the data set that was evaluated."
        ) from error
    setup = report.setup
    is_one_label = setup.target_type == "labels" and not words_of(report).is_recall
    if is_one_label and words_of(report).has_classes and row.position is None:
        label = _label_of(entry)
        if label is not None and label != row.truth[0]:
            raise InputError(
                f"Row {row.row} has the label {label} in this data set, but {row.truth[0]:g} in "
                "the report. Pass the data set that was evaluated, and do not shuffle its loader."
            )
    return entry


def _image_of(entry: Any) -> Any:
    if isinstance(entry, Mapping):
        if (key := next((key for key in _IMAGE_KEYS if key in entry), None)) is None:
            raise InputError(f"None of the keys {list(entry)} names an image. {_PASS_IMAGE}")
        return entry[key]
    return entry[0] if isinstance(entry, (tuple, list)) else entry


def _label_of(entry: Any) -> int | None:
    if isinstance(entry, Mapping):
        label = next((entry[key] for key in _LABEL_KEYS if key in entry), None)
    else:
        label = entry[1] if isinstance(entry, (tuple, list)) and len(entry) == 2 else None
    label = label.item() if getattr(label, "ndim", None) == 0 and label is not None else label
    return label if isinstance(label, int) else None


def _pixels(picture: Any) -> NDArray[np.float64]:
    """Return (height, width) or (height, width, 3) values from 0 to 1."""
    if hasattr(picture, "detach"):
        picture = picture.detach().cpu().float()
    elif hasattr(picture, "convert"):
        picture = picture.convert("RGB")
    try:
        values = np.asarray(picture, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"A {type(picture).__name__} is no image. {_PASS_IMAGE}") from error
    side = math.isqrt(values.size)
    if values.ndim == 1 and side * side == values.size:
        values = values.reshape(side, side)
    if values.ndim == 3 and values.shape[0] in _CHANNELS:
        values = np.moveaxis(values, 0, -1)
    if values.ndim != 2 and (values.ndim != 3 or values.shape[2] not in _CHANNELS):
        raise InputError(f"An array shaped {tuple(np.shape(picture))} is no image. {_PASS_IMAGE}")
    if values.ndim == 3:
        values = values[..., 0] if values.shape[2] == 1 else values[..., :3]
    # Stretched to the full range, since a data set's images are often normalised.
    scaled: NDArray[np.float64] = (values - values.min()) / (np.ptp(values) or 1)
    return scaled
