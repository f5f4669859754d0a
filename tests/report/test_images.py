"""`plot_examples`."""

import numpy as np
import pytest
import torch
from PIL import Image

from lightning_econformal import EConformalCallback, InputError, plot_examples
from tests.helpers import loader, synthetic, validate

X, Y = synthetic()
PICTURES = torch.rand(400, 3, 8, 6)
NAMES = ["$a", r"$\\nope$", "<b>", "_c", "d", "e"]
ENTRIES = {
    "tensors": lambda row: (PICTURES[row], Y[row]),
    "dicts of half precision": lambda row: {"image": PICTURES[row].half(), "label": int(Y[row])},
    "arrays with the channels last": lambda row: PICTURES[row].permute(1, 2, 0).numpy(),
    "PIL images": lambda row: Image.fromarray(
        (255 * PICTURES[row].permute(1, 2, 0)).byte().numpy()
    ),
}


@pytest.fixture
def report():
    return validate(EConformalCallback(method="p", class_names=NAMES), loader(X, Y))


@pytest.mark.parametrize("kind", ENTRIES)
def test_each_shown_row_is_drawn_with_its_set_and_its_truth(report, kind):
    figure = plot_examples(report, [ENTRIES[kind](row) for row in range(400)])
    figure.savefig("examples.png")
    drawn = {ax.get_title(): ax for ax in figure.axes if ax.images}
    assert set(drawn) == {f"row {shown.row}" for shown in report.shown}
    for shown in report.shown:
        ax = drawn[f"row {shown.row}"]
        assert np.allclose(
            ax.images[0].get_array(), PICTURES[shown.row].permute(1, 2, 0), atol=0.08
        )
        assert ax.get_xlabel().endswith(f"truth: {NAMES[Y[shown.row]]}")


def test_another_data_set_and_what_is_no_image_are_refused(report):
    for dataset, message in [
        (loader(PICTURES, Y.roll(1)), "has the label"),
        (PICTURES[:3], "cannot give"),
        (loader(X, Y), "is no image. Pass `image`"),
        ([{"text": "hello"}] * 400, "None of the keys"),
    ]:
        with pytest.raises(InputError, match=message):
            plot_examples(report, dataset)
    assert plot_examples(report, loader(X, Y), image=lambda entry: entry[0].view(2, 3)).axes
