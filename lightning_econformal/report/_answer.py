"""What a report says first: how the sets did, what may be used unchecked, and what to do next."""

from lightning_econformal.report import _online
from lightning_econformal.report._guarantees import UNCONFIRMED, examples_word, miss_sentence
from lightning_econformal.report._numbers import coverage_interval, number, percent, promised
from lightning_econformal.report._task_words import words_of
from lightning_econformal.report.fields import Results


def observed_sentence(report: Results) -> str:
    """Return how often a set held the truth, and how large it was."""
    if report.diverged or not report.evaluation_rows:
        return "Observed: nothing, as no rows could be evaluated."
    if report.online is not None:
        return _online.observed_sentence(report)
    words = words_of(report)
    interval = coverage_interval(report.coverage, report.effective_rows())
    is_exact = miss_sentence(report) is None and report.unit != "position"
    return (
        f"Observed on {report.evaluation_rows:,} evaluation {examples_word(report)}: "
        f"{words.outcome.format(coverage=percent(report.coverage), size=number(report.set_size))} "
        f"({'' if is_exact else 'approximate '}95% confidence interval of the {words.coverage}: "
        f"{interval})."
    )


def accepted_sentence(report: Results) -> str | None:
    """Return what share of the top labels may be used unchecked, if the user asked."""
    accepted = report.accepted
    if accepted is None:
        return None
    promise = (
        f"at most {promised(accepted.max_error)} of them wrong, at {promised(accepted.confidence)} "
        "confidence"
    )
    if not accepted.share:
        return f"No predictions can be accepted unchecked with {promise}."
    condition = UNCONFIRMED if report.unconfirmed else "for independent rows"
    if report.time_order is not None or report.calibrated_on_training_rows:
        condition += ", which these are not"
    return (
        f"You can accept {percent(accepted.share)} of the predictions unchecked (observed), with "
        f"{promise} (guaranteed {condition})."
    )


def accepted_details(report: Results) -> list[str]:
    accepted = report.accepted
    assert accepted is not None
    count = round(accepted.share * report.evaluation_rows)
    observed = (
        f"Of the {count:,} accepted evaluation rows, {percent(accepted.error)} were wrong "
        f"(observed; 95% confidence interval {coverage_interval(accepted.error, count)})."
    )
    return [
        *([observed] if accepted.share else []),
        "The guarantee is for a limit that you fix before you see the results.",
    ]


def next_steps(report: Results) -> list[str]:
    """Return what a reader can do with this result."""
    if report.diverged or not report.evaluation_rows:
        return []
    sets = f"{words_of(report).prediction_set}s"
    if report.online is not None:
        return [f"Get the {sets} of later rows from the OnlinePredictor's predict and observe."]
    if report.time_order is not None:
        return [f"Track the {sets} over time, with OnlineCallback or evaluate --delay."]
    steps = [f"Get these {sets} for new outputs from calibration.as_reported().predict(outputs)."]
    if report.accepted is not None and report.accepted.share:
        steps.append("Mark the rows to use unchecked with calibration.accept(outputs).")
    elif report.accepted is None and _could_accept(report):
        wrong = percent(1 - report.coverage_by_size[1])
        steps.append(
            f"A set of one label has no guarantee of its own, and {wrong} of those missed here. "
            "To learn which predictions you may use unchecked, pass max_error."
        )
    return steps


def _could_accept(report: Results) -> bool:
    has_single_labels = words_of(report).has_classes and miss_sentence(report) is None
    counts = report.methods[0].size_counts
    return has_single_labels and report.unit == "example" and len(counts) > 1 and counts[1] > 0
