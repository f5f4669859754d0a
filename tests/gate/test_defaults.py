"""With the default rules a good model passes, a bad one fails, and only what holds is tested."""

import json
from itertools import permutations
from pathlib import Path

import numpy as np
import pytest

from lightning_econformal import InputError, Report, check
from lightning_econformal._evaluation.arrays import evaluate_arrays
from lightning_econformal._evaluation.settings import make_evaluation_settings
from lightning_econformal._scoring.settings import make_settings
from lightning_econformal.cli import main
from lightning_econformal.gate import Rules

RNG = np.random.default_rng(0)
LABELS = RNG.integers(30, size=1000)
SHARED_NOISE = RNG.standard_normal((1000, 30))


def report_on(logits, labels, method="e", ids=None, **scoring):
    settings = make_evaluation_settings(make_settings(**scoring), alpha=0.1, method=method)
    return evaluate_arrays(logits, labels, settings, **ids or {}).report


def model(seed, signal=3.0, rows=1000, method="e"):
    """Models of one signal differ as retrained ones do: they find much the same rows hard."""
    own_noise = np.random.default_rng(seed).standard_normal((1000, 30))
    logits = 2 * (0.9 * SHARED_NOISE + 0.44 * own_noise + signal * np.eye(30)[LABELS])
    return report_on(logits[:rows], LABELS[:rows], method)


def test_retrained_models_pass_and_say_what_could_have_been_missed():
    results = [check(new, old) for new, old in permutations(map(model, range(1, 5)), 2)]
    assert sum(map(bool, results)) >= 11
    passed = next(filter(None, results))
    assert "could have missed a loss of up to" in passed.summary()
    assert any("chance alone could hide" in one.reason for one in passed.not_made)


def test_a_worse_model_fails():
    assert check(model(1, signal=2.6), model(2)).exit_code == 1


def test_strict_rules_and_a_users_own_tolerance_leave_no_check_out():
    new, old = model(1, method="p"), model(2, method="p")
    assert "set size" in [one.check for one in check(new, old).not_made]
    assert check(new, old, rules=Rules(strict=True)).exit_code == 3
    assert check(new, old, rules=Rules(set_size_tolerance=0.03)).exit_code == 3
    for name, report in (("new", new), ("old", old)):
        report.save(name)
    Path("rules.yaml").write_text("strict: true")
    command = ["check", "new", "--baseline", "old"]
    assert [main(command + more) for more in ([], ["--strict"], ["--rules", "rules.yaml"])] == [
        0,
        3,
        3,
    ]
    Path("rules.yaml").write_text("strict: 0.5")
    with pytest.raises(InputError, match="true or false"):
        Rules.load("rules.yaml")


def test_it_is_undecided_if_no_check_could_have_seen_a_much_worse_model():
    assert check(model(1, rows=80), model(2, rows=80)).exit_code == 3


@pytest.mark.parametrize(("new", "old"), [("e", "tight_e"), ("p", "e"), ("tight_e", "p")])
def test_reports_that_lead_with_different_methods_are_compared(new, old):
    assert check(model(1, method=new), model(1, method=old)).exit_code == 0
    worse = check(model(1, signal=2.0, method=new), model(1, method=old))
    assert {"accuracy", "set size"} <= {v.check for v in worse.verdicts if v.status == "FAIL"}


def sentences():
    """Most have every tag and are easy. The others are one hard word."""
    is_short, tags = RNG.random(1500) < 0.4, np.tile(np.arange(8), (1500, 1))
    tags[is_short, 0] = RNG.integers(8, size=is_short.sum())
    signal = np.where(is_short, 1, 5)[:, None, None]
    logits = RNG.standard_normal((1500, 8, 8)) + signal * np.eye(8)[tags]
    tags[is_short, 1:] = -100
    return logits.swapaxes(1, 2), tags


def by_class():
    return report_on(*sentences(), "p", class_conditional=True, ignore_index=-100)


def by_site():
    logits, tags = sentences()
    patients, sites = np.nonzero(tags >= 0)
    ids = {"groups": patients, "strata": tags[patients, sites]}
    rows = logits[patients, :, sites], tags[patients, sites]
    return report_on(*rows, "p", ids, unit="group", stratum_conditional=True)


@pytest.mark.parametrize(("make", "cell"), [(by_class, "class"), (by_site, "stratum")])
def test_examples_that_span_cells_are_promised_and_tested_only_within_each(make, cell):
    report = make()
    assert report.coverage < 0.87
    assert f">= 90% in each {cell}" in str(report)
    assert "overall share is not guaranteed" in " ".join(str(report).split())
    result = check(report)
    assert result and result.verdicts[0].reason.startswith(cell)
    assert check(report, rules=Rules(min_coverage=0.95)).exit_code == 1

    report.save("old")
    stored = json.loads(Path("old/report.json").read_text())
    del stored["by_cell_only"]
    Path("old/report.json").write_text(json.dumps(stored | {"version": 2}))
    assert Report.load("old").by_cell_only


def test_examples_that_lie_in_one_cell_keep_the_overall_guarantee():
    assert not report_on(SHARED_NOISE, LABELS, class_conditional=True).by_cell_only


def with_a_rare_class(seed, signal=3.0):
    """About 9 rows of class 0 calibrate, so by chance it is in every set or in few."""
    rng = np.random.default_rng(seed)
    labels = rng.choice(10, 2000, p=[0.01] + [0.11] * 9)
    logits = rng.standard_normal((2000, 10)) + signal * np.eye(10)[labels]
    return report_on(logits, labels, "p", class_conditional=True)


def test_a_class_with_barely_enough_rows_for_a_threshold_raises_no_false_alarms():
    reports = [with_a_rare_class(seed) for seed in range(16)]
    sizes = [report.set_size for report in reports]
    assert max(sizes) - min(sizes) > 0.8
    assert np.mean([not check(new, old) for new, old in permutations(reports, 2)]) <= 0.05
    assert check(with_a_rare_class(0, signal=2.5), reports[1]).exit_code == 1


def test_a_set_sizes_error_is_near_its_scatter_when_a_class_is_rare():
    reports = [with_a_rare_class(seed) for seed in range(60)]
    scatter = np.std([report.set_size for report in reports], ddof=1)
    error = np.sqrt(np.mean([report.set_size_error**2 for report in reports]))
    assert 0.75 * scatter < error < 1.25 * scatter


def test_infinite_intervals_fail_a_report_but_not_the_one_that_ends_them():
    def with_a_stratum_of(rows):
        ids = {"strata": np.arange(1000) < rows}
        values = np.zeros(1000), SHARED_NOISE[:, 0]
        return report_on(*values, "p", ids, task="regression", stratum_conditional=True)

    finite, infinite = with_a_stratum_of(200), with_a_stratum_of(8)
    assert check(finite, infinite) and check(infinite, infinite)
    result = check(infinite, finite)
    assert result.exit_code == 1 and "too few calibration rows" in str(result)
