"""Draw figures and pages beside the training loop, so that the loop does not wait for them."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from importlib import import_module

_MOST_WAITING = 8


class Drawing:
    """Jobs run in order on one thread. An error in one is raised by a later call."""

    def __init__(self) -> None:
        self._thread: ThreadPoolExecutor | None = None
        self._jobs: list[Future[None]] = []

    def add(self, job: Callable[[], None], *, in_background: bool) -> None:
        if not in_background:
            self.finish()
            job()
            return
        # A loader's worker that forked in the middle of an import would inherit its lock.
        import_module("lightning_econformal.report.page")
        while self._jobs and (self._jobs[0].done() or len(self._jobs) >= _MOST_WAITING):
            self._jobs.pop(0).result()
        self._thread = self._thread or ThreadPoolExecutor(1, "econformal-drawing")
        self._jobs.append(self._thread.submit(job))

    def finish(self, *, quietly: bool = False) -> None:
        jobs, self._jobs = self._jobs, []
        if self._thread is not None:
            self._thread.shutdown()
            self._thread = None
        for job in () if quietly else jobs:
            job.result()
