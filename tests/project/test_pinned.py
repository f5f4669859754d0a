"""What was released stays: signatures, flags, state keys, logged keys, whole reports and sets."""

import pytest

from tests.fixtures.pin import interface, results
from tests.fixtures.pin.lines import FOLDER, flatten, is_alike, read_pins


def takes_the_same_calls(released, now):
    """A parameter may be added, if it has a default and moves no positional one."""
    positional = [parameter for parameter in released if not parameter.startswith("*")]
    added = [parameter for parameter in now if parameter not in released]
    return (
        now[: len(positional)] == positional
        and set(released) <= set(now)
        and all("=" in parameter for parameter in added)
    )


def differences(now, pinned):
    """A later release may add lines, but must keep each pinned one."""
    return {
        name: (value, now.get(name, "missing"))
        for name, value in pinned.items()
        if name not in now or not is_alike(now[name], value)
    }


def test_released_names_keep_their_signatures():
    changed = {}
    for key, released in read_pins("signatures").items():
        module, _, name = key.partition(":")
        now = interface.signature_at(f"{module}:{name.partition('.')[0]}")
        if key not in now or not (released is None or takes_the_same_calls(released, now[key])):
            changed[key] = released, now.get(key, "missing")
    assert changed == {}


def test_released_flags_stay():
    assert differences(interface.flags(), read_pins("flags")) == {}


@pytest.mark.parametrize("name", sorted(file.stem for file in (FOLDER / "results").iterdir()))
def test_released_results_stay(name):
    now = results.as_lines(results.RUNS[name])
    assert differences(now, read_pins(f"results/{name}")) == {}


@pytest.mark.parametrize("changed", [{"b": 1}, {"a": [0.5] * 10}, {"a": [0.5] * 8 + [0.5001]}])
def test_a_pin_notices_a_lost_key_a_longer_list_and_a_moved_number(changed):
    pinned = dict(flatten({"a": [0.5] * 9}))
    assert differences(dict(flatten({"a": [0.5] * 9, "new": 1})), pinned) == {}
    assert differences(dict(flatten(changed)), pinned) != {}
