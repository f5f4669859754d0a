"""Convert what older releases stored, once and on loading, so that no other code asks for versions.

These functions take plain mappings and import no torch, since `econformal check` uses them too.
"""

from collections.abc import Mapping
from typing import Any

# From the note that release 0.4.0 left on a calibration of training rows.
_TRAINING_ROWS = "are in the training data too"


def upgrade_calibration(stored: Mapping[str, Any]) -> dict[str, Any]:
    """Return a stored calibration in the current form, with the behaviour that it was made under.

    Version 1 took every row for an example, kept each annotator's votes apart, and rounded the
    ends of intervals to the nearest float. Its sets must stay as they were, even if it is saved
    again, so `first_version` travels with it.
    """
    upgraded = dict(stored)
    if stored["version"] == 1:
        upgraded |= {
            "examples": len(stored["scores"]),
            "first_version": 1,
            "settings": {**stored["settings"], "unit": "position"},
            "tight": {"levels": [0.01, 0.05, 0.1], "max_size": None},
            "sequential": False,
        }
    if "confidence" not in stored:  # it was kept only beside a `max_error`
        acceptance = stored.get("acceptance")
        upgraded["confidence"] = acceptance["limit"]["confidence"] if acceptance else 0.9
    upgraded.setdefault("claim", _claim_with([]))
    is_old = upgraded["first_version"] == 1
    has_votes = upgraded["settings"]["target_type"] == "votes"
    return upgraded | {"outwards": not is_old, "pooled_votes": not (is_old and has_votes)}


def _claim_with(reasons: list[str]) -> dict[str, Any]:
    """Return a stored claim of which only the reasons count. The settings give the rest."""
    return {"about": "row", "within": [], "holds_overall": True, "reasons": reasons, "standing": ""}


def calibration_in(state: Mapping[str, Any]) -> dict[str, Any]:
    """Return a checkpoint's calibration. Up to version 4, its caveats lay beside it."""
    caveat = state.get("caveat") or ""
    reasons = ["unconfirmed"] if state.get("unconfirmed") else []
    if caveat:
        reasons.append("training_rows" if _TRAINING_ROWS in caveat else "chose_weights")
    return {"claim": _claim_with(reasons), **state["calibration"]}


def settings_asked_for(stored: Mapping[str, Any], asked: Mapping[str, Any]) -> dict[str, Any]:
    """Return a callback's described settings, as a stored calibration would have to match them.

    Version 1 recorded no unit, so its calibration serves any unit but "group".
    """
    if stored.get("first_version", 1) > 1 or asked.get("unit") == "group":
        return dict(asked)
    without_unit = {name: value for name, value in asked.items() if name != "unit"}
    return without_unit | {k: v for k, v in stored["settings"].items() if k == "unit"}


def upgrade_report(document: dict[str, Any], version: int) -> dict[str, Any]:
    """Return a report's JSON with the values that older versions implied.

    A field that is merely new needs nothing here, as `decode` gives it its default.
    """
    if version == 1 and isinstance(document.get("anytime"), dict):
        document = document | {"anytime": document["anytime"] | {"drawn": "unknown"}}
    if version == 2 and isinstance(document.get("setup"), dict):
        document = document | {"by_cell_only": _may_span_cells(document)}
    if version < 4 and isinstance(document.get("notes"), list):
        chose = any("also chose the checkpoint" in str(note) for note in document["notes"])
        document = document | {"calibration_chose_weights": chose}
    if version == 4 and _TRAINING_ROWS in str(document.get("notes")):  # a test report lost the flag
        document = document | {"calibrated_on_training_rows": True}
    return document


def _may_span_cells(report: Mapping[str, Any]) -> bool:
    """Return whether an example of a version 2 report could lie in several classes or strata."""
    setup, unit = report["setup"], report.get("unit")
    has_many_labels = setup.get("task") == "multilabel" or setup.get("target_type") != "labels"
    has_many_rows = unit == "group" or (report.get("sequential") and unit != "position")
    if setup.get("class_conditional") and (has_many_labels or has_many_rows):
        return True
    return bool(report.get("stratum_conditional") and unit == "group")


def score_facts_from_name(printed: str) -> dict[str, Any]:
    """Return the `ScoreFacts` of a report that holds only its score's printed name."""
    name = printed.partition("(")[0]
    is_one_sided = "side=" in printed
    plain = ("cross_entropy", "inverse_power", "lac", "margin", "absolute_residual")
    return {
        "name": name,
        "is_bounded": name in ("lac", "aps", "raps", "margin"),
        "is_adaptive": name not in plain or is_one_sided,
        "is_ordered": name not in ("aps", "raps", "normalized_residual"),
        "is_one_sided": is_one_sided,
        "is_of_ends": name == "quantile" or (name == "absolute_residual" and is_one_sided),
        "could_be_randomized": "randomized=False" in printed,
    }
