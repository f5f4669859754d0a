"""However a step leaves positions out of its loss, the callback leaves out the same ones."""

import warnings

import pytest
import torch
import torch.nn.functional as F

from lightning_econformal import EConformalCallback, InputError, calibrate
from tests.helpers import Scaled, loader, synthetic, validate

SEQUENCES, LENGTH, CLASSES = 96, 7, 5
LOGITS, LABELS = synthetic(SEQUENCES * LENGTH, CLASSES)
LOGITS, LABELS = LOGITS.view(SEQUENCES, LENGTH, CLASSES), LABELS.view(SEQUENCES, LENGTH)
FIRST, SECOND = torch.rand(2, *LABELS.shape, generator=torch.Generator().manual_seed(1)) < 0.7


def losses_of(logits, labels):
    return F.cross_entropy(logits.movedim(-1, 1), labels, reduction="none")


class Masking(Scaled):
    def __init__(self, loss):
        super().__init__()
        self.loss = loss

    def validation_step(self, batch, batch_idx, dataloader_idx=0):
        logits, *others = batch
        return self.loss(self(logits), *others)


def calibrated_under(loss):
    """The scores of every position that the callback takes to count."""
    rows = loader(LOGITS, LABELS, FIRST, SECOND, batch_size=16)
    callback = EConformalCallback(calibration_loader_idx=0)
    validate(callback, [rows, rows], Masking(loss))
    return callback.calibration.summary.scores


def scores_of(mask):
    labels = LABELS.masked_fill(~mask, -100)
    return calibrate(LOGITS.movedim(-1, 1), labels, ignore_index=-100).summary.scores


def sum_of_two_uses(logits, labels, first, second):
    losses = losses_of(logits, labels)
    return (losses * first + losses * second).mean()


def hardest_of_the_masked(logits, labels, first, _):
    losses = losses_of(logits, labels)[first]
    return losses[losses > losses.median()].mean()


def by_a_one_hot_target(logits, labels, first, _):
    losses = -(logits.log_softmax(-1) * F.one_hot(labels, CLASSES)).sum(-1)
    return (losses * first).mean()


FOLLOWED = {
    "masked_select": (lambda x, y, a, b: losses_of(x, y).masked_select(a).mean(), FIRST),
    "two masks in turn": (lambda x, y, a, b: (losses_of(x, y) * a * b).mean(), FIRST & SECOND),
    "two uses": (sum_of_two_uses, FIRST | SECOND),
    "whole sequences": (
        lambda x, y, a, b: (losses_of(x, y).sum(1) * a[:, 0]).mean(),
        FIRST[:, :1].expand_as(FIRST),
    ),
    "the hardest positions": (hardest_of_the_masked, FIRST),
    "a one-hot target": (by_a_one_hot_target, FIRST),
    "both sides zeroed": (lambda x, y, a, b: losses_of(x * a[..., None], y * a).mean(), FIRST),
}
LOST = {
    "transposed": lambda x, y, a, b: (losses_of(x, y).T * a.T).mean(),
    "flipped and selected": lambda x, y, a, b: losses_of(x, y).flip(1)[a.flip(1)].mean(),
    "summed in Python": lambda x, y, a, b: torch.tensor(
        sum(v for v, k in zip(losses_of(x, y).flatten().tolist(), a.flatten(), strict=True) if k)
    ),
}


@pytest.mark.parametrize("form", FOLLOWED)
def test_the_calibration_has_the_positions_that_the_loss_has(form):
    loss, mask = FOLLOWED[form]
    torch.testing.assert_close(calibrated_under(loss), scores_of(mask))


@pytest.mark.parametrize("form", LOST)
def test_a_mask_that_cannot_be_followed_is_never_dropped_in_silence(form):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        try:
            found = calibrated_under(LOST[form])
        except InputError as error:
            assert "mask" in str(error)
            return
    wanted = scores_of(FIRST)
    is_right = found.shape == wanted.shape and torch.allclose(found, wanted)
    assert is_right or any("mask" in str(one.message) for one in said)


def test_a_loss_for_each_sequence_may_be_read_in_python():
    found = calibrated_under(lambda x, y, a, b: max(losses_of(x, y).mean(1).tolist()))
    torch.testing.assert_close(found, scores_of(torch.ones_like(FIRST)))
