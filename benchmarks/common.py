import os
import platform
import statistics
import time
from pathlib import Path

import numpy as np
import torch

from lightning_econformal.report._text.table import align


def data_file(name):
    path = Path(os.environ.get("ECONFORMAL_DATA", "data")) / name
    if not path.exists():
        raise SystemExit(f"This needs {name}. Set ECONFORMAL_DATA to the folder that holds it.")
    return path


def load(name):
    with np.load(data_file(name)) as arrays:
        return dict(arrays)


def show(title, rows):
    print(f"\n{title}\n{align([[str(cell) for cell in row] for row in rows], '  ')}", flush=True)


def machine():
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    name = next(
        (line.split(": ")[1] for line in lines if line.startswith("model name")),
        platform.processor(),
    )
    return f"{name}, {torch.get_num_threads()} threads, torch {torch.__version__}"


def interleaved(contenders, repeats):
    """Each contender's seconds in each round. They take turns, after one round to warm up."""
    times = {name: [] for name in contenders}
    for round_ in range(repeats + 1):
        for name in list(contenders)[:: 1 if round_ % 2 else -1]:
            start = time.perf_counter()
            contenders[name]()
            times[name].append(time.perf_counter() - start)
    return {name: seconds[1:] for name, seconds in times.items()}


def median_ratio(numerators, denominators):
    return statistics.median(a / b for a, b in zip(numerators, denominators, strict=True))
