"""Draw the README's digits, and the plot of the sample in time-series.md."""

import re
import shutil
import tempfile
from pathlib import Path

import torch

from lightning_econformal.cli import main
from lightning_econformal.report._page.figures import new_figure

DOCS = Path(__file__).resolve().parents[1]


def draw_online_sample():
    sample = re.search(
        r"```python\n(.*?)intervals, rows", (DOCS / "time-series.md").read_text("utf-8"), re.S
    )
    names = {}
    torch.manual_seed(0)
    exec(sample[1], names)
    hours, truth, intervals = (names[name][-600:] for name in ("hours", "truth", "intervals"))
    figure, (ax,) = new_figure()
    ax.fill_between(hours, *intervals.clamp(-9, 9).T, alpha=0.3, linewidth=0, label="interval")
    ax.plot(hours, truth, ".", color="black", markersize=2, label="truth")
    ax.set(xlabel="hour", ylabel="value", ylim=(-3.5, 4.5))
    ax.legend(frameon=False, ncols=2, loc="upper left")
    figure.savefig(DOCS / "online.png")


if __name__ == "__main__":
    draw_online_sample()
    with tempfile.TemporaryDirectory() as folder:
        main(["demo", "--out", folder])
        shutil.copy(Path(folder, "examples.png"), DOCS)
