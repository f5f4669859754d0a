"""Draw figures and pages beside the training loop, so that the loop does not wait for them."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from lightning_econformal.report._painter import PaintingProcess, Pictures, paint

Paint = Callable[[str, Any], Pictures]
Job = Callable[[Paint], None]
_MOST_WAITING = 8


class Drawing:
    """Jobs run in order on a thread that waits for the painter. Later calls raise their errors."""

    def __init__(self) -> None:
        self._thread: ThreadPoolExecutor | None = None
        self._painter = PaintingProcess()
        self._jobs: list[Future[None]] = []

    def add(self, job: Job, *, training_goes_on: bool) -> None:
        if self._thread is None and not training_goes_on:
            job(paint)
            return
        while self._jobs and (self._jobs[0].done() or len(self._jobs) >= _MOST_WAITING):
            self._jobs.pop(0).result()
        self._thread = self._thread or ThreadPoolExecutor(1, "econformal-drawing")
        self._jobs.append(self._thread.submit(job, self._painter.paint))

    def finish(self, *, quietly: bool = False) -> None:
        jobs, self._jobs = self._jobs, []
        if self._thread is not None:
            self._thread.shutdown()
            self._thread = None
        self._painter.close()
        for job in () if quietly else jobs:
            job.result()
