"""What is promised for each kind of example, and how firmly."""

from lightning_econformal.report._numbers import percent, promised, round_down
from lightning_econformal.report._task_words import words_of
from lightning_econformal.report.fields import AnytimeResults, Results

UNCONFIRMED = "only if the step was read correctly, which is unconfirmed (see the note)"
_MAY_HAVE_CHOSEN = "only if the calibration rows did not also choose the weights (see the note)"


def examples_word(report: Results) -> str:
    if report.unit == "group":
        return "groups"
    if report.sequential:
        return "positions" if report.unit == "position" else "sequences or images"
    return "rows"


def standing(report: Results, method: str) -> str:
    """Return whether a method's coverage is "guaranteed" or "approximate"."""
    averaged_votes = (
        report.setup.target_type == "votes" and not report.pooled_votes and method == "e"
    )
    # Choosing the best of several epochs uses up the chance of failing that "pac" is allowed.
    is_chosen = method == "pac" and report.calibration_chose_weights
    is_approximate = report.unit == "position" or averaged_votes or is_chosen
    return "approximate" if is_approximate else "guaranteed"


def _claim(report: Results) -> str:
    setup = report.setup
    level = promised(report.guarantee)
    words = words_of(report)
    holder = words.prediction_set
    truth = f"the {words.truth}" if setup.target_type == "labels" else "a random annotator's label"
    many = report.unit == "group" or (report.sequential and report.unit != "position")
    parts = "positions" if report.sequential else "rows"
    if words.is_recall:
        subject = f"the sets of its {parts} hold" if many else "its set holds"
        return f"{subject} at least {level} of its true labels in expectation (the recall)"
    if many:
        return f"the expected share of its {parts} whose {holder} holds {truth} is at least {level}"
    return f"its {holder} holds {truth} with probability at least {level}"


def cells_word(report: Results) -> str:
    """Return what has a threshold of its own, such as "class and stratum", or ""."""
    has_columns = report.by_cell_only and not words_of(report).has_classes and report.classes
    conditional = {
        "class": report.setup.class_conditional,
        "column": has_columns,
        "stratum": report.stratum_conditional,
    }
    return " and ".join(name for name, is_set in conditional.items() if is_set)


def _scope(report: Results) -> str:
    return f", within each {cells}" if (cells := cells_word(report)) else ""


def guarantee_sentence(report: Results) -> str:
    if report.failure is not None:
        return f"Nothing is guaranteed, as the validation could not be evaluated: {report.failure}"
    if report.diverged:
        return "Nothing is guaranteed: the model's outputs held NaN or infinity."
    if report.calibrated_on_training_rows:
        return "Nothing is guaranteed: the model was trained on some of the calibration rows."
    if report.online is not None:
        return _online_sentence(report)
    new = {"group": "group", "position": "position"}.get(report.unit or "", "example")
    firmness = standing(report, report.setup.method)
    doubts = [UNCONFIRMED] if report.unconfirmed else []
    if report.calibration_chose_weights and firmness == "guaranteed":
        doubts.append(_MAY_HAVE_CHOSEN)
    opening = f"{firmness.capitalize()} {', and '.join(doubts)}".strip()
    calibrating = f"the {report.calibration_rows:,} calibration {examples_word(report)}"
    condition = f"a new {new} is exchangeable with {calibrating}"
    extent = "on average over examples and calibrations"
    if report.confidence is not None:
        condition = f"a new {new} and {calibrating} are independent draws from one source"
        each = " for each by itself" if _scope(report) else ""
        extent = f"for this very calibration, at {promised(report.confidence)} confidence{each}"
    sentence = f"{opening}: if {condition}, {_claim(report)}{_scope(report)}, {extent}."
    return " ".join([sentence, *_limits(report)])


def _online_sentence(report: Results) -> str:
    doubt = f" {UNCONFIRMED}" if report.unconfirmed else ""
    return (
        f"Guaranteed{doubt}: whatever the data does, the share of "
        f"{words_of(report).prediction_set}s that miss stays under {report.setup.alpha:g} plus a "
        f"term that shrinks with time. Over these rows, that makes the coverage at least "
        f"{promised(round_down(report.guarantee))}. This is a rate over time, and says nothing of "
        "any one row."
    )


def time_order_sentence(report: Results) -> str:
    order = report.time_order
    assert order is not None
    sign = "their targets overlap" if order.sign == "overlap" else "their scores come in runs"
    sentence = (
        f"The guarantee does not apply to a later period: these rows are in time order, as {sign}."
    )
    if order.later_coverage is None:
        return sentence
    return (
        f"{sentence} When the first {order.earlier_rows:,} calibrate, the next "
        f"{order.later_rows:,} are covered {percent(order.later_coverage)} (observed)."
    )


def _limits(report: Results) -> list[str]:
    setup = report.setup
    limits = []
    if report.by_cell_only:
        limits.append(
            "The overall share is not guaranteed, since an example can lie in several of those."
        )
    if report.unit == "position":
        limits.append(
            "The positions of one sequence or image are not exchangeable, so coverage can be lower."
        )
    if report.unit is None:
        limits.append(
            "This version 1 report is only approximate if its rows were tokens or pixels."
        )
    if setup.target_type == "votes" and not report.pooled_votes:
        limits.append(
            "Its votes were not pooled, so 'e' holds only if the annotators are alike"
            + (", and no method is exact if votes were missing." if report.unit is None else ".")
        )
    if not words_of(report).has_classes and report.classes:
        limits.append("That is for each output column on its own, not for all at once.")
    if report.time_order is not None:
        limits.append(time_order_sentence(report))
    return limits


def miss_sentence(report: Results) -> str | None:
    """Return what coverage counts, if a miss is more than one label that was left out."""
    setup = report.setup
    if report.unit == "group":
        missed = (
            f"the share of a group's {'positions' if report.sequential else 'rows'} that "
            "are left out"
        )
    elif report.sequential and report.unit != "position":
        missed = "the share of an example's positions whose truth is left out"
    elif words_of(report).is_recall:
        missed = "the share of a row's true labels that are left out, 1 - recall"
    elif setup.target_type != "labels":
        missed = "the share of a row's votes that are left out"
    elif not words_of(report).has_classes and report.classes:
        missed = "the share of a row's columns whose value is left out"
    else:
        return None
    over = "rows" if report.unit in (None, "position") else examples_word(report)
    return f"A miss is {missed}. Means and their approximate intervals are over {over}."


def anytime_promise(anytime: AnytimeResults) -> str:
    claim = f"with probability at least {promised(1 - anytime.alpha)}, no set ever misses"
    if anytime.drawn == "every position":
        return f"Approximate, as positions are not exchangeable: {claim}."
    if anytime.drawn == "unknown":
        return f"Guaranteed, unless the rows were tokens or pixels: {claim}."
    drawn = (
        f" the one {anytime.drawn} that is drawn at random from its example"
        if anytime.drawn
        else ""
    )
    return f"Guaranteed if each batch's rows are exchangeable: {claim}{drawn}."
