"""The choices of the report that a calibration came from, and the calls that leave them out."""

from typing import Any, cast

from lightning_econformal._deprecated import old_names_of


# A call must tell an omitted argument from an equal one, and its signature must not change.
class _OmittedFloat(float):
    pass


class _OmittedInt(int):
    pass


class _OmittedText(str):
    pass


class _OmittedFalse(int):
    def __repr__(self) -> str:
        return "False"


ALPHA: float = _OmittedFloat(0.1)
MAX_SIZE: float = _OmittedInt(3)
METHOD: str = _OmittedText("e")
KEEP_TOP = cast(bool, _OmittedFalse())
_PLAIN = {_OmittedFloat: float, _OmittedInt: int, _OmittedText: str, _OmittedFalse: bool}


def fill_in(
    given: dict[str, Any], reported: dict[str, Any], *, follow: bool
) -> tuple[dict[str, Any], str | None]:
    """Return a call's arguments, and a warning if an omitted one differs from the report's.

    With `follow`, each omitted argument takes the report's value instead.
    """
    filled, differing = dict(given), []
    for name, value in given.items():
        if type(value) not in _PLAIN:
            continue
        filled[name] = _PLAIN[type(value)](value)
        if reported.get(name, filled[name]) != filled[name]:
            differing.append(name)
    if follow or not differing:
        return filled | {name: reported[name] for name in differing}, None
    own, theirs = (", ".join(f"{k}={side[k]!r}" for k in differing) for side in (filled, reported))
    return filled, (
        f"These sets use the default {own}, but this calibration's report used {theirs}. To "
        "serve what was reported, use calibration.as_reported(). Otherwise pass the arguments."
    )


__getattr__ = old_names_of(__name__)
