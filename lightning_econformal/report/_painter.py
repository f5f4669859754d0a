"""Draw a report's page or pictures, here or in a process of its own.

Run as a module, it answers requests on its standard streams. It loads no torch.
"""

import io
import json
import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from lightning_econformal.report.codec import decode, encode
from lightning_econformal.report.fields import AnytimeResults, Results

Pictures = dict[str, NDArray[np.uint8]]


def paint(what: str, results: Any) -> Pictures:
    """The "figures" or the "martingale" as (height, width, 3) pixels, or the "page" as UTF-8."""
    from lightning_econformal.report import figures, page  # matplotlib is slow to load

    if what == "page":
        return {what: np.frombuffer(page.report_html(results).encode(errors="replace"), np.uint8)}
    drawn = (
        figures.report_figures(results)
        if what == "figures"
        else {what: figures.martingale_figure(results)}
    )
    return {name: figures.pixels(figure) for name, figure in drawn.items()}


class PaintingProcess:
    """A thread would not do: matplotlib holds the interpreter's lock, and training would wait."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None

    def paint(self, what: str, results: Any) -> Pictures:
        """If the process fails, the same is drawn here, where any error shows as usual."""
        light = replace(results, paired=None) if isinstance(results, Results) else results
        try:
            process = self._process = self._process or _start()
            assert process.stdin is not None and process.stdout is not None
            _send(process.stdin, json.dumps([what, encode(light)]).encode())
            with np.load(io.BytesIO(_receive(process.stdout)), allow_pickle=False) as pictures:
                return dict(pictures)
        except (OSError, EOFError, ValueError):
            return paint(what, results)

    def close(self) -> None:
        if self._process is not None:
            self._process.kill()  # a loader's forked workers may hold its input open
            self._process.communicate()
            self._process = None


def _start() -> "subprocess.Popen[bytes]":
    if not sys.executable or getattr(sys, "frozen", False):
        raise OSError("There is no Python to start.")
    paths = [str(Path(__file__).parents[2]), *filter(None, sys.path)]
    return subprocess.Popen(
        [sys.executable, "-m", __name__],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        cwd=Path(__file__).parents[2],
        env=os.environ | {"PYTHONPATH": os.pathsep.join(paths)},
    )


def _send(stream: IO[bytes], message: bytes) -> None:
    stream.write(b"%d\n" % len(message) + message)
    stream.flush()


def _receive(stream: IO[bytes]) -> bytes:
    if not (length := stream.readline()):
        raise EOFError
    return stream.read(int(length))


def _serve() -> None:
    if hasattr(os, "nice"):  # on a busy CPU, holding up one training thread holds up them all
        os.nice(10)
    while True:
        what, document = json.loads(_receive(sys.stdin.buffer))
        results = decode(AnytimeResults if what == "martingale" else Results, document, what)
        pictures: dict[str, Any] = paint(what, results)
        np.savez(answer := io.BytesIO(), **pictures)
        _send(sys.stdout.buffer, answer.getvalue())


if __name__ == "__main__":
    _serve()
