"""Choose the checks that the rules ask for, and share the false-alarm rate between them."""

import math
from dataclasses import replace
from functools import partial

from lightning_econformal._core.errors import InputError
from lightning_econformal._core.methods import method_named
from lightning_econformal._storage.files import PathLike
from lightning_econformal.gate import _by_blocks, _verdicts, _wording
from lightning_econformal.gate._baseline import check_comparable, checks_of
from lightning_econformal.gate._by_blocks import OnlineComparison
from lightning_econformal.gate._by_rows import ModelComparison
from lightning_econformal.gate._result import FAIL, NOT_MADE, PASS, UNSURE, GateResult
from lightning_econformal.gate._rules import Rules
from lightning_econformal.gate._verdicts import (
    Check,
    Figures,
    Finding,
    at_most,
    described,
)
from lightning_econformal.gate._where import where_it_got_worse
from lightning_econformal.report._evidence import Estimate, Evidence
from lightning_econformal.report._model import Report
from lightning_econformal.report._packing import unpack_sample
from lightning_econformal.report._text.task_words import words_of

_FIT_RESOLUTION = 0.5
# Each of these would show a much worse model. The plainest comes first.
_OF_A_BASELINE = (
    "accuracy",
    "interval score",
    "error",
    "classical set size",
    "set size",
    "mean score",
)
# The checks that are made by default, and the rule behind each.
_TOLERANCES = {
    "coverage": "coverage_tolerance",
    "calibration fit": "fit_tolerance",
    "accuracy": "accuracy_tolerance",
    "error": "error_tolerance",
    "mean score": "score_tolerance",
    "interval score": "score_tolerance",
    "acceptance error": "accepted_error_tolerance",
    "set size": "set_size_tolerance",
    "classical set size": "classical_size_tolerance",
    "accepted": "accepted_tolerance",
    "alpha~": "alpha_tilde_tolerance",
    "worst class": "worst_class_tolerance",
    "worst column": "worst_class_tolerance",
    "worst stratum": "worst_stratum_tolerance",
}
_INDIRECT = "but a better model can worsen this figure, and the model itself seems no worse"
_BY_CELL = "an example has several thresholds here, so nothing is promised of the overall figure"


def check(
    report: PathLike | Report,
    baseline: PathLike | Report | None = None,
    *,
    rules: PathLike | Rules | None = None,
) -> GateResult:
    """Decide whether a model may be released, as `econformal check` does.

    The result is true if every check passed, and it prints as the verdict and its cause.

    Args:
        report: a report, or its folder.
        baseline: the report of the release to compare with, or its folder.
        rules: `gate.Rules`, or a YAML file of them.

    Raises:
        InputError: if a report cannot be read, or the two were made with different settings.

    Examples:
        >>> import numpy as np
        >>> from lightning_econformal.cli import main
        >>> np.savez("outputs.npz", logits=[[3.0, 0.0]] * 2000, labels=[0] * 2000)
        >>> _ = main(["evaluate", "outputs.npz", "--out", "report"])  # doctest: +ELLIPSIS
        Conformal report...
        >>> check("report", rules=Rules(max_set_size=2)).exit_code
        0
    """
    if not isinstance(rules, Rules):
        rules = Rules() if rules is None else Rules.load(rules)
    report = _read(report)
    baseline = None if baseline is None else _read(baseline)
    if (finding := _before_any_test(report, baseline)) is not None:
        return _result(finding, rules)
    comparison: ModelComparison | OnlineComparison | None = None
    if report.online is not None:
        checks = _by_blocks.own_checks(report, rules)
        if baseline is not None:
            comparison = OnlineComparison(report, baseline)
            checks |= comparison.checks(rules)
    else:
        checks = _own_checks(Evidence(report), rules)
        if baseline is not None:
            comparison = ModelComparison(Evidence(report), Evidence(baseline))
            checks |= checks_of(comparison, rules)
    level = rules.false_alarm_rate / max(len(checks), 1)  # Bonferroni
    findings = {name: run(level) for name, run in checks.items()}
    if comparison is not None and not comparison.seems_worse:
        findings = {
            name: _unless_indirect(name, one, report, rules) for name, one in findings.items()
        }
    telling = _OF_A_BASELINE if baseline is not None else ("coverage", "calibration fit")
    passed = [name for name in telling if name in findings and findings[name][0] == PASS]
    # Among fewer examples, a model that gets many more of them wrong may show no difference.
    fewest = report.evaluation_rows
    if baseline is not None:
        fewest = min(_examples_in(report), _examples_in(baseline))
    unseen_share = -math.log(level) / max(fewest, 1)
    if unseen_share > _verdicts.COVERAGE_RESOLUTION:
        passed = []
    for name, one in findings.items():
        may_be_left_out = passed and not rules.strict and not _is_users_own(name, rules)
        if one[0] == UNSURE and one.cause != _verdicts.FAR_PAST and may_be_left_out:
            findings[name] = one.changed(status=NOT_MADE)
    missed = (
        _could_have_missed(passed[0], findings[passed[0]], rules, unseen_share) if passed else ""
    )
    return replace(_result(findings, rules, comparison, missed), caveat=_caveat(report, baseline))


def _caveat(report: Report, baseline: Report | None) -> str:
    """Return what a verdict does not show: that a guarantee is approximate, or a baseline void."""
    sentences = [report.claim.for_method(report.setup.method).caveat]
    if baseline is not None and baseline.claim.is_void:
        sentences.append(f"The baseline's figures may mislead, as {baseline.claim.cause}.")
    return " ".join(filter(None, sentences))


def _before_any_test(report: Report, baseline: Report | None) -> dict[str, Finding] | None:
    """Return what decides the check at once, if anything does. Unlike reports raise."""
    if report.failure is not None:
        first_line = report.failure.partition("\n")[0]
        return {"outputs": Finding(FAIL, f"the validation could not be evaluated: {first_line}")}
    if baseline is not None:
        check_comparable(report, baseline)
    if report.diverged:
        return {"outputs": Finding(FAIL, "the model's outputs held NaN or infinity")}
    if report.claim.is_void:
        return {"rows": Finding(FAIL, report.claim.cause)}
    if not report.evaluation_rows:
        return {"rows": Finding(UNSURE, "the report has no evaluation rows")}
    return None


def _unless_indirect(name: str, finding: Finding, report: Report, rules: Rules) -> Finding:
    """Leave out a failure that a better model can have too, as the model itself is no worse.

    It stands if the user set the check's limit, or if the figure is far past that limit.
    """
    is_adaptive, by_interval_score = report.score_facts.is_adaptive, report.score_facts.is_of_ends
    is_indirect = {
        "mean score": True,
        "alpha~": True,
        "set size": not method_named(report.setup.method).is_classical or is_adaptive,
        "classical set size": is_adaptive,
        "error": by_interval_score,
        "interval score": not by_interval_score,
    }
    is_far = finding.figures is not None and finding.figures.is_far
    if finding.cause != _verdicts.BEYOND_CHANCE or not is_indirect.get(name) or is_far:
        return finding
    if _is_users_own(name, rules):
        return finding
    return finding.changed(status=NOT_MADE, reason=f"{finding[1]}, {_INDIRECT}")


def _result(
    findings: dict[str, Finding],
    rules: Rules,
    comparison: ModelComparison | OnlineComparison | None = None,
    could_have_missed: str = "",
) -> GateResult:
    found = [_wording.as_verdict(name, finding) for name, finding in findings.items()]
    made = [verdict for verdict in found if verdict.status != NOT_MADE]
    if not made:
        raise InputError("The rules switch every check off that these reports allow.")
    deciding = {name: one for name, one in findings.items() if one[0] in (FAIL, UNSURE)}
    damage = comparison.most_damaged_class if comparison else None
    return GateResult(
        made,
        rules.false_alarm_rate,
        [verdict for verdict in found if verdict.status == NOT_MADE],
        could_have_missed,
        headline=_wording.headline(findings, deciding, damage),
        where=where_it_got_worse(comparison, deciding) if comparison and deciding else [],
        compared=comparison.method if comparison else "",
    )


def _examples_in(report: Report) -> int:
    """Return how many examples a report has figures of, at least."""
    sampled = 0 if report.paired is None else len(unpack_sample(report.paired)[0])
    return max(report.evaluation_rows, sampled)


def _is_users_own(check: str, rules: Rules) -> bool:
    """Return whether the user set this check's limit. Such a check is never left out."""
    rule = _TOLERANCES.get(check)
    return rule is None or getattr(rules, rule) != getattr(Rules, rule)


def _could_have_missed(check: str, finding: Finding, rules: Rules, unseen_share: float) -> str:
    """Return, in words, the largest regression that the data of a passed check still allows."""
    if finding.hidden is None:
        return ""
    if check == "accuracy":
        points = 100 * max(finding.hidden + (rules.accuracy_tolerance or 0), unseen_share)
        return f"a loss of up to {points:.2g} points of accuracy"
    if finding.hidden <= 0:
        return ""
    return f"the {check} being up to {finding.hidden:.2g} past its limit"


def _read(report: PathLike | Report) -> Report:
    return report if isinstance(report, Report) else Report.load(report)


def _coverage_check(evidence: Evidence, floor: float) -> Check:
    """Test just what is promised: the overall coverage, or else that of each class or stratum."""
    report = evidence.report
    if report.claim.holds_overall:
        return partial(_verdicts.coverage, evidence, floor)
    spans_strata = report.stratum_conditional and report.unit == "group"
    if evidence.classes is not None and not spans_strata:
        return partial(_verdicts.each_part, words_of(report).column, evidence.classes, floor)
    if evidence.strata is not None and not report.setup.class_conditional:
        return partial(_verdicts.each_part, "stratum", evidence.strata, floor)
    return _verdicts.always(NOT_MADE, _BY_CELL)


def _own_checks(evidence: Evidence, rules: Rules) -> dict[str, Check]:
    report = evidence.report
    exact: dict[str, Check] = {}
    checks: dict[str, Check] = {}
    if rules.coverage_tolerance is not None:
        exact["coverage"] = _coverage_check(evidence, report.guarantee - rules.coverage_tolerance)
    if rules.min_coverage is not None:
        exact["coverage limit"] = partial(_verdicts.coverage, evidence, rules.min_coverage)
    if rules.fit_tolerance is not None and not report.claim.holds_overall:
        exact["calibration fit"] = _verdicts.always(NOT_MADE, _BY_CELL)
    elif rules.fit_tolerance is not None:
        fit = evidence.measure(report.mean_e_value, report.mean_e_value_error)
        ceiling = Estimate(1 + rules.fit_tolerance)
        checks["calibration fit"] = described(
            partial(at_most, fit, ceiling, " (mean e-value)", _FIT_RESOLUTION),
            Figures("the mean e-value", fit.value, ceiling.value),
        )
    if rules.accepted_error_tolerance is not None and report.accepted is not None:
        tolerance = rules.accepted_error_tolerance
        checks["acceptance error"] = partial(_verdicts.accepted_error, report, tolerance)
    if (size := rules.max_set_size) is not None:
        resolution = _verdicts.SIZE_RESOLUTION * size
        checks["set size limit"] = described(
            partial(at_most, evidence.size, Estimate(size), "", resolution),
            Figures(f"the mean {words_of(report).size}", report.set_size, size),
        )
    if rules.max_alpha_tilde is not None:
        if report.fixed_size is None:
            raise InputError("`max_alpha_tilde` needs a report that was made with a `max_size`.")
        limit = Estimate(rules.max_alpha_tilde)
        resolution = _verdicts.ALPHA_TILDE_RESOLUTION
        checks["alpha~ limit"] = described(
            partial(at_most, evidence.alpha_tilde, limit, "", resolution),
            Figures("the mean alpha~", report.alpha_tilde, limit.value),
        )
    if (floor := rules.min_accepted) is not None:
        if (accepted := report.accepted) is None:
            raise InputError("`min_accepted` needs a report that was made with `max_error`.")
        # The floor is for this very calibration, so only the evaluated rows are left to chance.
        error = math.sqrt(floor * (1 - floor) / report.evaluation_rows)
        share = Estimate(accepted.share, error)
        checks["accepted limit"] = described(
            partial(_verdicts.share_at_least, share, Estimate(floor), ""),
            Figures("the share accepted", accepted.share, floor, is_share=True, is_floor=True),
        )
    if (floor := rules.min_class_coverage) is not None:
        if evidence.classes is None:
            raise InputError("`min_class_coverage` needs a report on classification.")
        noun = "class" if report.setup.num_classes else "column"
        checks["class coverage limit"] = partial(
            _verdicts.part_floor, noun, evidence.classes, floor
        )
    if (floor := rules.min_stratum_coverage) is not None:
        if evidence.strata is None:
            raise InputError("`min_stratum_coverage` needs a report that was made with `strata`.")
        checks["stratum coverage limit"] = partial(
            _verdicts.part_floor, "stratum", evidence.strata, floor
        )
    return exact | _verdicts.unless(_verdicts.too_thin(report, "the report"), checks)
