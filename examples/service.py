"""An HTTP service that answers a model's outputs with named sets. It needs no torch.

pip install fastapi uvicorn
python examples/service.py runs/report/best/thresholds.json --port 8000
curl localhost:8000/sets -H 'Content-Type: application/json' -d '{"outputs": [[2.1, 0.3, -1]]}'
"""

import argparse

import uvicorn
from fastapi import FastAPI, HTTPException
from pydantic import BaseModel

from lightning_econformal import InputError, Thresholds


class Rows(BaseModel):
    outputs: list[list[float]]
    strata: list[int | str] | None = None


def make_service(thresholds):
    service = FastAPI()

    @service.post("/sets")
    def sets(rows: Rows):
        try:
            answer = {"sets": thresholds.labels(rows.outputs, strata=rows.strata)}
            if thresholds.max_error is not None:
                answer["accepted"] = thresholds.accept(rows.outputs, strata=rows.strata).tolist()
        except InputError as error:
            raise HTTPException(status_code=422, detail=str(error)) from error
        return {"alpha": thresholds.alpha, **answer}

    return service


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("thresholds", help="the thresholds.json of a report folder")
    parser.add_argument("--port", type=int, default=8000)
    arguments = parser.parse_args()
    service = make_service(Thresholds.load(arguments.thresholds))
    uvicorn.run(service, host="127.0.0.1", port=arguments.port)
