"""Each sentence of a report is true of its own figures, and advice comes from them."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch

from lightning_econformal import AnytimeCallback, EConformalCallback
from lightning_econformal.report._fields import TimeOrder
from lightning_econformal.report._text import wording
from tests.cases import Replay
from tests.helpers import Scaled, loader, make_trainer, synthetic, validate

X, Y = synthetic(2000, 30, sharpness=6)


def said(report):
    return " ".join(report.details().split())


def test_no_price_is_named_where_sets_are_equal():
    assert "larger than classical" in said(validate(EConformalCallback()))
    assert "larger than classical" not in said(validate(EConformalCallback(), loader(0 * X - 1, Y)))


def test_a_bounded_score_is_not_said_to_show_a_misfit():
    assert "however badly the calibration fits" in said(validate(EConformalCallback(score="lac")))


def test_soft_labels_of_few_classes_have_a_finite_ratio():
    logits = X[:, :2]
    report = validate(
        EConformalCallback(target_type="distribution"), loader(logits, logits.softmax(1))
    )
    assert report.fixed_size.post_hoc_ratio == 0


@pytest.mark.filterwarnings("ignore:Every set")
@pytest.mark.parametrize(
    ("options", "rows", "advised"),
    [
        ({"alpha": 0.01}, 2000, 'method="tight_e" gives'),
        ({"alpha": 0.01, "method": "p"}, 100, "more."),
        ({"method": "p"}, 2000, None),
    ],
)
def test_advice_names_the_argument_that_would_help(options, rows, advised):
    lines = wording.advice(validate(EConformalCallback(**options), loader(X[:rows], Y[:rows])))
    assert [advised in line for line in lines] == [True] * (advised is not None)


def test_large_anytime_sets_get_the_advice_to_budget():
    conformal = EConformalCallback(method="p")
    make_trainer(conformal, AnytimeCallback()).validate(Scaled(), loader(X, Y), verbose=False)
    assert 'strategy="budget"' in said(conformal.report)


def test_the_rows_shown_are_what_their_titles_say():
    conformal = EConformalCallback(method="p", class_names=[f"kind {i}" for i in range(30)])
    report = validate(conformal, loader(X, Y))
    sets = conformal.calibration.predict(X, 0.1, "p")
    assert {row.kind for row in report.shown} == {"miss", "largest", "typical"}
    for row in report.shown:
        assert (row.truth, row.size) == ([Y[row.row]], sets[row.row].sum())
        assert sets[row.row, torch.tensor(row.held).long()].all()
        assert row.kind != "miss" or not sets[row.row, Y[row.row]]
    largest = max(row.size for row in report.shown)
    assert largest == np.flatnonzero(report.methods[0].size_counts).max() < math.inf
    assert f"kind {int(report.shown[0].truth[0])}" in report._repr_html_()


def test_a_shown_row_lists_its_likeliest_labels_and_tied_ones_in_their_order():
    logits, labels = synthetic(500, 30, sharpness=1)
    logits = logits.round()
    report = validate(EConformalCallback(), loader(logits, labels))
    assert max(row.size for row in report.shown) > 8
    for row in report.shown:
        likeliest_first = logits[row.row].argsort(descending=True, stable=True)
        assert row.held == likeliest_first[: min(int(row.size), 8)].tolist()


def test_a_regression_gives_its_error_once():
    data = loader(X[:, 0], X[:, 0] + X[:, 1] / 9)
    report = validate(EConformalCallback(task="regression", method="p"), data, Replay())
    assert wording.model_sentence(report).count(wording.number(report.quality.fit.value)) == 1


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"calibrated_on_training_rows": True}, "the model was trained on the calibration rows"),
        ({"time_order": TimeOrder("runs", 1000, 1000, None)}, "these rows are in time order"),
    ],
)
def test_no_limit_on_the_accepted_errors_is_promised_for_unfit_rows(change, cause):
    report = validate(EConformalCallback(method="p", max_error=0.2), loader(X, Y))
    assert "guaranteed for independent rows" in said(report)
    assert f"not guaranteed, as {cause}" in said(unfit := replace(report, **change))
    assert "guaranteed for independent rows" not in said(unfit)
