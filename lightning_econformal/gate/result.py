"""The gate's verdicts, as a table, JUnit XML or Markdown."""

import re
from dataclasses import dataclass, field
from xml.etree import ElementTree

from lightning_econformal.report.table import align
from lightning_econformal.report.wording import printable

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
    """`status` is "pass", "FAIL" or "too little data"."""

    check: str
    status: str
    reason: str


@dataclass(frozen=True, repr=False)
class GateResult:
    """True if every check passed, so that `assert check(...)` works.

    `not_made` lists the default checks that these reports do not allow, each with its reason.
    `could_have_missed` is, in words, the largest regression that a pass still allows.
    """

    verdicts: list[Verdict]
    false_alarm_rate: float
    not_made: list[Verdict] = field(default_factory=list)
    could_have_missed: str = ""

    @property
    def exit_code(self) -> int:
        """0 for a pass, 1 for a regression, 3 for too little data."""
        statuses = {verdict.status for verdict in self.verdicts}
        return 1 if FAIL in statuses else 3 if UNSURE in statuses else 0

    @property
    def passed(self) -> bool:
        return self.exit_code == 0

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        return f"{align(self.rows())}\n\n{self.summary()}"

    def markdown(self) -> str:
        header, *rows = [f"| {' | '.join(map(_escape, row))} |" for row in self.rows()]
        return "\n".join([f"**{self.summary()}**", "", header, "|---|---|---|", *rows, ""])

    def junit(self) -> str:
        """Too little data is an error, not a skip, since the command does not pass either."""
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


def _escape(text: str) -> str:
    return _MARKDOWN_SYNTAX.sub(r"\\\1", text).translate(_ENTITIES)
