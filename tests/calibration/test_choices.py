"""Tight e-values, p-values, several levels, strata and quantiles."""

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader

from lightning_econformal import (
    ConformalModel,
    EConformalCallback,
    EConformalWarning,
    InputError,
    calibrate,
    check,
)
from lightning_econformal import functional as F
from lightning_econformal.gate import Rules
from tests.helpers import Scaled, make_trainer, synthetic

X, Y = synthetic(1200)
NEW = synthetic(90, seed=1)[0]
SITES = np.array(["north", "<b>south</b>", "east"] * 400)


def test_a_tight_set_is_the_classical_set_at_a_lower_level():
    calibration, scale = calibrate(X, Y), 1 / (1 + 0.8 + 0.5)
    for alpha, level in ((0.01, 0.01), (0.05, 0.05), (0.07, 0.05), (0.3, 0.1)):
        assert torch.equal(
            calibration.predict(NEW, alpha, "tight_e"), calibration.predict(NEW, scale * level, "p")
        )
    with pytest.warns(EConformalWarning, match="under the lowest"):
        assert calibration.predict(NEW, 0.005, "tight_e").all()


def test_tight_fixed_size_sets_follow_the_formula():
    def weighed(logits):
        top = logits.softmax(1).topk(2)
        return 1 / (1 - top.values.sum(1) + 0.003), top.indices

    weights, top = weighed(X)
    total, own = (weights * (top != Y[:, None]).all(1)).sum(), weighed(NEW)[0]
    sets, levels = calibrate(X, Y, max_size=2).predict_fixed_size(NEW, 2, "tight_e")
    assert torch.equal(sets.nonzero()[:, 1].view(-1, 2), weighed(NEW)[1].sort().values)
    torch.testing.assert_close(levels.float(), (total + own) / (1201 * own), rtol=1e-3, atol=0)
    with pytest.raises(InputError, match="max_size=3"):
        calibrate(X, Y, max_size=2).predict_fixed_size(NEW, 3, "tight_e")


@pytest.mark.parametrize("options", [{}, {"class_conditional": True}, {"score": "aps"}])
def test_p_values_agree_exactly_with_the_sets_and_levels_add_an_axis(options):
    calibration, new, levels = (
        calibrate(X[:199].round(), Y[:199], **options),
        NEW.round(),
        [0.1, 0.2, 0.35],
    )
    sets = calibration.predict(new, levels, "p")
    assert torch.equal(
        sets, calibration.p_values(new)[..., None] > torch.tensor(levels, dtype=torch.float64)
    )
    assert torch.equal(sets[..., 1], calibration.predict(new, 0.2, "p"))
    if not options:
        assert torch.equal(
            F.p_values(F.label_scores(new), calibration.summary), calibration.p_values(new)
        )


@pytest.mark.parametrize("method", ["e", "tight_e", "rank_e", "p"])
@pytest.mark.parametrize("options", [{}, {"class_conditional": True}])
def test_each_stratum_has_the_sets_of_its_own_calibration(method, options):
    by_site = calibrate(X, Y, strata=SITES, max_size=2, **options)
    served = ConformalModel(Scaled(), by_site, method=method, max_size=2)(NEW, strata=SITES[:90])
    for site in set(SITES):
        alone, own = (
            calibrate(X[site == SITES], Y[site == SITES], max_size=2, **options),
            SITES[:90] == site,
        )
        assert torch.equal(
            by_site.predict(NEW, 0.1, method, strata=SITES[:90])[own],
            alone.predict(NEW[own], 0.1, method),
        )
        expected = ConformalModel(Scaled(), alone, method=method, max_size=2)(NEW[own])
        torch.testing.assert_close({key: values[own] for key, values in served.items()}, expected)


def test_a_new_stratum_gets_every_label_and_a_warning():
    by_site = calibrate(X, Y, strata=SITES)
    with pytest.warns(EConformalWarning, match="never saw the stratum 'west'"):
        assert by_site.predict(NEW[:1], strata=["west"]).all()
    with pytest.raises(InputError, match="Pass each row's as `strata`"):
        by_site.predict(NEW)


def test_the_worst_stratum_is_reported_logged_and_gated():
    labels = torch.where(torch.from_numpy(SITES[1] == SITES) & (X[:, 0] > 0), X.argmin(1), Y)
    rows = DataLoader(list(zip(X, labels, map(str, SITES), strict=True)), 64)
    reports = []
    for conditional in (False, True):
        conformal = EConformalCallback(method="p", strata=2, stratum_conditional=conditional)
        trainer, model = make_trainer(conformal), Scaled()
        worst = trainer.validate(model, rows, verbose=False)[0][
            "val/conformal/worst_stratum_coverage"
        ]
        assert (worst > 0.85) if conditional else (worst < 0.8)
        reports.append(conformal.report)
    sets = torch.cat([batch["sets"] for batch in trainer.predict(model, rows)])
    assert torch.equal(sets, conformal.calibration.predict(X, 0.1, "p", strata=SITES))
    failed, passed = (
        check(report, rules=Rules(min_stratum_coverage=0.88)).verdicts[-1] for report in reports
    )
    assert (failed.status, passed.status) == ("FAIL", "pass") and SITES[1] in failed.reason
    assert "&lt;b&gt;south" in reports[0]._repr_html_()


def test_quantile_intervals_are_those_of_romano_et_al():
    ends = torch.stack([X[:, 0] - 4 - X[:, 1].abs(), X[:, 0] + 4 + X[:, 1].abs()], dim=1)
    values = X[:, 0] + X[:, 2]
    scores = torch.maximum(ends[:, 0] - values, values - ends[:, 1])
    margin = scores[:999].sort().values[899]
    assert margin < 0
    intervals = calibrate(ends[:999], values[:999], score="quantile").predict(ends, 0.1, "p")
    torch.testing.assert_close(intervals, ends + margin * torch.tensor([-1, 1]), rtol=0, atol=1e-4)
