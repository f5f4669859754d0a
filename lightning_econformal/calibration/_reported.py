"""The choices of the report that a calibration came from, and the calls that leave them out."""

from typing import Any

from lightning_econformal._core.arguments import is_omitted, omittable, plain_default
from lightning_econformal._deprecated import old_names_of

ALPHA: float = omittable(0.1)
MAX_SIZE: float = omittable(3)
METHOD = omittable("e")
KEEP_TOP = omittable(False)


def fill_in(
    given: dict[str, Any], reported: dict[str, Any], *, follow: bool
) -> tuple[dict[str, Any], str | None]:
    """Return a call's arguments, and a warning if an omitted one differs from the report's.

    With `follow`, each omitted argument takes the report's value instead.
    """
    filled, differing = dict(given), []
    for name, value in given.items():
        if not is_omitted(value):
            continue
        filled[name] = plain_default(value)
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
