"""Run one of the experiments of arXiv:2503.13050 on saved outputs, and draw its figures."""

import argparse
from importlib import import_module

import numpy as np

from lightning_econformal._core.errors import check_whole
from lightning_econformal._tables.containers import Arrays


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", choices=("anytime", "fixed-size", "ambiguous"))
    parser.add_argument(
        "outputs",
        metavar="OUTPUTS",
        help="a file of `logits` or `probs`, with `labels` and `groups` for anytime, `labels` for "
        "fixed-size, or `votes_per_class` for ambiguous",
    )
    parser.add_argument("--out", metavar="DIR", required=True, help="the folder for the figures")
    parser.add_argument("--runs", type=int, metavar="N", help="(default: as many as the paper's)")
    parser.add_argument("--seed", type=int, default=0, help="(default 0)")


def run(arguments: argparse.Namespace) -> int:
    arrays = Arrays(arguments.outputs)
    experiment = import_module(
        f"lightning_econformal.experiments._{arguments.name.replace('-', '_')}"
    )
    runs = (
        experiment.DEFAULT_RUNS
        if arguments.runs is None
        else check_whole("--runs", arguments.runs, 2)
    )
    result = experiment.reproduce(
        arrays, runs, np.random.default_rng(check_whole("--seed", arguments.seed, 0))
    )
    print(result)
    result.save(arguments.out)
    print(f"\nWrote results.json and {len(result.figures)} figures to {arguments.out}")
    return 0
