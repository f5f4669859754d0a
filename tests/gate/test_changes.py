"""Much worse models do not pass, better ones do, and the result says why."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

from benchmarks.gate_sources import report_for
from lightning_econformal import InputError, OnlineCallback, Report, check
from lightning_econformal.cli import main
from lightning_econformal.gate import Rules
from lightning_econformal.gate._differences import Differences
from lightning_econformal.report._evidence import Evidence
from tests.cases import Replay
from tests.helpers import forecasts, loader, run_python, validate

RNG = np.random.default_rng(0)
ROWS = 4000
LABELS = RNG.choice(8, ROWS, p=[0.01] + [0.99 / 7] * 7)
LOGITS = (1.5 * (RNG.normal(size=(ROWS, 8)) + 2.5 * np.eye(8)[LABELS])).astype(np.float32)
NAMES = ["<Z>", *"abcdefg"]
TRUTH = 3 * RNG.normal(size=(ROWS, 2)) * [1000, 1]
PREDICTED = TRUTH + RNG.normal(size=(ROWS, 2)) * [1000, 0.1]
SITES = RNG.choice(["north", "south", "island"], ROWS, p=[0.49, 0.49, 0.02])


def of_logits(logits, method="p", **options):
    return report_for(logits, LABELS, 0, method, class_names=NAMES, **options)


def of_values(predicted, truth=TRUTH, method="p", **options):
    return report_for(predicted, truth, 0, method, **{"task": "regression"} | options)


def without_the_rare_class():
    logits = LOGITS.copy()
    logits[:, 0] = np.minimum(logits[:, 0], logits[:, 1:].max(1) - 0.1)
    return logits


def listed_rows(result):
    return [int(row[0]) for row in result.where[-1].rows[1:]]


def as_version_3(report):
    report.save("old")
    stored = json.loads(Path("old/report.json").read_text())
    del stored["calibrated_on_training_rows"], stored["calibrating_errors"]
    for part, names in (("paired", ["labels", "strata"]), ("online", ["blocks"])):
        for name in names if stored[part] else ():
            del stored[part][name]
    Path("old/report.json").write_text(json.dumps(stored | {"version": 3}))
    return Report.load("old")


@pytest.mark.parametrize("method", ["e", "tight_e", "p"])
def test_a_lost_class_fails_and_is_named_with_its_rows(method):
    new, old = of_logits(without_the_rare_class(), method), of_logits(LOGITS, method)
    result = check(new, old)
    accuracy = (LOGITS.argmax(1) == 0)[LABELS == 0].mean()
    assert result.headline == (
        f"Fails: the class '<Z>' is no longer predicted (accuracy {accuracy:.0%} to 0%, on "
        f"{(LABELS == 0).sum()} rows)."
    )
    assert result.where[0].rows[1][0] == "the class '<Z>'"
    assert set(LABELS[listed_rows(result)]) == {0}
    assert "no longer predicted" in check(new, as_version_3(old)).headline
    assert check(old, new)


@pytest.mark.parametrize("rows", [[7], [1, 2, 3, 500, 3000]])
def test_a_few_huge_errors_are_not_excused_as_noise(rows):
    blown_up = PREDICTED[:, 1] + 1e5 * np.isin(np.arange(ROWS), rows)
    new, old = (of_values(one, TRUTH[:, 1]) for one in (blown_up, PREDICTED[:, 1]))
    result = check(new, old)
    assert result.exit_code == 3
    assert result.headline.startswith("Cannot rule out a large regression: the mean absolute error")
    assert sorted(listed_rows(result)[: len(rows)]) == rows
    assert check(old, new)


def test_a_huge_error_is_seen_among_more_rows_than_the_sample_holds():
    truth = RNG.normal(size=100_000)
    old = of_values(np.zeros_like(truth), truth)
    for row in range(4):  # some calibrate, some are evaluated, and most are not in the sample
        assert check(of_values(1e7 * (np.arange(len(truth)) == row), truth), old).exit_code == 3


@pytest.mark.parametrize("row", range(4))
def test_a_huge_error_in_a_small_column_is_seen_whichever_half_it_is_in(row):
    blown_up = PREDICTED.copy()
    blown_up[row, 1] += 2000
    assert "column 1" in check(of_values(blown_up), of_values(PREDICTED)).headline


def test_a_small_stratum_is_compared_with_itself():
    predicted = PREDICTED[:, 1] + 0.4 * (SITES == "island") * RNG.normal(size=ROWS)
    new, old = (of_values(one, TRUTH[:, 1], strata=SITES) for one in (predicted, PREDICTED[:, 1]))
    result = check(new, old, rules=Rules(error_tolerance=None, set_size_tolerance=None))
    assert result.headline.startswith("Fails: the error of the stratum 'island' rose")
    assert set(SITES[listed_rows(result)]) == {"island"}
    assert "lacks each stratum's" in check(old, as_version_3(old)).markdown()


def test_a_stratum_that_is_too_small_by_chance_fails_no_unchanged_model():
    strata = np.arange(ROWS) < 18
    options = {"task": "regression", "strata": strata, "stratum_conditional": True}
    reports = [report_for(PREDICTED[:, 1], TRUTH[:, 1], seed, "p", **options) for seed in range(8)]
    assert {np.isinf(report.set_size) for report in reports} == {True, False}
    assert all(check(new, old) for new in reports for old in reports)


def test_larger_e_sets_fail_no_model_that_is_as_accurate_unless_the_user_says_so():
    new, old = of_logits(0.75 * LOGITS, "e"), of_logits(LOGITS, "e")
    result = check(new, old)
    assert result and "though the mean" in result.headline
    assert "a better model can worsen" in {v.check: v.reason for v in result.not_made}["set size"]
    assert check(new, old, rules=Rules(set_size_tolerance=0.05)).exit_code == 1
    assert "log loss" in check(of_logits(0.1 * LOGITS, "e"), old).headline


def test_the_interval_score_is_that_of_the_widened_quantiles():
    truth = TRUTH[:, 1]
    ends = PREDICTED[:, 1:] + RNG.uniform(0.05, 0.2, (ROWS, 1)) * [-1, 1]
    report = report_for(ends, truth, 0, "p", score="quantile")
    margin = np.quantile(np.maximum(ends[:, 0] - truth, truth - ends[:, 1]), 0.9)
    low, high = ends[:, 0] - margin, ends[:, 1] + margin
    literal = high - low + 20 * ((low - truth).clip(0) + (truth - high).clip(0))
    found = Differences(Evidence(report), Evidence(report)).of_interval_scores(1)[0]
    assert found == pytest.approx(literal.mean(), rel=1e-4)


def test_narrower_quantiles_pass_and_wider_ones_fail():
    truth = TRUTH[:, 1]
    tight = PREDICTED[:, 1:] + [-0.165, 0.165]
    loose = PREDICTED[:, 1:] + 0.1 * RNG.normal(size=(ROWS, 1)) + [-0.23, 0.23]
    new, old = (report_for(ends, truth, 0, "p", score="quantile") for ends in (tight, loose))
    assert check(new, old)
    assert "interval score" in [verdict.check for verdict in check(old, new).deciding]


def test_too_many_errors_among_the_accepted_fail():
    calibration = of_logits(LOGITS, max_error=0.02, calibration=True)
    options = {"given": calibration, "max_error": 0.02}
    assert check(of_logits(LOGITS, **options))
    is_moved = RNG.random((ROWS, 1)) < 0.04
    result = check(of_logits(np.where(is_moved, np.roll(LOGITS, 1, 1), LOGITS), **options))
    assert "acceptance error" in [verdict.check for verdict in result.deciding]


PREDS, TARGET = (part.numpy() for part in forecasts(3000))


def tracked(preds, target=TARGET, **options):
    return report_for(preds, target, 0, "online", task="regression", delay="horizon", **options)


def test_forecasts_are_compared_in_blocks_and_step_by_step():
    old = tracked(PREDS)
    assert check(old) and check(old, old).compared == "paired in 20 blocks of rows"
    first_step = PREDS + [1.0, 0, 0, 0] * RNG.normal(size=PREDS.shape)
    result = check(tracked(first_step), old, rules=Rules(error_tolerance=None))
    assert result.exit_code == 1 and result.where[0].rows[1][0] == "step 1"
    assert check(old, tracked(first_step))
    blown_up = tracked(PREDS + 1e5 * (np.arange(3000) == 2222)[:, None])
    assert not (result := check(blown_up, old)) and listed_rows(result)[0] == 2222


def test_a_slow_drift_in_luck_is_no_regression():
    """Two models are equally good, but each leads for a while. Row by row, that looks certain."""

    def model(seed):
        luck = np.random.default_rng(seed).normal(size=3000 // 30).repeat(30)
        return tracked(PREDS + luck[:, None])

    models = [model(seed) for seed in range(7)]
    assert sum(check(new, old).exit_code == 1 for new in models for old in models) <= 2


def test_one_bad_series_among_many_fails():
    series = np.arange(3000) // 300
    bad = PREDS + 3 * (series == 4)[:, None] * RNG.normal(size=PREDS.shape)
    result = check(tracked(bad, groups=series), tracked(PREDS, groups=series))
    assert result.exit_code == 1 and "the series that holds row 13" in str(result)


def test_forecasts_of_other_or_too_few_rows_are_undecided_and_unlike_reports_are_refused():
    old = tracked(PREDS)
    assert "different rows" in check(tracked(PREDS + 5, TARGET + 5), old).headline
    short = tracked(PREDS[:80], TARGET[:80])
    assert check(short, short).exit_code == 3
    with pytest.raises(InputError, match="Only one of the reports is on rows in time order"):
        check(of_values(PREDS, TARGET), old)
    with pytest.raises(InputError, match="min_class_coverage"):
        check(old, rules=Rules(min_class_coverage=0.5))
    assert check(old, rules=Rules(min_coverage=0.97)).exit_code == 1
    assert check(old, rules=Rules(max_set_size=1)).exit_code == 1


def test_a_released_online_baseline_is_compared_by_its_widths():
    old = as_version_3(tracked(PREDS))
    assert "version 3 does not hold" in str(result := check(tracked(PREDS), old)) and result
    assert "width" in check(tracked(PREDS + 2 * RNG.normal(size=PREDS.shape)), old).headline


def test_online_classifiers_are_checked_from_the_callback():
    def report(logits):
        rows = loader(torch.from_numpy(logits), torch.from_numpy(LABELS))
        return validate(OnlineCallback(), rows, Replay())

    old = report(LOGITS)
    assert check(old, old)
    assert "accuracy" in check(report(np.roll(LOGITS, 1, 1)), old).headline


def test_a_calibration_on_training_rows_fails():
    assert check(replace(of_logits(LOGITS), calibrated_on_training_rows=True)).exit_code == 1


WITHOUT_TORCH = """
import sys
for name in ("torch", "lightning", "torchmetrics", "safetensors", "fsspec", "tqdm"):
    sys.modules[name] = None
from lightning_econformal.cli import main
files = "--markdown v.md --junit v.xml --html v.html --rules rules.yaml"
print(main(f"check new --baseline old {files}".split()), main(["evaluate", "outputs.npz"]))
"""


def test_every_form_of_the_result_leads_with_the_cause_and_needs_no_torch():
    of_logits(without_the_rare_class()).save("new")
    of_logits(LOGITS).save("old")
    Path("rules.yaml").write_text("accuracy_tolerance: 0.05")
    ran = run_python("-c", WITHOUT_TORCH)
    assert ran.stdout.startswith("Fails: the class '<Z>'") and ran.stdout.endswith("1 2\n")
    assert "which is not installed" in ran.stderr
    for name in ("v.md", "v.html"):
        shown, _, folded = Path(name).read_text("utf-8").partition("<details>")
        assert "&lt;Z&gt;" in shown and "<Z>" not in shown + folded
        assert "calibration fit" in folded and "calibration fit" not in shown
    assert Path("v.html").read_text("utf-8").partition("<details>")[0].count("<img") == 1


@pytest.mark.parametrize("damage", [{"labels": "AAAA"}, {"strata": "?"}])
def test_a_damaged_sample_is_named(damage, capsys):
    report = of_logits(LOGITS)
    replace(report, paired=replace(report.paired, **damage)).save("new")
    assert main(["check", "new"]) == 2
    assert "is damaged: its per-example sample" in capsys.readouterr().err


def test_quantiles_on_other_rows_are_compared_unpaired():
    def report(rows, noise=0.0):
        centre = PREDICTED[rows, 1:] + noise * RNG.normal(size=(ROWS // 2, 1))
        return report_for(centre + np.array([-0.1, 0.1]), TRUTH[rows, 1], 0, "p", score="quantile")

    old, others = report(slice(ROWS // 2)), slice(ROWS // 2, None)
    assert check(report(others), old).exit_code != 1
    worse = check(report(others, noise=0.3), old)
    assert worse.exit_code == 1 and "interval score" in {one.check for one in worse.deciding}
    assert (
        Differences(Evidence(report(others)), Evidence(old)).of_interval_scores(1)[3] == "unpaired"
    )


def test_more_infinite_intervals_are_named_and_fail_a_limit_on_the_score():
    old = tracked(PREDS)
    new = replace(old, online=replace(old.online, full_rate=0.5))
    assert "the share of infinite intervals rose from 0.0% to 50.0%" in check(new, old).headline
    assert check(new, old, rules=Rules(score_tolerance=0.05)).exit_code == 1


@pytest.mark.parametrize(
    ("rule", "needs"),
    [
        ("max_alpha_tilde", "`max_size`"),
        ("min_accepted", "`max_error`"),
        ("min_stratum_coverage", "`strata`"),
    ],
)
def test_a_rule_that_a_report_cannot_answer_is_refused(rule, needs):
    with pytest.raises(InputError, match=f"`{rule}` needs a report .*{needs}"):
        check(of_values(PREDICTED), rules=Rules(**{rule: 0.5}))


def test_the_page_of_a_forecast_check_shows_both_models_over_time():
    tracked(PREDS + RNG.normal(size=PREDS.shape)).save("new")
    tracked(PREDS).save("old")
    assert main(["check", "new", "--baseline", "old", "--html", "check.html"]) == 1
    shown = Path("check.html").read_text("utf-8").partition("<details>")[0]
    assert "in each block of rows" in shown and shown.count("<img") == 1


def test_the_page_of_a_regression_check_shows_the_sizes_against_alpha():
    for name, noise in (("old", 0), ("new", 30)):
        np.savez(name, preds=PREDICTED * (1 + noise * (LABELS == 0)[:, None]), target=TRUTH)
        assert main(["evaluate", f"{name}.npz", "--task", "regression", "--out", name]) == 0
    assert main(["check", "new", "--baseline", "old", "--html", "check.html"]) == 1
    shown = Path("check.html").read_text("utf-8").partition("<details>")[0]
    assert "at each level α" in shown and shown.count("<img") == 2


def with_a_damaged_class(points):
    """Class 1 loses this much accuracy. Its probability stays, so that no other check sees it."""
    logits, own = LOGITS.copy(), np.flatnonzero((LOGITS.argmax(1) == LABELS) & (LABELS == 1))[:400]
    rows = own[: round(points * (LABELS == 1).sum())]
    logits[rows, 2] = logits[rows, 1] + 0.01
    return of_logits(logits)


ONLY_CLASSES = {
    "accuracy_tolerance": None,
    "score_tolerance": None,
    "set_size_tolerance": None,
    "alpha_tilde_tolerance": None,
}


@pytest.mark.parametrize(
    ("points", "tolerance", "code", "is_named"),
    [
        (0.06, {}, 0, False),
        (0.15, {}, 0, True),
        (0.27, {}, 3, True),
        (0.36, {}, 1, True),
        (0.36, {"class_accuracy_tolerance": 0.4}, 0, True),
        (0.15, {"class_accuracy_tolerance": 0.02}, 1, True),
    ],
)
def test_a_partly_damaged_class_is_named_and_past_25_points_stopped(
    points, tolerance, code, is_named
):
    rules = Rules(**ONLY_CLASSES, **tolerance)
    result = check(with_a_damaged_class(points), of_logits(LOGITS), rules=rules)
    assert (result.exit_code, "the class 'a'" in result.headline) == (code, is_named)
