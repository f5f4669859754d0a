"""The small pictures that a report keeps of its shown rows: inputs, and maps of set sizes."""

import base64
import io
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageColor, ImageDraw, ImageFont, ImageOps

from lightning_econformal.report._fields import Results, RowPicture
from lightning_econformal.report._text import wording
from lightning_econformal.report._text.task_words import words_of

_LONGEST_SIDE = 128
SIZE_COLORS = [
    ("0", "#b3261e"),
    ("1", "#f2f5f9"),
    ("2", "#a9cdea"),
    ("3", "#5b9fd3"),
    ("4 to 5", "#1f6fb2"),
    ("6 or more", "#0b2c50"),
]
_SMALLEST_SIZES = [1, 2, 3, 4, 6]  # of each colour after the first


def _as_text(image: Image.Image) -> str:
    buffer = io.BytesIO()
    image.save(buffer, format="png")
    return base64.b64encode(buffer.getvalue()).decode()


def pack_image(values: NDArray[np.float64]) -> str:
    """Return (height, width) or (height, width, 3) values from 0 to 1 as a small PNG in base64."""
    image = Image.fromarray(np.round(np.nan_to_num(values) * 255).astype(np.uint8))
    image.thumbnail((_LONGEST_SIDE, _LONGEST_SIDE))
    return _as_text(image)


def pack_size_map(sizes: NDArray[Any]) -> str:
    """Return the set size of each pixel, in the colours of the legend, as a PNG in base64."""
    colors = np.array([ImageColor.getrgb(color) for _, color in SIZE_COLORS], np.uint8)
    return _as_text(Image.fromarray(colors[np.digitize(sizes, _SMALLEST_SIZES)]))


def unpack_picture(packed: str) -> NDArray[np.uint8]:
    """Return the (height, width, 3) pixels of a packed picture."""
    with Image.open(io.BytesIO(base64.b64decode(packed)), formats=["png"]) as image:
        return np.asarray(image.convert("RGB"))


def pictured_rows(report: Results) -> list[tuple[RowPicture | None, list[str]]]:
    """Return each shown row's picture, with its kind, place, truth and set as text."""
    pictures = {picture.row: picture for picture in report.pictures}
    shown = wording.distinct_rows(report.shown)
    captions = wording.shown_rows(report)[1:]
    return [(pictures.get(row.row), cells) for row, cells in zip(shown, captions, strict=True)]


def contact_sheet(report: Results) -> NDArray[np.uint8]:
    """Return the shown rows as one picture, each with its set and its truth below it."""
    from matplotlib.font_manager import findfont  # slow to load

    rows, word = pictured_rows(report), words_of(report).prediction_set
    pairs = any(picture.image and picture.size_map for picture in report.pictures)
    width, height = (2 if pairs else 1) * _LONGEST_SIDE + 110, _LONGEST_SIDE + 76
    columns = 3 if pairs else 4
    sheet = Image.new("RGB", (columns * width, math.ceil(len(rows) / columns) * height), "white")
    font = ImageFont.truetype(findfont("DejaVu Sans"), 13)
    for index, (picture, (kind, place, truth, held)) in enumerate(rows):
        cell = Image.new("RGB", (width - 12, height), "white")
        packed = filter(None, (picture.image, picture.size_map) if picture else ())
        for number, one in enumerate(packed):
            image = Image.fromarray(unpack_picture(one))
            fitted = ImageOps.contain(image, (_LONGEST_SIDE,) * 2, Image.Resampling.NEAREST)
            cell.paste(fitted, (number * (_LONGEST_SIDE + 4), _LONGEST_SIDE - fitted.height + 8))
        caption = f"{kind}, row {place}\n{word}: {held}\ntruth: {truth}"
        ImageDraw.Draw(cell).text((0, _LONGEST_SIDE + 14), caption, "black", font)
        sheet.paste(cell, (index % columns * width + 8, index // columns * height))
    return np.array(sheet)
