"""What a report says of sets that were tracked over time."""

from lightning_econformal.report._fields import Results
from lightning_econformal.report._text.numbers import number, percent, promised, round_down
from lightning_econformal.report._text.task_words import words_of


def observed_sentence(report: Results) -> str:
    online, words = report.online, words_of(report)
    assert online is not None
    series = f" of {online.series:,} series" if online.series > 1 else ""
    outcome = words.outcome.format(coverage=percent(report.coverage), size=number(report.set_size))
    sentence = f"Observed on {report.evaluation_rows:,} rows{series}: {outcome}."
    if online.full_rate and not words.has_classes:
        sentence += (
            f" That leaves out the {percent(online.full_rate)} of intervals that are infinite."
        )
    return sentence


def over_time_sentences(report: Results) -> list[str]:
    online = report.online
    assert online is not None
    lowest = min((value for value in online.time_coverage if value >= 0), default=float("nan"))
    sentences = [
        f"The worst of {len(online.times)} stretches of the period was covered {percent(lowest)}."
    ]
    if online.interval_score is not None:
        sentences.append(
            f"The mean interval score is {number(online.interval_score)}: the width, plus a "
            "penalty for the distance of each miss. Lower is better."
        )
    return sentences


def step_rows(report: Results, most: int) -> list[list[str]]:
    """Return a table of at most `most` evenly spaced steps, the last one among them."""
    online = report.online
    assert online is not None
    last = len(online.delays) - 1
    steps = sorted({round(place * last / (most - 1)) for place in range(most)})
    return [["step", "delay", "guaranteed", "observed", f"mean {words_of(report).size}"]] + [
        [
            str(step + 1),
            str(online.delays[step]),
            f">= {promised(round_down(online.step_floors[step]))}",
            percent(online.step_coverage[step]),
            number(online.step_sizes[step]),
        ]
        for step in steps
    ]
