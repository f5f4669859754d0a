"""Validation steps in the styles of public projects. None may be reported wrongly in silence.

Each style has its batch's columns, the callback's options, and the right `extract`. A style with
no right report has None for that, and must be refused or doubted.
"""

import warnings

import pytest
import torch
from torch.nn import functional as tf

from lightning_econformal import EConformalWarning, InputError
from lightning_econformal.report._packing import unpack_sample
from tests.capture.test_capture import KEPT, VALUES, Steps, X, Y, expected, figures, report_on
from tests.capture.test_confirmation import LENGTHS, REAL, TAGS, TOKENS

STYLES = {}
PADDED_TAGS = TAGS.masked_fill(~REAL, -1)
MULTI_HOT = (X + X.roll(1, 0) > 0).float()
CLIPS = X[:, None] + TOKENS[:3, 0]
EVENTS = (TOKENS + TOKENS.roll(1, 0) > 0).float()
bce = tf.binary_cross_entropy_with_logits


def style(columns, right, **options):
    def register(step):
        STYLES[step.__name__] = step, columns, right, options
        return step

    return register


def real_of(shares):
    return torch.arange(10) < (10 * shares).round()[:, None]


def real_tokens(m, x, y, *_):
    return m(x).movedim(-1, 1), y.masked_fill(y < 0, -100)


def under_mask(m, x, y, mask, *_):
    return m(x).movedim(-1, 1), y.masked_fill(mask == 0, -100)


@style((TOKENS, 1 + TAGS[:, :4] % 5, 8 + LENGTHS % 3, 1 + LENGTHS % 4), None)
def speech_ctc(m, x, text, frames, letters):
    return tf.ctc_loss(m(x).log_softmax(-1).transpose(0, 1), text, frames, letters)


@style((TOKENS, PADDED_TAGS), real_tokens)
def speech_smoothed_attention_decoder(m, x, y):
    logits, y = m(x).view(-1, 6), y.view(-1)
    padding = y == -1
    smooth = logits.clone().fill_(0.02).scatter_(1, y.masked_fill(padding, 0)[:, None], 0.9)
    each = tf.kl_div(logits.log_softmax(1), smooth, reduction="none")
    return each.masked_fill(padding[:, None], 0).sum()


@style(
    (TOKENS, (TAGS == 0).float(), REAL.float()),
    lambda m, x, y, mask: (m.one(x).movedim(-1, 1), y.masked_fill(mask == 0, -100)),
)
def speech_activity_with_weights(m, x, y, mask):
    return bce(m.one(x).squeeze(-1), y, weight=mask, reduction="sum") / mask.sum()


@style((X, Y), None)
def speech_speaker_with_an_angular_margin(m, x, y):
    cosine = tf.linear(tf.normalize(m(x)), tf.normalize(m.other.weight))
    is_true = torch.zeros_like(cosine).scatter_(1, y[:, None], 1)
    return tf.cross_entropy(30 * (is_true * (cosine - 0.2) + (1 - is_true) * cosine), y)


@style((X, X + 1), None)
def retrieval_with_negatives_from_the_batch(m, query, passage):
    return tf.cross_entropy(m(query) @ m.other(passage).T, torch.arange(len(query)))


def among_passages(m, passages, position, present):
    return m.one(passages)[..., 0].masked_fill(~present, -torch.inf), position


@style((TOKENS, LENGTHS % 2, REAL), among_passages)
def retrieval_among_padded_passages(m, passages, position, present):
    scores = m.one(passages).squeeze(-1)
    scores[~present] = -torch.inf
    return tf.nll_loss(scores.log_softmax(1), position)


@style((X, X.roll(1, 0)), None)
def retrieval_with_the_positive_first(m, positive, negative):
    scores = torch.cat([m.one(positive), m.one(negative)], dim=1)
    labels = torch.zeros_like(scores)
    labels[:, 0] = 1
    return bce(scores, labels)


@style((TOKENS, TAGS[:, :4], (torch.arange(4) == 0).long().repeat(80, 1)), None)
def recommender_over_sampled_candidates(m, history, candidates, labels):
    order = (-m(history)[:, -1].gather(1, candidates)).argsort(1)
    return labels.gather(1, order[:, :2]).float().mean()


@style((TOKENS, TAGS * REAL, TAGS.roll(1, 0)), None)
def recommender_with_a_negative_at_each_step(m, history, positive, negative):
    hidden, seen = m(history), torch.where(positive != 0)
    good, bad = ((hidden * m.other.weight[items]).sum(-1)[seen] for items in (positive, negative))
    return bce(good, torch.ones_like(good)) + bce(bad, torch.zeros_like(bad))


@style((X, Y, Y.roll(1)), None)
def recommender_by_pairs(m, user, liked, other):
    gaps = (m(user) * (m.other.weight[liked] - m.other.weight[other])).sum(1)
    return -tf.logsigmoid(gaps).mean()


@style((TOKENS, TAGS[:, -1], LENGTHS), lambda m, x, y, n: (m(x)[torch.arange(len(n)), n - 1], y))
def recommender_at_the_last_real_step(m, history, item, lengths):
    last = (lengths - 1).view(-1, 1, 1).expand(-1, 1, 6)
    return tf.cross_entropy(m(history).gather(1, last).squeeze(1), item)


@style(
    (X, MULTI_HOT.masked_fill(X.roll(2, 0) > 1, torch.nan)),
    lambda m, x, y: (m(x), y.nan_to_num(0)),
    task="multilabel",
)
def graph_assays_with_missing_labels(m, x, y):
    labelled = y == y
    return bce(m(x).to(torch.float32)[labelled], y.to(torch.float32)[labelled])


@style((X, Y, KEPT), lambda m, x, y, kept: (m(x)[..., None], y.masked_fill(~kept, -100)[:, None]))
def graph_nodes_by_index(m, x, y, is_validation):
    index = is_validation.nonzero().view(-1)
    return tf.nll_loss(m(x).log_softmax(-1)[index], y[index])


@style((X, X.roll(1, 0), (Y % 2).float()), lambda m, a, b, y: ((m(a) * m(b)).sum(-1), y))
def graph_links(m, source, destination, is_linked):
    return bce((m(source) * m(destination)).sum(-1).view(-1), is_linked)


@style((TOKENS, EVENTS.mT), lambda m, x, y: (m(x).mT, y), task="multilabel")
def video_frames_and_their_maximum(m, x, y):
    logits = m(x).transpose(1, 2)
    return bce(logits, y) + bce(logits.max(dim=2)[0], y.max(dim=2)[0])


@style((TOKENS, TAGS.masked_fill(~REAL, -100), REAL.float()), real_tokens)
def video_segmentation_with_smoothing(m, x, y, mask):
    logits = m(x).transpose(1, 2) * mask[:, None]
    logs = logits.log_softmax(1)
    jumps = tf.mse_loss(logs[:, :, 1:], logs.detach()[:, :, :-1], reduction="none").clamp(max=16)
    loss = tf.cross_entropy(logits.transpose(2, 1).contiguous().view(-1, 6), y.view(-1))
    return loss + (jumps * mask[:, None, 1:]).mean()


@style((CLIPS, Y), lambda m, x, y: (m(x).softmax(-1).mean(1).log(), y))
def video_clips_averaged_for_top_k(m, clips, y):
    probs = m(clips.flatten(0, 1)).softmax(1).view(len(y), 3, 6).mean(1)
    return probs.topk(2, dim=1).indices.t().eq(y.view(1, -1)).float().sum()


@style((TOKENS, LENGTHS % 4, LENGTHS), None)
def answer_spans(m, x, start, end):
    pair = (part.squeeze(-1).contiguous() for part in m(x)[..., :2].split(1, dim=-1))
    return sum(
        tf.cross_entropy(logits, y.clamp(0, 10), ignore_index=10)
        for logits, y in zip(pair, (start, end), strict=True)
    )


@style((CLIPS, Y % 3), lambda m, x, y: (m.one(x)[..., 0], y))
def answer_among_choices(m, choices, y):
    return tf.cross_entropy(m.one(choices.view(-1, 6)).view(-1, 3), y)


@style((X, MULTI_HOT * 0.6), None)
def answers_with_soft_scores(m, x, y):
    logits = m(x)
    chosen = torch.zeros_like(y).scatter_(1, logits.argmax(1, keepdim=True), 1)
    return bce(logits, y) * 6 + (chosen * y).sum()


@style((TOKENS, TAGS * REAL, LENGTHS / 10), lambda m, x, y, n: under_mask(m, x, y, real_of(n)))
def speech_with_relative_lengths(m, x, y, shares):
    each = tf.nll_loss(m(x).log_softmax(-1).transpose(1, -1), y, reduction="none")
    mask = torch.ones_like(each)
    mask *= real_of(shares).to(each.dtype)
    each *= mask
    return each.sum() / mask.sum()


def mean_error(predictions, values, real):
    """An `extract` cannot mask real values, so these styles give the mean score to expect."""
    errors = ((predictions - values).abs() * real).flatten(1).sum(1)
    return errors / real.expand_as(values).flatten(1).sum(1)


@style(
    (TOKENS, TOKENS.sin(), LENGTHS),
    mean_error(Steps(None)(TOKENS), TOKENS.sin(), REAL[..., None]),
    task="regression",
)
def speech_spectrogram_with_a_stop_token(m, x, mel, lengths):
    real = (torch.arange(10) < lengths[:, None])[..., None]
    stop = bce(m.one(x).masked_select(real), (~real.roll(-1, 1)).float().masked_select(real))
    return tf.l1_loss(m(x).masked_select(real), mel.masked_select(real)) + stop


@style((TOKENS, TAGS * REAL, REAL), under_mask)
def speech_frames_with_smoothing_by_hand(m, x, y, real):
    logs = m(x).log_softmax(-1)
    picked = -logs.gather(-1, y.unsqueeze(-1))
    spread = -logs.sum(-1, keepdim=True)
    picked.masked_fill_(~real.unsqueeze(-1), 0.0)
    spread.masked_fill_(~real.unsqueeze(-1), 0.0)
    return 0.9 * picked.sum() + 0.1 / 6 * spread.sum()


@style(
    (TOKENS, EVENTS.amax(1) * MULTI_HOT[:80]),
    lambda m, x, y: ((m(x).sigmoid() * m.other(x).softmax(1)).sum(1).logit(), y),
    task="multilabel",
)
def speech_events_pooled_by_attention(m, x, y):
    attention = m.other(x).softmax(1)
    return tf.binary_cross_entropy((m(x).sigmoid() * attention).sum(1).clamp(0, 1), y)


@style((X, X + 1, X.roll(1, 0)), None)
def retrieval_by_triplets(m, anchor, positive, negative):
    return tf.triplet_margin_loss(m(anchor), m(positive), m(negative))


@style((X, Y), None)
def retrieval_by_distances_within_a_class(m, x, y):
    vectors = tf.normalize(m.other(m(x).roll(1, 1)))
    distances, same = torch.cdist(vectors, vectors), y[:, None] == y[None]
    return (distances[same].mean() - distances[~same].mean() + 0.2).relu()


def similarity(m, a, b, y):
    return tf.cosine_similarity(m(a), m(b)), y


@style((X, X.roll(1, 0), VALUES), similarity, task="regression")
def retrieval_similarity_of_sentences(m, a, b, y):
    return tf.mse_loss(tf.cosine_similarity(m(a), m(b)), y)


@style((TOKENS, TAGS.float().masked_fill(~REAL, -1)), None)
def retrieval_listwise_with_padded_grades(m, x, grades):
    padding = grades == -1
    scores = m.one(x).squeeze(-1).masked_fill(padding, -1e9)
    truth = grades.masked_fill(padding, -torch.inf).softmax(1)
    return -(truth * (scores.softmax(1) + 1e-9).log()).sum(1).mean()


@style((X, (Y % 2).float()), lambda m, x, y: (m.one(x) + m(x).square().sum(1, keepdim=True), y))
def recommender_clicks_by_a_factorization_machine(m, x, y):
    chance = torch.sigmoid((m.one(x) + m(x).square().sum(1, keepdim=True)).squeeze(1))
    return tf.binary_cross_entropy(chance, y)


@style((MULTI_HOT, MULTI_HOT.roll(1, 1)), None)
def recommender_autoencoder_with_held_out_items(m, seen, held_out):
    scores = m(seen)
    loss = -(scores.log_softmax(1) * seen).sum(1).mean()
    scores[seen.bool()] = -torch.inf
    return loss, held_out.gather(1, scores.topk(2).indices).sum()


@style(
    (X, X.sin() * MULTI_HOT),
    mean_error(Steps(None)(X), X.sin(), MULTI_HOT),
    task="regression",
)
def recommender_ratings_where_they_are_known(m, x, ratings):
    known = ratings != 0
    return tf.mse_loss(m(x) * known.float(), ratings, reduction="sum") / known.sum()


@style((TOKENS, TAGS * REAL), lambda m, x, y: under_mask(m, x, y, y))
def recommender_of_masked_items(m, x, y):
    rows = (y.view(-1) > 0).nonzero().squeeze(1)
    return tf.cross_entropy(m(x.view(-1, 6)[rows]), y.view(-1)[rows])


@style((TOKENS, TAGS * REAL, REAL), under_mask)
def graph_dense_nodes_with_a_mean_for_each_graph(m, x, y, real):
    each = tf.cross_entropy(m(x).flatten(0, 1), y.flatten(), reduction="none").view_as(y)
    return torch.einsum("bn,bn->b", each, real.float()).div(real.sum(1)).mean()


@style((X, Y, Y.roll(1)), lambda m, x, y, known: (m(x).scatter(1, known[:, None], -1e6), y))
def graph_triples_against_filtered_tails(m, head, tail, known):
    scores = m(head).scatter(1, known[:, None], -1e6)
    return ((scores > scores.gather(1, tail[:, None])).sum(1) + 1).reciprocal().mean()


@style(
    (X, MULTI_HOT * 2 * KEPT[:, None] - KEPT[:, None].float()),
    lambda m, x, signs: (m(x), signs > 0),
    task="multilabel",
)
def graph_assays_marked_by_signs(m, x, signs):
    each = bce(m(x).double(), (signs.double() + 1) / 2, reduction="none")
    return torch.where(signs**2 > 0, each, torch.zeros_like(each)).sum()


@style((TOKENS, Y[:80]), None)
def video_frames_that_share_their_clips_label(m, x, y):
    return tf.cross_entropy(m(x.flatten(0, 1)), y.repeat_interleave(10))


@style((TOKENS, TAGS * REAL, LENGTHS), lambda m, x, y, n: under_mask(m, x, y, real_of(n / 10)))
def video_phases_cut_to_their_lengths(m, x, y, lengths):
    logits = m(x)
    rows = list(enumerate(lengths.tolist()))
    joined = torch.cat([logits[i][:n] for i, n in rows])
    return tf.cross_entropy(joined, torch.cat([y[i][:n] for i, n in rows]))


@style((CLIPS, Y), lambda m, x, y: (m(x).mean(1), y))
def video_views_summed_for_an_accuracy(m, clips, y):
    logits = sum(m(view) for view in clips.unbind(1)) / 3
    return (logits.argmax(-1) == y).float().mean()


@style((TOKENS, TAGS, REAL), lambda m, x, y, mask: under_mask(m, x[:, :-1], y[:, 1:], mask[:, 1:]))
def answer_tokens_after_a_prompt(m, x, y, is_answer):
    logs = m(x)[:, :-1].log_softmax(-1)
    picked = torch.gather(logs, 2, y[:, 1:].unsqueeze(2)).squeeze(2)
    return (picked * is_answer[:, 1:]).sum(-1).argmax()


@style((TOKENS, LENGTHS % 4, Y[:80] % 2), None)
def answer_start_where_there_is_one(m, x, start, is_answerable):
    each = tf.cross_entropy(m.one(x).squeeze(-1), start, reduction="none")
    return (each * is_answerable).sum() + bce(m.other(x[:, 0])[:, 0], is_answerable.float())


def of_rows(logits, y, kept):
    """An `extract` leaves a row out as a sequence of one position, with the label -100."""
    return logits[..., None], y.masked_fill(~kept, -100)[:, None]


@style(
    (TOKENS, TOKENS[..., :1].sin(), REAL, TAGS == 0),
    mean_error(Steps(None).one(TOKENS), TOKENS[..., :1].sin(), (REAL & (TAGS != 0))[..., None]),
    task="regression",
)
def speech_emotion_under_a_label_mask_and_a_padding_mask(m, x, values, labelled, padding):
    counts = (labelled & ~padding).unsqueeze(-1).float()
    return ((m.one(x) - values).square() * counts).sum() / counts.sum().clamp(min=1)


@style((TOKENS, TAGS), lambda m, x, y: (m(x[:, :5]).mT, y[:, 5:]))
def speech_second_half_from_the_first(m, x, y):
    half = x.size(1) // 2
    return tf.cross_entropy(m(x[:, :half]).mT, y[:, half:])


@style((TOKENS, TAGS * REAL, REAL), under_mask)
def speech_frames_taken_from_joined_windows(m, windows, y, real):
    frames = m(windows).permute(2, 0, 1).flatten(1)[:, real.flatten()].unsqueeze(0)
    return tf.cross_entropy(frames, y[real].unsqueeze(0))


@style((X, Y), None)
def speech_quality_as_ordinal_grades(m, x, y):
    passed = (y[:, None] > torch.arange(5)).float()
    return (bce(m(x)[:, :5], passed, reduction="none").sum(1) * torch.linspace(1, 2, 6)[y]).mean()


@style((X, X + 1), None)
def retrieval_in_both_directions(m, image, text):
    scores = 10 * m(image) @ m.other(text).t()
    truth = torch.arange(len(scores)).long()
    return (tf.cross_entropy(scores, truth) + tf.cross_entropy(scores.t(), truth)) / 2


@style((X, X + 1), None)
def retrieval_matches_beside_mined_negatives(m, image, text):
    pairs = torch.cat([image + text, image.roll(1, 0) + text, image + text.roll(1, 0)])
    truth = torch.cat([torch.ones(len(image)), torch.zeros(2 * len(image))])
    return tf.cross_entropy(m(pairs)[:, :2], truth.long())


@style((X, X.roll(1, 0), VALUES), lambda m, a, b, y: (m.one(a * b)[:, 0], y), task="regression")
def retrieval_scores_kept_for_the_epochs_end(m, a, b, y):
    m.seen = torch.cat([getattr(m, "seen", y[:0]), y]), m.one(a * b)[:, 0]


@style(
    (TOKENS, TAGS * REAL, 1 + TAGS.roll(1, 0).float()), lambda m, x, y, _: under_mask(m, x, y, y)
)
def recommender_with_a_weight_for_each_interaction(m, x, y, weights):
    each = tf.cross_entropy(m(x).transpose(1, 2), y, ignore_index=0, reduction="none") * weights
    return each.sum() / (each > 0).to(each.dtype).sum()


def without_seen(m, x, y, seen):
    return m(x).masked_fill(seen.bool(), -1e9), y


@style((X, Y, MULTI_HOT * (1 - tf.one_hot(Y))), without_seen)
def recommender_that_removes_seen_items(m, x, y, seen):
    best = without_seen(m, x, y, seen)[0].topk(3).indices
    return (best == y[:, None]).any(1).float().mean()


@style(
    (X, MULTI_HOT.masked_fill(X.roll(2, 0) > 1, -1)),
    lambda m, x, y: (m(x), y > 0),
    task="multilabel",
)
def recommender_attributes_with_unknown_ones(m, x, y):
    weights = (1 + (y > 0.5).float()) * (y > -1)
    return (bce(m(x), y, reduction="none") * weights).sum(1).mean()


@style((X, Y), lambda m, x, y: of_rows(m(x), y, torch.arange(16) < 4))
def graph_seed_nodes(m, x, y):
    return tf.cross_entropy(m(x)[:4], y[:4].squeeze())


@style(
    (X, Y.masked_fill(~KEPT, -1)),
    lambda m, x, y: of_rows(m(x), y, (torch.arange(16) < 8) & (y != -1)),
)
def graph_labelled_seed_nodes(m, x, y):
    logits, y = m(x)[:8], y[:8]
    labelled = y != -1
    return tf.cross_entropy(logits[labelled], y[labelled]) if labelled.sum() else None


@style((X, Y), lambda m, x, y: of_rows(m(x), y, torch.arange(len(y)) < 8))
def graph_seed_nodes_by_a_mask_of_its_own(m, x, y):
    is_seed = torch.zeros(len(x), dtype=torch.bool)
    is_seed[:8] = True
    return tf.cross_entropy(m(x)[is_seed], y[is_seed])


@style((X, Y, Y.roll(1)), lambda m, x, _, noisy: of_rows(m(x), noisy, torch.arange(16) < 8))
def graph_two_networks_on_noisy_labels(m, x, y, noisy):
    return tf.cross_entropy(m(x)[:8], noisy[:8]) + tf.cross_entropy(m.other(x)[:8], noisy[:8])


@style((CLIPS, Y), lambda m, x, y: (m(x).mean(1), y))
def video_crops_averaged_for_a_count(m, crops, y):
    logits = m(crops.view(-1, 6)).view(len(y), 3, -1).mean(1)
    top = logits.argmax(dim=1, keepdim=True)
    return top.eq(y.view_as(top)).sum().item()


@style((CLIPS, Y), lambda m, x, y: (m(x).mean(1), y))
def video_crops_whose_predictions_go_to_lists(m, crops, y):
    logits = m(crops.view(-1, 6)).view(len(y), 3, -1).mean(dim=1)
    m.seen = logits.argmax(dim=1).cpu().tolist(), y.tolist()


@style((X, Y), lambda m, x, y: (m(x), y))
def video_smoothed_and_weighted_by_class(m, x, y):
    smooth = torch.full((len(y), 6), 0.02).scatter_(1, y.unsqueeze(1), 0.9)
    each = -smooth * m(x).log_softmax(1)
    return (each * torch.linspace(1, 2, 6).unsqueeze(0).expand_as(each)).sum(dim=1).mean()


@style((X, Y, KEPT), lambda m, x, y, _: (m(x), y))
def answer_scored_on_two_named_splits(m, x, y, is_dev):
    logits, flags = m(x), is_dev.tolist()
    splits = ([i for i, flag in enumerate(flags) if flag == wanted] for wanted in (True, False))
    return sum(tf.cross_entropy(logits[rows], y[rows]) for rows in splits if rows)


@style(
    (X, torch.stack([Y, Y.roll(1)], 1)),
    lambda m, x, y: (m(x), torch.zeros(len(y), 6).scatter(1, y, 1)),
    task="multilabel",
)
def answers_filled_in_one_by_one(m, x, answers):
    target = torch.zeros(len(x), 6)
    for row, labels in enumerate(answers):
        for label in labels:
            target[row, label] = 1
    return bce(m(x), target) * 6


def among_options(m, options, y, present):
    context = m(options).mean(1, keepdim=True)
    return (m.other(options) * context).sum(-1).masked_fill(present <= 0, -1e9), y


@style((TOKENS, LENGTHS % 2, REAL.float()), among_options)
def answer_among_padded_options(m, options, y, present):
    return tf.cross_entropy(*among_options(m, options, y, present))


def outcome(name):
    step, columns, right, options = STYLES[name]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            report = report_on(step, columns, **options)
        except InputError as error:
            return "told", str(error)
    warned = [str(one.message) for one in caught if one.category is EConformalWarning]
    if report.unconfirmed:
        return "told", warned[0]
    if torch.is_tensor(right):
        ids, _, scores = unpack_sample(report.paired)
        is_right = len(ids) == right.isfinite().sum()
        is_right &= torch.allclose(torch.tensor(scores), right[ids.copy()], rtol=1e-4)
    else:
        is_right = right is not None and figures(report) == expected(right, columns, **options)
    return "right" if is_right else "silently wrong", report.source


@pytest.mark.parametrize("name", STYLES)
def test_a_style_is_read_rightly_or_the_user_is_told(name):
    verdict, detail = outcome(name)
    assert verdict != "silently wrong", detail
