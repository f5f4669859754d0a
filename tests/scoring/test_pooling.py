"""An item's mean does not depend on which other items share its batch."""

import torch

from lightning_econformal import calibrate
from lightning_econformal._scoring.pooling import item_means, without_gaps
from tests.helpers import synthetic


def test_an_items_mean_is_the_same_to_the_bit_with_and_without_gaps():
    generator = torch.Generator().manual_seed(0)
    is_true = torch.rand(2000, 24, generator=generator).argsort(dim=1) < 6
    kept = {
        "scores": torch.rand(2000, 24, generator=generator),
        "needed": torch.where(is_true, 1, -1),
        "masses": is_true.double() / 6,
    }
    packed = without_gaps(kept)
    assert packed["scores"].shape == (2000, 6)
    means = item_means(kept, kept["scores"])
    assert torch.equal(means, item_means(packed, packed["scores"]))
    assert torch.allclose(means, packed["scores"].double().mean(dim=1))


def test_an_item_with_more_outputs_than_a_chunk_is_scored_in_parts(monkeypatch):
    logits, labels = synthetic()
    logits, labels = logits.view(20, 20, 6).movedim(-1, 1), labels.view(20, 20)
    whole = calibrate(logits, labels).summary.tensors()
    monkeypatch.setattr("lightning_econformal._scoring.pooling.chunk_values", lambda _: 40)
    torch.testing.assert_close(calibrate(logits, labels).summary.tensors(), whole, rtol=0, atol=0)
