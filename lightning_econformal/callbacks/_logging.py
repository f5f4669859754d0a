"""The scalars that the callbacks log."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer

from lightning_econformal._core.tensors import HOST
from lightning_econformal._evaluation.settings import EvaluationSettings
from lightning_econformal.report import AnytimeReport, Report

ANYTIME_KEYS = ("log_martingale", "set_size", "all_covered", "first_miss", "batches")
WORST_SHARE_KEY = "worst_missed_share"


def conformal_scalars(
    report: Report, settings: EvaluationSettings, by_strata: bool
) -> dict[str, float]:
    """Return the values to log. A diverged epoch has the same keys, for the sake of a `monitor`."""
    chosen = report.methods[0]
    classes = report.classes
    fixed = report.fixed_size
    values = {
        "coverage": report.coverage,
        "set_size": report.set_size,
        "mean_e_value": report.mean_e_value,
    }
    for other in report.methods[1:]:
        values[f"{other.method}_coverage"] = other.coverage
        values[f"{other.method}_set_size"] = other.set_size
    if not settings.scoring.task_rules.has_classes:
        values["width"] = report.set_size
    else:
        values |= {
            "empty_rate": chosen.size_rate(0),
            "singleton_rate": chosen.size_rate(1),
            "full_rate": chosen.size_rate(-1),
            "worst_class_coverage": classes.coverage(classes.worst_first()[0])
            if classes
            else math.nan,
            "class_coverage_gap": classes.gap(report.nominal_coverage) if classes else math.nan,
        }
    if settings.accepting is not None:
        values["accepted"] = report.accepted.share if report.accepted else math.nan
        values["accepted_error"] = report.accepted.error if report.accepted else math.nan
    if by_strata:
        worst = report.strata.worst_first() if report.strata else []
        values["worst_stratum_coverage"] = (
            report.strata.coverage(worst[0]) if report.strata and worst else math.nan
        )
    if settings.sets.max_size is not None:
        values |= {
            "alpha_tilde": report.alpha_tilde,
            "fixed_size_coverage": fixed.coverage if fixed else math.nan,
            "post_hoc_ratio": fixed.post_hoc_ratio if fixed else math.nan,
            "no_guarantee_rate": fixed.no_guarantee if fixed else math.nan,
        }
    return values


def anytime_scalars(report: AnytimeReport) -> dict[str, float]:
    ran = bool(report.covered)
    values = {
        "log_martingale": report.log_martingale[-1] if ran else math.nan,
        "set_size": report.set_size,
        "all_covered": float(report.first_miss is None) if ran else math.nan,
        "first_miss": float(report.first_miss or 0) if ran else math.nan,
        "batches": float(len(report.covered)),
    }
    if report.max_missed is not None:
        values[WORST_SHARE_KEY] = max(report.missed_shares, default=math.nan)
    return values


def log_scalars(
    pl_module: LightningModule, prefix: str, by_loader: Mapping[int, dict[str, float]]
) -> dict[str, float]:
    """Log each loader's values, and return them by key.

    The first loader has the plain keys, and with several loaders each has its own as well.

    Lightning's table strips its own suffix, so there the last key to be logged wins. An MLflow
    folder cannot hold a key that continues another, so there those keys serve only as monitors.
    """
    suffixed: dict[str, float] = {}
    values = {f"{prefix}/{key}": v for key, v in next(iter(by_loader.values()), {}).items()}
    for loader, scalars in by_loader.items() if len(by_loader) > 1 else ():
        suffixed |= {f"{prefix}/{key}{loader_suffix(loader)}": v for key, v in scalars.items()}
        values |= {f"{prefix}/loader_{loader}/{key}": v for key, v in scalars.items()}
    # The ranks already agree. These two flags together ask for no collective and no warning.
    options: dict[str, Any] = {
        "batch_size": 1,
        "reduce_fx": "sum",  # of one value, and it keeps half the state of a mean
        "add_dataloader_idx": False,
        "sync_dist": True,
        "rank_zero_only": True,
    }
    to_logger = False if loggers_of_kind(pl_module.trainer, "MLFlowLogger") else None
    for scalars, logger in ((suffixed, to_logger), (values, None)):
        # Lightning would copy each plain number to the device and back, and wait both times.
        on_host = torch.tensor(list(scalars.values()), dtype=_logged_dtype(), device=HOST)
        for key, value in zip(scalars, on_host.unbind(), strict=True):
            pl_module.log(key, value, logger=logger, **options)
    return suffixed | values


def _logged_dtype() -> torch.dtype:
    """Return the dtype that Lightning gives a logged number."""
    return torch.promote_types(torch.get_default_dtype(), torch.float32)


def loader_suffix(loader: int) -> str:
    return f"/dataloader_idx_{loader}"


def loggers_of_kind(trainer: Trainer, kind: str) -> list[Any]:
    # By name, since `lightning` and `pytorch_lightning` each have these classes.
    return [one for one in trainer.loggers if any(k.__name__ == kind for k in type(one).__mro__)]
