"""Chunks hold every row once, and no way of cutting them changes a collector's result."""

import numpy as np
import pytest
import torch

from lightning_econformal import EConformalCallback
from lightning_econformal._evaluation import buffer
from lightning_econformal._scoring.examples import make_examples
from lightning_econformal._scoring.settings import make_settings
from tests.cases import CASES, Replay, assert_alike, make_data
from tests.helpers import loader, plain, synthetic, validate


@pytest.mark.parametrize("lasting", [False, True])
@pytest.mark.parametrize("most_bytes", [240, 2400, float("inf")])
def test_chunks_hold_each_chosen_row_once_although_the_batch_is_overwritten(lasting, most_bytes):
    logits, labels = synthetic(500)
    chunker, seen = buffer.Chunker(most_bytes, lasting=lasting), []

    def note(chunks):
        for chunk in chunks:
            seen.append(chunk if lasting else chunk.copied(chunk.outputs.clone()))

    for ids in np.split(np.arange(500), [3, 4, 90, 95, 300]):
        outputs = logits[ids]
        examples = make_examples(outputs, labels[ids], make_settings(), ids)
        note(chunker.add(examples, np.flatnonzero(ids % 3 > 0)))
        outputs.fill_(torch.nan)
    note(chunker.flush())

    ids = np.concatenate([chunk.ids for chunk in seen])
    assert sorted(ids) == [row for row in range(500) if row % 3]
    assert torch.equal(torch.cat([chunk.outputs for chunk in seen]), logits[ids])
    assert torch.equal(torch.cat([chunk.target for chunk in seen])[:, 0], labels[ids])


@pytest.mark.parametrize("case", ["default", "tokens", "tokens by class", "groups", "columns"])
def test_every_collector_gives_the_same_from_tiny_chunks(case, monkeypatch):
    """A sequence has 40 positions, so each is cut into parts."""
    kind, options = CASES[case]
    batches = loader(*make_data(kind, rows=120))
    whole = validate(EConformalCallback(0.3, **options), batches, Replay())
    monkeypatch.setattr(buffer, "working_bytes", lambda outputs, batch_bytes: 12_000)
    in_parts = validate(EConformalCallback(0.3, **options), batches, Replay())
    assert_alike(plain(in_parts), plain(whole), rel=1e-6)
