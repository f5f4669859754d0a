"""A method's record says what its sets do."""

import pytest
import torch

from lightning_econformal import EConformalCallback, calibrate
from lightning_econformal._core.methods import METHODS
from tests.helpers import loader, synthetic, validate

pytestmark = pytest.mark.filterwarnings("ignore:Every")


@pytest.mark.parametrize("alpha", [0.05, 0.1, 0.15])
@pytest.mark.parametrize("name", METHODS)
def test_the_rows_needed_are_the_fewest_that_give_a_finite_interval(name, alpha):
    needed = METHODS[name].rows_needed(alpha)
    for rows in (needed - 1, needed):
        calibration = calibrate(torch.zeros(rows), torch.arange(1.0, rows + 1), task="regression")
        assert calibration.predict(torch.zeros(1), alpha, name).isfinite().all() == (rows == needed)


def test_a_report_names_one_number_of_rows():
    report = validate(EConformalCallback(method="p"), loader(*synthetic(10)))
    text = " ".join(str(report).split())
    assert f"at least {9 - report.calibration_rows} more" in text and "9 by 'p'" in text
