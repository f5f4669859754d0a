"""Test a report for regressions. Exit 0: pass. 1: regression. 2: bad input. 3: too little data."""

import argparse
from dataclasses import fields, replace
from typing import Any

from lightning_econformal._storage.files import write_atomically
from lightning_econformal.gate import Rules, check
from lightning_econformal.gate._rules import parse_value
from lightning_econformal.report import Report


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("report", metavar="DIR", help="the report folder")
    parser.add_argument("--baseline", metavar="DIR", help="the report folder to compare with")
    parser.add_argument("--rules", metavar="FILE", help="a YAML file of rules; flags override it")
    parser.add_argument("--junit", metavar="FILE", help="also write the verdicts as JUnit XML")
    parser.add_argument("--markdown", metavar="FILE", help="also write them as Markdown")
    parser.add_argument("--html", metavar="FILE", help="also write a page that draws both models")
    group = parser.add_argument_group("rules", "Each takes a number, or `off`.")
    group.add_argument(
        "--strict", action="store_const", const="on", help="exit 3 if any check has too little data"
    )
    for rule in filter(lambda rule: rule.metadata, fields(Rules)):
        default = "off" if rule.default is None else rule.default
        meaning = f"{rule.metadata['meaning']} (default {default})"
        group.add_argument(f"--{rule.name.replace('_', '-')}", metavar="X", help=meaning)


def run(arguments: argparse.Namespace) -> int:
    written = {rule.name: getattr(arguments, rule.name) for rule in fields(Rules)}
    flags: dict[str, Any] = {
        name: parse_value(name, text) for name, text in written.items() if text is not None
    }
    rules = replace(Rules() if arguments.rules is None else Rules.load(arguments.rules), **flags)
    result = check(arguments.report, arguments.baseline, rules=rules)
    if arguments.junit:
        write_atomically(arguments.junit, result.junit())
    if arguments.markdown:
        write_atomically(arguments.markdown, result.markdown())
    if arguments.html:
        from lightning_econformal.gate._page import check_html  # matplotlib is slow to load

        baseline = Report.load(arguments.baseline) if arguments.baseline else None
        write_atomically(
            arguments.html, check_html(result, Report.load(arguments.report), baseline)
        )
    print(result)  # last, so that a reader who closes the pipe early loses no file
    return result.exit_code
