"""The gate's verdicts, as text, Markdown or JUnit XML."""

import re
from dataclasses import dataclass, field
from typing import NamedTuple
from xml.etree import ElementTree

from lightning_econformal.report._text.table import align
from lightning_econformal.report._text.wording import printable

PASS = "pass"
FAIL = "FAIL"
UNSURE = "too little data"
NOT_MADE = "not made"
_OUTCOMES = {0: "PASSED", 1: "FAILED", 3: "TOO LITTLE DATA TO TELL"}
_JUNIT_TAGS = {FAIL: "failure", UNSURE: "error", NOT_MADE: "skipped"}
_MARKDOWN_SYNTAX = re.compile(r"([\\`*_\[\]|~$#!@:])")
_ENTITIES = str.maketrans({"&": "&amp;", "<": "&lt;", ">": "&gt;"})


@dataclass(frozen=True)
class Verdict:
    """One check's verdict. `status` is "pass", "FAIL", "too little data" or "not made".

    The fields after `reason` are the cells of its line in the table, and may be empty.

    Examples:
        >>> Verdict("coverage", "pass", "90.2% against a floor of 90%").status
        'pass'
    """

    check: str
    status: str
    reason: str
    subject: str = field(default="", compare=False)
    baseline: str = field(default="", compare=False)
    candidate: str = field(default="", compare=False)
    change: str = field(default="", compare=False)
    limit: str = field(default="", compare=False)


class Table(NamedTuple):
    """Rows of cells under a title. The first row is the header."""

    title: str
    rows: list[list[str]]


@dataclass(frozen=True, repr=False)
class GateResult:
    """The result of `check`. It is true if every check passed, so `assert check(...)` works.

    Attributes:
        verdicts: a `Verdict` for each check that was made.
        not_made: the default checks that decided nothing, each with its reason.
        could_have_missed: in words, the largest regression that a pass still allows.
        headline: the verdict and its cause, in one sentence.
        where: if it did not pass, the parts that lost most and the rows to look at.
        compared: how the two models were compared, such as "paired on 5,000 examples".
        caveat: why the report's guarantee is only approximate, or "" if it is exact.

    Examples:
        >>> GateResult([Verdict("coverage", "FAIL", "82% against a floor of 90%")], 0.05).exit_code
        1
    """

    verdicts: list[Verdict]
    false_alarm_rate: float
    not_made: list[Verdict] = field(default_factory=list)
    could_have_missed: str = ""
    headline: str = ""
    where: list[Table] = field(default_factory=list)
    compared: str = ""
    caveat: str = ""

    @property
    def exit_code(self) -> int:
        """0 for a pass, 1 for a regression, 3 for too little data."""
        statuses = {verdict.status for verdict in self.verdicts}
        return 1 if FAIL in statuses else 3 if UNSURE in statuses else 0

    @property
    def passed(self) -> bool:
        """Whether every check passed."""
        return self.exit_code == 0

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        blocks = [printable(self.headline), self.caveat]
        if self.deciding:
            blocks.append(align(figure_rows(self.deciding), "  "))
        blocks += [f"{title}:\n{align(rows, '  ')}" for title, rows in self.tables()]
        lines = [f"{one.check}: {one.reason}." for one in self.deciding if not one.candidate]
        if passed := [verdict.check for verdict in self.verdicts if verdict.status == PASS]:
            lines.append(f"Passed: {', '.join(passed)}.")
        lines += [f"Not made ({one.check}): {one.reason}." for one in self.not_made]
        blocks += ["\n".join(map(printable, lines)), self.footer()]
        return "\n\n".join(filter(None, blocks))

    @property
    def deciding(self) -> list[Verdict]:
        """The checks that did not pass, with the failures first."""
        return [one for status in (FAIL, UNSURE) for one in self.verdicts if one.status == status]

    @property
    def folded(self) -> list[Verdict]:
        """The checks that passed, and then those that were not made."""
        return [*(one for one in self.verdicts if one.status == PASS), *self.not_made]

    def tables(self) -> list[Table]:
        """Return `where`, without control characters."""
        return [
            Table(title, [list(map(printable, row)) for row in rows]) for title, rows in self.where
        ]

    def fold_title(self) -> str:
        passed = sum(verdict.status == PASS for verdict in self.verdicts)
        not_made = f", {len(self.not_made)} not made" if self.not_made else ""
        return f"Every check and its reason ({passed} passed{not_made})"

    def footer(self) -> str:
        compared = f" The comparison was {self.compared}." if self.compared else ""
        return f"{self.summary()}{compared}"

    def markdown(self) -> str:
        """Return the result for a pull request. Checks that decided nothing are folded away."""
        blocks = [f"### {_escape(printable(self.headline or self.summary()))}"]
        if self.caveat:
            blocks.append(_escape(self.caveat))
        if self.deciding:
            blocks.append(_markdown_table(figure_rows(self.deciding)))
        for title, rows in self.tables():
            blocks += [f"**{title}**", _markdown_table(rows)]
        every = figure_rows([*self.deciding, *self.folded], with_reasons=True)
        blocks += [f"<details><summary>{self.fold_title()}</summary>", _markdown_table(every)]
        return "\n\n".join([*blocks, "</details>", _escape(self.footer())]) + "\n"

    def junit(self) -> str:
        """Return the result as JUnit XML. A check with too little data is an error, not a skip."""
        statuses = [verdict.status for verdict in self.verdicts]
        counts = {
            "tests": len(statuses) + len(self.not_made),
            "skipped": len(self.not_made),
            "time": 0,
            "failures": statuses.count(FAIL),
            "errors": statuses.count(UNSURE),
        }
        root = ElementTree.Element("testsuites")
        attributes = {"name": "econformal", **{key: str(count) for key, count in counts.items()}}
        suite = ElementTree.SubElement(root, "testsuite", attributes)
        for name, status, reason in self.rows()[1:]:
            case = ElementTree.SubElement(
                suite, "testcase", classname="econformal", name=name, time="0"
            )
            if status != PASS:
                ElementTree.SubElement(case, _JUNIT_TAGS[status], message=reason)
            ElementTree.SubElement(case, "system-out").text = reason
        if self.caveat:
            ElementTree.SubElement(suite, "system-out").text = self.caveat
        ElementTree.indent(root)
        return f'<?xml version="1.0" encoding="UTF-8"?>\n{ElementTree.tostring(root, "unicode")}\n'

    def rows(self) -> list[list[str]]:
        """The table of verdicts, with its header."""
        rows = [
            [verdict.check, verdict.status, printable(verdict.reason)]
            for verdict in (*self.verdicts, *self.not_made)
        ]
        return [["check", "verdict", "reason"], *rows]

    def summary(self) -> str:
        is_bounded = self.passed and self.could_have_missed
        missed = f" It could have missed {self.could_have_missed}." if is_bounded else ""
        return (
            f"{_OUTCOMES[self.exit_code]}.{missed} All checks together have a false-alarm rate of "
            f"at most about {100 * self.false_alarm_rate:g}%."
        )


def figure_rows(verdicts: list[Verdict], *, with_reasons: bool = False) -> list[list[str]]:
    """Return the table of these verdicts' figures, with its header."""
    rows = [["check", "verdict", "figure", "baseline", "candidate", "change", "limit", "reason"]]
    for one in verdicts:
        cells = [one.check, one.status, one.subject, one.baseline, one.candidate, one.change]
        rows.append([printable(cell) for cell in (*cells, one.limit, one.reason)])
    return rows if with_reasons else [row[:-1] for row in rows]


def _markdown_table(rows: list[list[str]]) -> str:
    header, *lines = [f"| {' | '.join(map(_escape, row))} |" for row in rows]
    return "\n".join([header, "|" + "---|" * len(rows[0]), *lines])


def _escape(text: str) -> str:
    return _MARKDOWN_SYNTAX.sub(r"\\\1", text).translate(_ENTITIES)
