import itertools
import math
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import torch
from scipy.stats import betabinom, sem

from benchmarks.gate_rates import noisy, report_for
from lightning_econformal import InputError, check
from lightning_econformal.cli import main
from lightning_econformal.gate import Rules
from lightning_econformal.gate._differences import Differences
from lightning_econformal.report._evidence import Evidence
from lightning_econformal.report._statistics import coverage_p_value
from tests.conftest import ROOT
from tests.helpers import run_python, synthetic

LOGITS, LABELS = (values.numpy() for values in synthetic(12_000, 10, sharpness=3))
NAME = "<script>a|b $x$ `c` \x00]]>"


def report(logits=LOGITS, labels=LABELS, seed=0, method="p", **options):
    return report_for(logits, labels, seed, method, class_names=[NAME, *"123456789"], **options)


@pytest.fixture(scope="module")
def baseline():
    return report()


def failed(result):
    return [verdict.check for verdict in result.verdicts if verdict.status == "FAIL"]


def with_method(report, **changes):
    return replace(report, methods=[replace(report.methods[0], **changes)])


@pytest.mark.parametrize(
    ("rows", "n", "target"),
    [(50, 19, 0.9), (1000, 99, 0.7), (20_000, 500, 0.95), (300, 10**6, 0.9)],
)
def test_the_coverage_test_is_the_beta_binomial(rows, n, target):
    rank = math.ceil(round(target * (n + 1), 6))
    for covered in (0, int(rows * (target - 0.05)), int(rows * target), rows):
        expected = betabinom.cdf(covered, rows, rank, n + 1 - rank)
        assert coverage_p_value(covered, rows, n, target) == pytest.approx(
            expected, rel=1e-6, abs=1e-14
        )


def test_a_small_calibration_set_raises_no_more_false_alarms():
    """A binomial test on the evaluation rows alone would fail a third of these."""
    rng = np.random.default_rng(0)
    coverages = np.sort(rng.random((2000, 99)))[:, 89]
    alarms = [coverage_p_value(rng.binomial(5000, c), 5000, 99, 0.9) <= 0.05 for c in coverages]
    assert 0.03 < np.mean(alarms) < 0.065


@pytest.mark.parametrize("method", ["e", "p"])
def test_standard_errors_match_the_spread_over_fresh_data(method):
    reports = [
        report_for(
            *(values.numpy() for values in synthetic(3000, 10, seed, 3)),
            seed,
            method,
            calibration_fraction=0.2,
        )
        for seed in range(60)
    ]
    for value, error in [
        (lambda r: r.set_size, lambda r: r.set_size_error),
        (lambda r: r.mean_e_value, lambda r: r.mean_e_value_error),
        (lambda r: r.alpha_tilde, lambda r: r.fixed_size.alpha_tilde_error),
    ]:
        assert (
            0.75 < np.std([value(r) for r in reports]) / np.mean([error(r) for r in reports]) < 1.3
        )


def test_the_same_model_passes_and_a_worse_one_fails(baseline):
    same = check(report(seed=1), baseline)
    assert same and same.exit_code == 0
    assert len(same.verdicts) == 7
    worse = check(report(noisy(LOGITS, 1, seed=1), seed=1), baseline)
    assert not worse and worse.exit_code == 1
    assert {"set size", "alpha~"} <= set(failed(worse))
    assert check(baseline, report(noisy(LOGITS, 1, seed=1), seed=1))


def test_an_earlier_calibration_that_no_longer_fits():
    calibration = report_for(LOGITS, LABELS, 0, "p", calibration=True)
    logits, labels = (values.numpy() for values in synthetic(6000, 10, 1, 3))
    assert check(report(logits, labels, given=calibration))
    assert failed(check(report(noisy(logits, 1, seed=0), labels, given=calibration))) == [
        "coverage",
        "calibration fit",
    ]


def test_one_class_that_collapses(baseline):
    logits = LOGITS.copy()
    logits[LABELS == 0, 0] -= 2
    result = check(report(logits, seed=1), baseline, rules=Rules(min_class_coverage=0.8))
    assert {"worst class", "class coverage limit"} <= set(failed(result))
    cases = ElementTree.fromstring(result.junit()).findall("testsuite/testcase")
    assert [case.get("name") for case in cases if case.find("failure") is not None] == failed(
        result
    )
    assert r"class <script>a|b $x$ `c` \x00]]> has" in cases[-1].find("failure").get("message")
    assert r"&lt;script&gt;a\|b \$x\$ \`c\`" in result.markdown()


@pytest.mark.parametrize(
    ("rule", "loose", "tight"),
    [
        ("min_coverage", 0.9, 0.94),
        ("max_set_size", 3, 1.5),
        ("max_alpha_tilde", 0.1, 0.02),
        ("min_class_coverage", 0.88, 0.96),
    ],
)
def test_absolute_limits(baseline, rule, loose, tight):
    assert check(baseline, rules=Rules(**{rule: loose}))
    assert len(failed(check(baseline, rules=Rules(**{rule: tight})))) == 1


NEEDS_THIS_DRAW = pytest.mark.skipif(
    torch.__version__ < "2.14", reason="torch 2.6 draws other rows, which cover enough to pass"
)


@pytest.mark.parametrize("rows", [10, 50, 100, pytest.param(200, marks=NEEDS_THIS_DRAW)])
def test_too_little_data_is_no_pass(baseline, rows):
    small = report(LOGITS[:rows], LABELS[:rows])
    rules = Rules(strict=rows > 100)
    assert check(small, rules=rules).exit_code == 3
    assert check(baseline, small, rules=rules).exit_code == 3


def test_nan_never_passes(baseline):
    broken = [
        report(LOGITS * math.nan),
        with_method(baseline, coverage=math.nan),
        with_method(baseline, set_size=math.nan),
        with_method(baseline, set_size=math.inf),
        replace(baseline, mean_e_value=math.nan),
        replace(baseline, set_size_error=math.nan),
        replace(baseline, fixed_size=replace(baseline.fixed_size, alpha_tilde=math.nan)),
    ]
    assert [check(one, baseline).exit_code for one in broken] == [1] * len(broken)
    assert not check(baseline, with_method(baseline, set_size=math.inf))
    with pytest.raises(InputError, match="baseline holds NaN"):
        check(baseline, broken[0])


@pytest.mark.parametrize("options", [{"alpha": 0.2}, {"score": "lac"}, {"max_size": 2}])
def test_reports_made_differently_are_bad_input(baseline, options):
    with pytest.raises(InputError, match=f"different {next(iter(options))}"):
        check(report(**options), baseline)


CLEAN = "# é\nset_size_tolerance: 0.01\nfit_tolerance: off\n"


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace("\n", "\r\n").encode(),
        *(
            CLEAN.encode(encoding)
            for encoding in ("utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
        ),
        CLEAN.replace("0.01", "1e-2").encode(),
        CLEAN.replace("0.01", "'0.01'").replace("off", "null").encode(),
        CLEAN.replace(": ", ":\t").replace("set_size_tolerance", "Set-Size-Tolerance").encode(),
    ],
)
def test_a_rules_file_reads_the_same_however_it_was_saved(content):
    Path("rules.yaml").write_bytes(content)
    assert Rules.load("rules.yaml") == Rules(set_size_tolerance=0.01, fit_tolerance=None)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("\nmax_setsize: 3", "line 2: Unknown rule 'max_setsize'. The nearest is `max_set_size`"),
        ("min_coverage: 90", r"in \[0, 1\)"),
        ("min_coverage: 0,9", "a number such as"),
        ("min_coverage:", "a number such as"),
        ("min_coverage: nan", "min_coverage"),
        ("min_coverage: [0.9]", "a sequence"),
        ("false_alarm_rate: off", "false_alarm_rate"),
        ("min_coverage: 0.9\nmin_coverage: 0.8", "given twice"),
        ("- 1", "rule: number"),
        ("", "rule: number"),
        ("a: [", "not valid YAML"),
        ("#" * 100_000, "past the limit"),
    ],
    ids=lambda text: text[:30],
)
def test_a_bad_rules_file_is_named(text, message):
    Path("rules.yaml").write_text(text)
    with pytest.raises(InputError, match=message):
        Rules.load("rules.yaml")


def test_the_example_rules_are_the_defaults():
    assert Rules.load(ROOT / "configs" / "gate.yaml") == Rules()


def test_the_command_its_exit_codes_and_its_files(baseline, capsys):
    baseline.save("base")
    report(LOGITS[:50], LABELS[:50]).save("small")
    Path("rules.yaml").write_text("max_set_size: 1")
    assert (
        main(
            [
                "check",
                "base",
                "--baseline",
                "base",
                "--junit",
                "out/j.xml",
                "--markdown",
                "out/m.md",
            ]
        )
        == 0
    )
    assert "PASSED" in capsys.readouterr().out
    assert ElementTree.parse("out/j.xml").find("testsuite").get("tests") == "7"
    assert "| worst class | pass |" in Path("out/m.md").read_text()
    assert main(["check", "base", "--rules", "rules.yaml"]) == 1
    assert main(["check", "base", "--rules", "rules.yaml", "--max-set-size", "off"]) == 0
    assert main(["check", "small"]) == 3
    for arguments, message in [
        (["nowhere"], "no file"),
        (["base", "--max-setsize", "3"], "The nearest is --max-set-size"),
        (["base", "--coverage-tolerance", "off", "--fit-tolerance", "off"], "every check off"),
    ]:
        assert main(["check", *arguments]) == 2
        assert message in capsys.readouterr().err
    started = run_python("-X", "importtime", "-m", "lightning_econformal", "check", "base")
    assert started.returncode == 0
    assert not {"torch", "matplotlib", "scipy.stats"} & {
        line.split("|")[-1].strip() for line in started.stderr.splitlines()
    }


@pytest.mark.parametrize("method", ["e", "rank_e", "p"])
def test_false_alarms_and_power_on_femnist(femnist, method):
    rows = torch.randperm(len(femnist["labels"]))[:20_000].numpy()
    logits, labels = femnist["logits"][rows], femnist["labels"][rows]
    baseline = report_for(logits, labels, 0, method)
    same = [
        check(report_for(logits, labels, seed, method), baseline).exit_code for seed in range(1, 11)
    ]
    worse = [
        check(report_for(noisy(logits, 1, seed), labels, seed, method), baseline).exit_code
        for seed in range(1, 11)
    ]
    assert same.count(0) >= 9
    assert worse.count(1) >= 9


def statuses(result):
    return {verdict.check: verdict.status for verdict in (*result.verdicts, *result.not_made)}


def test_full_sets_hide_no_worse_model_and_decide_nothing():
    old, same, worse = (
        report(noisy(LOGITS, sd, 0), seed=seed, method="e", score="lac", max_size=None)
        for seed, sd in ((0, 0), (1, 0), (1, 2))
    )
    assert old.set_size == worse.set_size == 10
    assert {"accuracy", "mean score", "classical set size"} <= set(failed(check(worse, old)))
    assert check(same, old) and statuses(check(same, old))["set size"] == "not made"
    assert statuses(check(same, old, rules=Rules(strict=True)))["set size"] == "too little data"
    assert check(same, old, rules=Rules(set_size_tolerance=None, worst_class_tolerance=None))


def test_the_same_rows_are_compared_in_pairs_and_others_are_not(baseline):
    slightly = noisy(LOGITS, 0.45, 0)
    assert "accuracy" in failed(paired := check(report(slightly, seed=1), baseline))
    assert "paired on 12,000" in str(paired)
    shuffled = check(report(slightly[::-1].copy(), LABELS[::-1].copy(), seed=1), baseline)
    assert "unpaired" in str(shuffled) and "accuracy" not in failed(shuffled)


def test_a_change_in_the_classes_shares_is_no_regression():
    logits = np.where((LABELS < 5)[:, None], noisy(LOGITS, 3, 0), LOGITS)
    easy, hard = (
        np.flatnonzero((np.arange(12_000) % 4 == 0) | side) for side in (LABELS >= 5, LABELS < 5)
    )
    old = report(logits[easy], LABELS[easy])
    result = check(report(logits[hard], LABELS[hard]), old)
    assert result.exit_code == 0 and "at equal shares of the classes" in str(result)
    assert "shares differ from the baseline's" in result.not_made[0].reason
    assert "accuracy" in failed(check(report(noisy(logits, 2, 1)[hard], LABELS[hard]), old))


@pytest.mark.parametrize("unit", ["example", "position"])
def test_positions_that_say_the_same_raise_no_false_alarms(unit):
    def pixels(seed):
        logits, labels = (values.numpy() for values in synthetic(400, 10, seed, 3))
        return report(
            logits[..., None].repeat(30, 2), labels[:, None].repeat(30, 1), seed, unit=unit
        )

    reports = [pixels(seed) for seed in range(21)]
    assert sum(check(new, old).exit_code == 1 for new, old in itertools.pairwise(reports)) <= 4


def test_a_floor_is_held_against_a_class_of_few_rows():
    def with_rare_class(rows):
        kept = np.r_[np.flatnonzero(LABELS < 9), np.flatnonzero(LABELS == 9)[:rows]]
        logits = LOGITS[kept] - 50 * (np.arange(10) == 9)
        return check(report(logits, LABELS[kept]), rules=Rules(min_class_coverage=0.8))

    assert [statuses(with_rare_class(rows))["class coverage limit"] for rows in (0, 16)] == [
        "too little data",
        "FAIL",
    ]


def test_checks_that_cannot_be_made_are_named_and_decide_nothing(baseline):
    result = check(
        baseline, replace(baseline, quality=None, precision=None, paired=None, unit=None)
    )
    assert result and [verdict.check for verdict in result.not_made] == ["accuracy", "mean score"]
    suite = ElementTree.fromstring(result.junit()).find("testsuite")
    assert (suite.get("skipped"), suite.get("time")) == (
        "2",
        "0",
    ) and "version 1" in result.markdown()


def test_a_regression_model_is_held_to_its_error():
    values = LOGITS[:, 0] + LOGITS[:, 1]
    old, new = (
        report_for(noisy(LOGITS[:, 0], sd, 0), values, 0, "p", task="regression") for sd in (0, 1.5)
    )
    assert check(old, old) and "error" in failed(check(new, old))


def test_the_page_shows_both_reports_and_keeps_names_as_text(baseline):
    baseline.save("base")
    assert main(["check", "base", "--baseline", "base", "--html", "both.html"]) == 0
    page = Path("both.html").read_text("utf-8")
    assert page.count("Guaranteed: if") == 2 and "PASSED" in page and "<script" not in page


def test_the_errors_of_a_difference_are_those_of_the_textbook(baseline):
    worse = LOGITS + np.random.default_rng(0).normal(size=LOGITS.shape).astype(np.float32)
    new, old = (logits.argmax(1) == LABELS for logits in (worse, LOGITS))
    paired = Differences(Evidence(report(worse)), Evidence(baseline)).of("fit", 1.02)
    assert paired[:3] == pytest.approx([new.mean(), old.mean(), sem(new - 1.02 * old)])

    sides = replace(report(worse), paired=None), baseline
    now, then, error, test = Differences(*map(Evidence, sides)).of("fit", 1.02)
    errors = [
        math.sqrt(accuracy * (1 - accuracy) / (side.evaluation_rows - 1))
        for accuracy, side in zip((now, then), sides, strict=True)
    ]
    assert (error, test) == (pytest.approx(math.hypot(errors[0], 1.02 * errors[1])), "unpaired")
