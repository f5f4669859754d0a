"""Decide whether some weights are the ones that a calibration was made with."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import NamedTuple

from lightning_econformal._storage.fingerprints import Fingerprint, fingerprints
from lightning_econformal._storage.weights import (
    UnreadableError,
    WeightLayout,
    Weights,
    owners_of,
    plain_tensors,
    without_compiled_wrapper,
)

_UNCHECKED = (
    "It cannot be checked that the calibration was made for these weights, since {}. The guarantee "
    "holds only if it was. Run trainer.validate on this model to be sure, or pass "
    "check_weights=False to take that on yourself."
)
_NamedChecksums = Counter[tuple[str, int]]


class Match(NamedTuple):
    """Whether a calibration may be used. `doubt` is a warning, if that could not be made sure."""

    fits: bool
    doubt: str | None = None


SAME, STALE = Match(True), Match(False)


def _unchecked(cause: str) -> Match:
    return Match(True, _UNCHECKED.format(cause))


class FoundWeights(NamedTuple):
    """The weights that a module has now. `forms` is as in `PendingFingerprint.forms`."""

    forms: list[Fingerprint]
    layout: WeightLayout
    unreadable: list[str]
    may_be_unsaved: bool
    frozen: set[str]

    @classmethod
    def of(cls, weights: Weights, forms: list[Fingerprint] | None = None) -> "FoundWeights":
        return cls(fingerprints(weights.tensors) if forms is None else forms, *weights[1:])


def match_module(
    calibrated: Fingerprint | None,
    layout: WeightLayout | None,
    found: FoundWeights,
    *,
    may_be_a_part: bool = False,
) -> Match:
    """Compare a calibration's fingerprint and layout with a module's weights.

    Args:
        calibrated: None if the calibration is tied to no weights.
        layout: None for a calibration of format version 3 or older.
        found: the module's weights.
        may_be_a_part: whether the module may be a submodule of the one that was calibrated.
    """
    if calibrated is None:
        return SAME
    if not calibrated and found.forms[0]:
        could_be_these = may_be_a_part or (layout is None and found.may_be_unsaved)
        return _unchecked("its fingerprint holds no weights") if could_be_these else STALE
    if layout is None or len(layout.names) != len(calibrated):
        match = _match_without_names(calibrated, found, may_be_a_part)
    else:
        match = _match_by_name(calibrated, layout, found, may_be_a_part)
    if match == SAME and found.unreadable:
        return _unchecked(f"the values of `{found.unreadable[0]}` cannot be read")
    return match


def _match_by_name(
    calibrated: Fingerprint, layout: WeightLayout, found: FoundWeights, may_be_a_part: bool
) -> Match:
    own = Counter(zip(found.layout.names, found.forms[0], strict=True))
    whole = Counter(zip(layout.names, calibrated, strict=True))
    if own == whole:
        return SAME
    parts = _by_submodule(whole) if may_be_a_part else {"": whole}
    if own in parts.values():
        return SAME
    for path, part in parts.items():
        is_that_module = layout.classes.get(path) == found.layout.classes.get("")
        has_lost_or_moved_weights = own < part or _names(own) == _names(part)
        if is_that_module and has_lost_or_moved_weights and _values(own) <= _values(part):
            return STALE
    # A wrapper changes the names, and nothing else.
    if _values(own) in map(_values, parts.values()):
        return SAME
    return _match_children(_values(own), parts, layout) if may_be_a_part and own else STALE


def _match_children(
    own: Counter[int], parts: Mapping[str, _NamedChecksums], layout: WeightLayout
) -> Match:
    """Allow a new container of whole children of the calibrated module, such as a body and head."""
    left_out = []
    for path in (path for path in parts if path and "." not in path):
        if _values(parts[path]) <= own:
            own = own - _values(parts[path])
        elif not layout.classes.get(path, "").endswith("Loss"):
            left_out.append(path)
    left_out += [name for name in layout.names if "." not in name]
    if own:
        return STALE
    return _unchecked(f"this model lacks the calibrated `{left_out[0]}`") if left_out else SAME


def _by_submodule(whole: _NamedChecksums) -> dict[str, _NamedChecksums]:
    parts: defaultdict[str, _NamedChecksums] = defaultdict(Counter)
    for name, checksum in whole.elements():
        for owner, own_name in owners_of(name):
            parts[owner][own_name, checksum] += 1
    return parts


def _names(weights: _NamedChecksums) -> set[str]:
    return {name for name, _ in weights}


def _values(weights: _NamedChecksums) -> Counter[int]:
    return Counter(checksum for _, checksum in weights.elements())


def _match_without_names(
    calibrated: Fingerprint, found: FoundWeights, may_be_a_part: bool
) -> Match:
    """Compare with an older fingerprint, which held only the dense weights of `state_dict`."""
    known = Counter(calibrated)
    form = max(found.forms, key=lambda form: sum(checksum in known for checksum in form))
    own = Counter(form)
    if own == known:
        return SAME
    if may_be_a_part and own and own < known:
        starts = range(len(calibrated))
        if any(calibrated[start : start + len(form)] == form for start in starts):
            return SAME  # a submodule's weights stand together
        return _unchecked("this model lacks some of the calibrated weights")
    if not known < own:
        return STALE
    added = {name for name, one in zip(found.layout.names, form, strict=True) if one not in known}
    # A module that leaves weights out of its checkpoints leaves out its frozen ones.
    if found.may_be_unsaved or (may_be_a_part and added and added <= found.frozen):
        return _unchecked("it comes from a release that saw only some of this model's weights")
    return STALE


def match_checkpoint(
    calibrated: Fingerprint | None, layout: WeightLayout | None, state_dict: Mapping[str, object]
) -> Match:
    """Compare a fingerprint with a checkpoint, which may hold fewer weights or other entries."""
    if calibrated is None:
        return SAME
    names, tensors = [], []
    for name, value in state_dict.items():
        try:
            parts = list(plain_tensors(value))
        except UnreadableError:
            continue
        names += [without_compiled_wrapper(name)] * len(parts)
        tensors += parts
    forms = fingerprints(tensors)
    if bool(calibrated) != bool(tensors):
        return _unchecked("the checkpoint or the fingerprint holds no weights")
    known = Counter(calibrated)
    one_holds_the_other = any(known <= saved or saved <= known for saved in map(Counter, forms))
    if layout is None or not set(names) & set(layout.names):
        return Match(one_holds_the_other)
    saved = Counter(zip(names, forms[0], strict=True))
    whole = Counter(zip(layout.names, calibrated, strict=False))
    added, missing = _names(saved - whole), _names(whole - saved)
    if added & missing:
        return STALE
    if one_holds_the_other:
        return SAME
    if set(map(_layer_of, added)) & set(map(_layer_of, missing)):  # such as a pruned layer
        return STALE
    return _unchecked(f"the checkpoint lacks `{min(missing)}` and holds `{min(added)}`")


def _layer_of(name: str) -> str:
    return name.rpartition(".")[0]
