"""The four answers, the warnings, and the inputs of the shown rows."""

import random
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader

from lightning_econformal import EConformalCallback, EConformalWarning, Report
from lightning_econformal.report._page import pictures
from lightning_econformal.report._page.page import report_html
from lightning_econformal.report._text.overview import overview_of
from lightning_econformal.report._text.wording import distinct_rows, shown_rows
from tests.cases import Replay
from tests.helpers import loader, synthetic, validate
from tests.report.fits import Scripted, pictured_loader


def classical(*columns, **options):
    callback = EConformalCallback(method="p", plot_every_n_epochs=0, **options)
    return validate(callback, loader(*columns, batch_size=1000), Replay())


def flat(report):
    return " ".join(str(report).split())


def test_a_class_or_stratum_that_is_short_is_a_warning_whose_advice_works():
    logits, labels = synthetic(4000)
    strata = (torch.arange(4000) % 20 == 0).long()
    logits[:, 2] -= 4
    logits[strata == 1] *= -1
    report = classical(logits, labels, strata, strata=2)
    assert "One class is covered under 90% beyond chance: '2'" in flat(report)
    assert "One stratum is covered under 90% beyond chance: '1'" in flat(report)
    for kind in ("class", "stratum"):
        assert f"pass {kind}_conditional=True" in flat(report)
        mended = classical(logits, labels, strata, strata=2, **{f"{kind}_conditional": True})
        assert f"One {kind} is" not in flat(mended)


def test_chance_alone_seldom_warns_and_each_gap_is_called_chance():
    reports = [classical(*synthetic(600, seed=seed)) for seed in range(40)]
    assert sum(bool(overview_of(report).warnings) for report in reports) <= 2
    under = [one for one in reports if one.coverage < 0.9 and not overview_of(one).warnings]
    assert len(under) > 8
    assert all("The gap to 90% is within chance" in flat(report) for report in under)


def test_coverage_that_is_really_short_is_not_called_chance():
    report = classical(*synthetic(4000))
    short = replace(report, methods=[replace(report.methods[0], coverage=0.8), *report.methods[1:]])
    assert "Does the coverage hold? No: 80.0% against 90%" in flat(short)
    assert "within chance" not in flat(short)
    assert "Not guaranteed" in flat(replace(report, calibrated_on_training_rows=True))


def test_the_print_fits_a_screen_and_drops_no_note():
    report = validate(EConformalCallback())
    assert len(str(report).splitlines()) <= 25 < len(report.details().splitlines())
    assert max(map(len, str(report).splitlines())) <= 100
    notes = [f"This is note number {number}." for number in range(30)]
    assert all(note in str(replace(report, notes=notes)) for note in notes)


def test_no_row_is_shown_twice_even_if_all_intervals_are_as_wide():
    values = torch.randn(30, 2, generator=torch.Generator().manual_seed(0)).round()
    report = classical(values[:, :1], values[:, 1:], task="regression")
    kinds, places = zip(*(cells[:2] for cells in shown_rows(report)[1:]), strict=True)
    assert len(set(places)) == len(places) < len(report.shown)
    assert "typical" in kinds


def test_inputs_are_kept_only_if_asked_for_and_are_those_of_the_shown_rows():
    data = pictured_loader()
    assert validate(EConformalCallback(), data, Scripted([0])).pictures == []
    validate(EConformalCallback(show_inputs=True, dirpath="out"), data, Scripted([0]))
    report = Report.load("out")
    assert [picture.row for picture in report.pictures] == [
        row.row for row in distinct_rows(report.shown)
    ]
    for picture in report.pictures:
        image = data.dataset[picture.row][0][0].numpy()
        wanted = 255 * (image - image.min()) / np.ptp(image)
        assert np.abs(pictures.unpack_picture(picture.image)[..., 0] - wanted).max() <= 0.51


@pytest.mark.filterwarnings("ignore:.*shuffling")
@pytest.mark.parametrize(
    ("make", "model", "cause"),
    [
        (lambda: pictured_loader(shuffle=True), Scripted([0]), "in order"),
        (lambda: pictured_loader(sampler=range(599, 0, -1)), Scripted([0]), "in order"),
        (loader, None, "is no image"),
    ],
)
def test_no_image_is_shown_that_could_be_another_rows(make, model, cause):
    with pytest.warns(EConformalWarning, match=f"shows no images.*{cause}"):
        report = validate(EConformalCallback(show_inputs=True), make(), model)
    assert report.pictures == [] and distinct_rows(report.shown)


def test_reading_the_images_again_leaves_the_random_generators_alone():
    class Jittering(list):
        def __getitem__(self, index):
            image, label = super().__getitem__(index)
            return image + 0 * (torch.rand(()) + random.random()), label

    def draws_afterwards(**options):
        torch.manual_seed(0)
        random.seed(0)
        data = DataLoader(Jittering(pictured_loader().dataset), 100)
        validate(EConformalCallback(**options), data, Scripted([0]))
        return float(torch.rand(())), random.random()

    assert draws_afterwards(show_inputs=True) == draws_afterwards()


@pytest.mark.parametrize(("side", "stride"), [(12, 1), (200, 3)])
def test_a_mask_is_drawn_as_the_size_of_each_pixels_set(side, stride):
    logits, labels = synthetic(60 * side * 8, classes=3)
    logits, labels = logits.view(60, side, 8, 3).movedim(3, 1), labels.view(60, side, 8)
    conformal = EConformalCallback(method="p", show_inputs=True, plot_every_n_epochs=0)
    report = validate(conformal, loader(logits, labels, batch_size=16), Replay())
    sizes = conformal.calibration.predict(logits, 0.1, "p").sum(dim=1)[:, ::stride, ::stride]
    assert len(report.pictures) == len(distinct_rows(report.shown)) > 4
    for picture in report.pictures:
        assert picture.size_map == pictures.pack_size_map(sizes[picture.row].numpy())
    assert "Each set is that of one position" in report_html(report)
