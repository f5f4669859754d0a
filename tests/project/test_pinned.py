"""What was released stays: signatures, state keys, logged keys, whole reports and sets."""

import importlib
import json

import pytest

from tests.cases import assert_alike
from tests.fixtures import pin

SIGNATURES = json.loads((pin.FOLDER / "signatures.json").read_text("utf-8"))
RESULTS = json.loads((pin.FOLDER / "results.json").read_text("utf-8"))
# The released error of this case's set size, 0.2717, left out its rare classes.
CORRECTED = RESULTS["by class, rank_e"]["report"]
CORRECTED["set_size_error"] = CORRECTED["precision"]["classical_size_error"] = 0.2761086


def takes_the_same_calls(released, now):
    """A parameter may be added, if it has a default and moves no positional one."""
    positional = [parameter for parameter in released if not parameter.startswith("*")]
    added = [parameter for parameter in now if parameter not in released]
    return (
        now[: len(positional)] == positional
        and set(released) <= set(now)
        and all("=" in parameter for parameter in added)
    )


@pytest.mark.parametrize("module", SIGNATURES)
def test_released_names_keep_their_signatures(module):
    imported, now = importlib.import_module(module), {}
    for name in {name.partition(".")[0] for name in SIGNATURES[module]}:
        now |= pin.signatures_of(name, getattr(imported, name))
    assert set(SIGNATURES[module]) - set(now) == set()
    changed = {
        name: (released, now[name])
        for name, released in SIGNATURES[module].items()
        if released is not None and not takes_the_same_calls(released, now[name])
    }
    assert changed == {}


@pytest.mark.parametrize(("case", "method"), pin.RUNS)
def test_released_results_stay(case, method):
    now, released = pin.results(case, method), RESULTS[f"{case}, {method}"]
    # A later format may add fields.
    now["report"] = {name: now["report"][name] for name in released["report"]}
    for results in (now, released):  # a new alarm makes more bets than a released one
        results["by hand"] = {k: v for k, v in results["by hand"].items() if "alarm" not in k}
    assert_alike(now, released, rel=1e-5)
