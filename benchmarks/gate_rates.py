"""How often the release check is right, for every task and method against every kind of change.

`python -m benchmarks.gate_rates` runs the matrix and then the power table. Words after it choose
"power", or the sources whose names hold them. `--draws` sets the draws in each cell.
"""

import argparse
import warnings
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from multiprocessing import get_context

import numpy as np
import torch
from tqdm.auto import trange

from benchmarks import gate_changes, gate_sources
from benchmarks.common import load, show
from benchmarks.gate_changes import noisy
from benchmarks.gate_sources import report_for
from lightning_econformal import InputError, check

ROWS, CHECKS = 20_000, 200
# For each kind of candidate: the exit codes that are right, and how often they must come.
EXPECTED = {
    "worse": ((1, 3), 0.95),
    "better": ((0,), 0.95),
    "another seed": ((0,), 0.9),
    "unchanged": ((0, 3), 0.95),
}
sources = cache(gate_sources.sources)


def comparisons(source, method, rng):
    """Yield the kind of each candidate of one draw, the name of its change, and both reports."""
    sample, seed = source.draw(rng), int(rng.integers(2**31))

    def report(outputs, on=sample, seed=seed):
        ids = {"groups": on.groups, "strata": on.strata}
        return report_for(outputs, on.truth, seed, method, **ids, **source.options)

    sound, fresh = report(sample.outputs), source.draw(rng)
    yield "unchanged", "on fresh rows", report(fresh.outputs, fresh), sound
    yield "unchanged", "on a new split", report(sample.outputs, seed=seed + 1), sound
    for fault in gate_changes.FAULTS.get(source.kind, ()):
        if (outputs := fault(sample, rng)) is not None:
            yield "worse", fault.__name__, (faulty := report(outputs)), sound
            yield "better", f"mended: {fault.__name__}", sound, faulty
    pairs = {
        "worse": gate_changes.WORSE_PAIRS.get(source.kind, ()),
        "better": gate_changes.BETTER_PAIRS.get(source.kind, ()),
        "another seed": [gate_changes.another_seed] if sample.others else (),
    }
    for kind, changes in pairs.items():
        for change in changes:
            if (both := change(sample, rng)) is not None:
                yield kind, change.__name__, report(both[1]), report(both[0])


def cells_of(row, draws):
    """Return, for each change, whether each draw got a right verdict, and one that did not."""
    name, method = row
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    right, wrong = defaultdict(list), {}
    for draw in range(draws):
        for kind, change, *reports in comparisons(sources()[name], method, _generator(draw)):
            try:
                result = check(*reports)
                code = result.exit_code
                cause = "; ".join(v.reason for v in result.verdicts if v.status != "pass")
            except InputError as error:
                code, cause = 2, str(error)
            right[kind, change].append(code in EXPECTED[kind][0])
            if not right[kind, change][-1]:
                wrong[kind, change] = f"exit {code}: {cause}"
    return dict(right), wrong


def _generator(draw):
    return np.random.default_rng([draw, 1])


def matrix(words, draws):
    rows = [
        (name, method)
        for name, source in sources().items()
        for method in source.methods
        if not words or any(word in name for word in words)
    ]
    table, short = [["source", "method", *EXPECTED]], []
    with ProcessPoolExecutor(2, get_context("spawn")) as workers:
        results = workers.map(partial(cells_of, draws=draws), rows)
        cells = 0
        for (name, method), (right, wrong) in zip(rows, results, strict=True):
            rates = {cell: np.mean(outcomes) for cell, outcomes in right.items()}
            lowest = [[r for (kind, _), r in rates.items() if kind == one] for one in EXPECTED]
            table.append([name, method, *(f"{min(r):.0%}" if r else "" for r in lowest)])
            cells += len(rates)
            short += [
                [name, method, change.replace("_", " "), f"{rate:.0%}", wrong[kind, change][:200]]
                for (kind, change), rate in rates.items()
                if rate < EXPECTED[kind][1]
            ]
    show(f"The lowest share of right verdicts among {cells} cells of {draws} draws each", table)
    if short:
        show(f"{len(short)} cells fall short", short)


def smallest_loss():
    femnist, rng = load("femnist_outputs.npz"), np.random.default_rng(0)
    table = [["noise", "points of accuracy lost", "the gate fails", "its accuracy check fails"]]
    for sd in (0.2, 0.3, 0.35, 0.4, 0.45):
        outcomes = []
        for seed in trange(CHECKS, leave=False, disable=None):
            chosen = rng.choice(len(femnist["labels"]), ROWS)
            logits, labels = femnist["logits"][chosen], femnist["labels"][chosen]
            worse = noisy(logits, sd, seed)
            result = check(*(report_for(one, labels, seed, "e") for one in (worse, logits)))
            failed = [verdict.check for verdict in result.verdicts if verdict.status == "FAIL"]
            loss = np.mean(logits.argmax(1) == labels) - np.mean(worse.argmax(1) == labels)
            outcomes.append([100 * loss, bool(failed), "accuracy" in failed])
        loss, gate, accuracy = np.mean(outcomes, axis=0)
        table.append([sd, f"{loss:.2f}", f"{gate:.1%}", f"{accuracy:.1%}"])
    show(f"Paired checks on {ROWS:,} FEMNIST rows", table)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*")
    parser.add_argument("--draws", type=int, default=100)
    arguments = parser.parse_args()
    if arguments.words != ["power"]:
        matrix(arguments.words, arguments.draws)
    if arguments.words in ([], ["power"]):
        smallest_loss()
