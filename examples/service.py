"""An HTTP service that answers a model's outputs with named sets. It needs no torch.

Once the true labels are known, send them back with their sets, and it watches the coverage.

pip install fastapi uvicorn
python examples/service.py runs/report/best/thresholds.json --monitor monitor.json
curl localhost:8000/sets -H 'Content-Type: application/json' -d '{"outputs": [[2.1, 0.3, -1]]}'
curl localhost:8000/labels -H 'Content-Type: application/json' -d '{"sets": [[0]], "labels": [1]}'
"""

import argparse
import threading
from pathlib import Path

import uvicorn
from fastapi import FastAPI
from fastapi.responses import JSONResponse
from pydantic import BaseModel

from lightning_econformal import CoverageMonitor, InputError, Thresholds


class Rows(BaseModel):
    outputs: list[list[float]]
    strata: list[int | str] | None = None


class Outcomes(BaseModel):
    sets: list[list[int | str]]
    labels: list[int | str | None]


def make_service(thresholds, monitor_file=None):
    service, lock = FastAPI(), threading.Lock()
    if monitor_file and monitor_file.exists():
        monitor = CoverageMonitor.load(monitor_file)
    else:  # a calibration's own miss rate scatters around alpha, so the limit has a margin
        monitor = CoverageMonitor(max_miss_rate=1.2 * thresholds.alpha)

    @service.exception_handler(InputError)
    def refuse(request, error):
        return JSONResponse({"detail": str(error)}, status_code=422)

    @service.post("/sets")
    def sets(rows: Rows):
        answer = {"sets": thresholds.labels(rows.outputs, strata=rows.strata)}
        if thresholds.max_error is not None:
            answer["accepted"] = thresholds.accept(rows.outputs, strata=rows.strata).tolist()
        return {"alpha": thresholds.alpha, **answer}

    @service.post("/labels")
    def labels(outcomes: Outcomes):
        with lock:
            monitor.update(outcomes.sets, outcomes.labels)
            if monitor_file:
                monitor.save(monitor_file)
            return {"rows": monitor.rows, "fired_at": monitor.fired_at}

    return service


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("thresholds", help="the thresholds.json of a report folder")
    parser.add_argument("--monitor", type=Path, help="a file that keeps the monitor over restarts")
    parser.add_argument("--port", type=int, default=8000)
    arguments = parser.parse_args()
    service = make_service(Thresholds.load(arguments.thresholds), arguments.monitor)
    uvicorn.run(service, host="127.0.0.1", port=arguments.port)
