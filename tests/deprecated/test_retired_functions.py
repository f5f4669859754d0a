"""Functions that the project no longer calls itself, and keeps for programs that do."""

import numpy as np
import torch

from lightning_econformal import functional as F
from lightning_econformal._deprecated import scoring as scored
from lightning_econformal._scoring.sampling import draw_votes
from lightning_econformal._scoring.settings import make_settings
from lightning_econformal._scoring.tasks.truth import WeightedTruth
from tests.helpers import synthetic

LOGITS, LABELS = synthetic()
SETTINGS = make_settings("lac")


def test_sizes_and_top_labels_agree_with_the_sets():
    sets = F.label_scores(LOGITS, "lac") <= 0.4
    thresholds = torch.full((len(LOGITS),), 0.4, dtype=torch.float64)
    sizes = scored.set_sizes(scored.score_outputs(LOGITS, SETTINGS), thresholds)
    assert sizes.tolist() == sets.sum(1).tolist() and 0 in sizes
    top = LOGITS.argmax(1, keepdim=True)
    assert torch.equal(scored.top_labels(LOGITS, SETTINGS), top)
    assert torch.equal(scored.with_top_label(sets, LOGITS, SETTINGS), sets.scatter(1, top, True))
    intervals = torch.zeros(3, 1, 2)
    real = make_settings(None, task="regression")
    assert scored.with_top_label(intervals, LOGITS[:3, :1], real) is intervals


def test_probabilities_are_told_from_logits():
    for outputs, is_mistaken in ((LOGITS, False), (LOGITS.softmax(1), True)):
        found = scored.input_kind_findings(outputs, SETTINGS)
        assert found["like_probs"] == is_mistaken != found["unlike_probs"]


def test_votes_are_drawn_by_their_weights():
    points, weights = torch.arange(3).repeat(500, 1), torch.tensor([0.8, 0.2, 0]).repeat(500, 1)
    drawn = draw_votes(WeightedTruth(points, weights), np.arange(500), 0, 20).points
    assert drawn.shape == (500, 20) and drawn.max() == 1
    assert 0.18 < drawn.float().mean() < 0.22
