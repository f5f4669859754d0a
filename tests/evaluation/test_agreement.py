"""With votes, the coverage by how far the annotators agree."""

import pytest
import torch

from lightning_econformal import EConformalCallback
from tests.helpers import loader, synthetic, validate


def voted(seed):
    """A confident model, and annotators who guess on one row in eight."""
    logits, _ = synthetic(1600, seed=seed, sharpness=8)
    chances = logits.softmax(1)
    chances[::8] = 1
    generator = torch.Generator().manual_seed(seed)
    return logits, torch.multinomial(chances, 10, replacement=True, generator=generator)


def counts_of(votes):
    return torch.nn.functional.one_hot(votes, 6).sum(1)


def evaluated(target_type, calibrating, rows):
    callback = EConformalCallback(
        0.15, method="p", target_type=target_type, calibration_loader_idx=0, plot_every_n_epochs=0
    )
    return validate(callback, [loader(*calibrating), loader(*rows)]), callback.calibration


@pytest.mark.parametrize("target_type", ["votes", "distribution"])
def test_disputed_rows_are_counted_and_warned_of(target_type):
    (logits, votes), form = voted(1), counts_of if target_type == "distribution" else torch.clone
    report, calibration = evaluated(
        target_type, (voted(0)[0], form(voted(0)[1])), (logits, form(votes))
    )
    sets, top = calibration.predict(logits, 0.15, "p"), counts_of(votes).amax(1)
    ranges = [top < 7, (top >= 7) & (top < 9), top >= 9]
    for part, rows in zip(report.agreement, ranges, strict=True):
        literal = [
            rows.sum(),
            sets.gather(1, votes)[rows].double().mean(),
            sets[rows].sum(1).double().mean(),
        ]
        assert [part.rows, part.coverage, part.set_size] == pytest.approx(list(map(float, literal)))
    assert f"The disputed examples are covered {report.agreement[0].coverage:.1%}" in repr(report)
    assert "calibrate on them alone" in " ".join(repr(report).split())
    assert "under 70%" in report.details()


def test_the_advice_mends_it():
    logits, votes = voted(0)
    disputed = counts_of(votes).amax(1) < 7
    report, _ = evaluated("votes", (logits[disputed], votes[disputed]), voted(1))
    assert report.agreement[0].coverage > 0.8 and "disputed" not in repr(report)


def test_annotators_who_always_agree_get_no_table():
    logits, labels = synthetic()
    rows = logits, labels.unsqueeze(1).repeat(1, 3)
    assert evaluated("votes", rows, rows)[0].agreement is None
