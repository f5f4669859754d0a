"""Set the level α̃ of fixed-size sets against how often they really missed."""

from lightning_econformal._core.claims import GUARANTEED
from lightning_econformal._core.methods import FIXED_SIZE_METHODS
from lightning_econformal.report._fields import Results
from lightning_econformal.report._text.guarantees import standing
from lightning_econformal.report._text.numbers import percent
from lightning_econformal.report._text.task_words import words_of


def range_rows(report: Results, level: str) -> list[list[str]]:
    assert report.fixed_size is not None
    return [[level, "sets", f"mean {level}", "observed miss rate"]] + [
        [
            f"{part.low:.0%} to {part.high:.0%}" if part.high < 1 else f"over {part.low:.0%}",
            f"{part.rows:,}",
            percent(part.alpha_tilde),
            percent(part.miss_rate),
        ]
        for part in report.fixed_size.ranges or ()
    ]


def meaning_sentence(report: Results) -> str:
    """Return whether α̃ may be read as a miss rate."""
    assert report.fixed_size is not None
    kind = FIXED_SIZE_METHODS[report.fixed_size.method]
    if not kind.is_miss_rate:
        better = "banded_e" if words_of(report).has_classes else "rank_e"
        return (
            f"By method {kind.name}, the level is not the chance of a miss, which can be several "
            f'times higher. For a level that is a miss rate, pass fixed_size_method="{better}".'
        )
    rows = "that the model is about as sure of" if kind.by_band else "as a whole"
    rows += ", in the worst class" if report.setup.class_conditional else ""
    sentence = f"By method {kind.name}, the level is the miss rate of the calibration rows {rows}."
    if standing(report, kind.name) != GUARANTEED or not report.claim.holds_overall:
        return sentence
    return (
        f"{sentence} Guaranteed: on average over calibrations, such rows miss at most as often as "
        "their level says."
    )
