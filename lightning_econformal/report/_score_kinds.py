"""What a report's score is like. A report holds only its printed name, and loads no torch."""

from lightning_econformal.report._fields import ComparedSettings


def score_name(setup: ComparedSettings) -> str:
    """Return the name without its parameters, such as "raps"."""
    return setup.score.partition("(")[0]


def is_bounded(setup: ComparedSettings) -> bool:
    """Return whether the score has a ceiling, which makes the sets of method "e" full."""
    return score_name(setup) in ("lac", "aps", "raps", "margin")


def is_adaptive(setup: ComparedSettings) -> bool:
    """Return whether the score gives up small sets for even coverage, or is a user's own."""
    plain = ("cross_entropy", "inverse_power", "lac", "margin", "absolute_residual")
    return score_name(setup) not in plain or is_one_sided(setup)


def is_one_sided(setup: ComparedSettings) -> bool:
    return "side=" in setup.score


def is_judged_by_interval_score(setup: ComparedSettings) -> bool:
    """Return whether the model predicts quantiles or a bound, so that its error says too little."""
    name = score_name(setup)
    return name == "quantile" or (name == "absolute_residual" and is_one_sided(setup))
