"""How often the gate fails a sound model, and a worse one, on real outputs of every kind."""

import numpy as np

from lightning_econformal._evaluation.saved import evaluate_arrays
from lightning_econformal._evaluation.settings import make_evaluation_settings
from lightning_econformal.functional.settings import make_settings

ROWS, CHECKS = 20_000, 200
SCORING = ("task", "ignore_index", "unit", "class_conditional", "stratum_conditional")


def report_for(
    logits,
    labels,
    seed,
    method,
    *,
    alpha=0.1,
    score=None,
    given=None,
    calibration=False,
    groups=None,
    strata=None,
    **options,
):
    """What `econformal evaluate` reports, less the curve and martingale, which the gate ignores."""
    scoring = make_settings(
        score, **{name: options.pop(name) for name in SCORING if name in options}
    )
    settings = make_evaluation_settings(
        scoring, alpha=alpha, method=method, seed=seed, curve=False, **options
    )
    outcome = evaluate_arrays(logits, labels, settings, given=given, groups=groups, strata=strata)
    return outcome.calibration if calibration else outcome.report


def noisy(logits, sd, seed):
    return logits + sd * np.random.default_rng(seed).standard_normal(logits.shape, np.float32)
