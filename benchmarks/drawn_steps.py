"""How the callback reads 20 validation steps, each written after a public one drawn at random.

docs/finding-outputs.md gives the rule of the draw. Each step sets `m.answer` to the outputs and
the target that are meant, or leaves it out if several heads could be. The answers were fixed before
the first run. Run `python -m benchmarks.drawn_steps`.
"""

import logging
import warnings
from collections import Counter
from types import SimpleNamespace

import lightning
import torch
import torchmetrics
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, TensorDataset, default_collate

from lightning_econformal import EConformalCallback, InputError

ROWS, CLASSES = 400, 5
torch.manual_seed(0)
X = torch.randn(ROWS, 8)
Y = (X[:, :CLASSES] + torch.randn(ROWS, CLASSES)).argmax(1)
VALUES = X[:, :3] + torch.randn(ROWS, 3)
IMAGES = torch.randn(ROWS, 1, 8, 8)
MASKS = (IMAGES + torch.randn_like(IMAGES) > 0).float()
BITS = (X[:, :4] > 0).float()
TOKENS = torch.randint(1, CLASSES, (ROWS, 7)) * (torch.arange(7) < torch.randint(3, 8, (ROWS, 1)))
STEPS = []


class Module(lightning.LightningModule):
    def __init__(self, step):
        super().__init__()
        self.step, self.answer = step, None
        self.classifier, self.regressor = nn.Linear(8, CLASSES), nn.Linear(8, 3)
        self.lone, self.decoder = nn.Linear(8, 1), nn.Linear(8, 8)
        self.heads = nn.ModuleList([nn.Linear(8, 2), nn.Linear(8, 4)])
        self.pixels, self.critic = nn.Conv2d(1, 1, 3, padding=1), nn.Conv2d(1, 1, 3)
        self.segmenter, self.words = nn.Conv2d(1, 2, 1), nn.Embedding(CLASSES, 8)
        self.accuracy = torchmetrics.Accuracy("multiclass", num_classes=CLASSES)
        self.both = torchmetrics.MetricCollection(
            [self.accuracy.clone(), torchmetrics.F1Score("multiclass", num_classes=CLASSES)]
        )
        self.squared_error = torchmetrics.MeanSquaredError()

    def validation_step(self, batch, batch_idx):
        return self.step(self, batch)


def step(*columns, form=None, told=None, **options):
    return lambda function: STEPS.append((function, columns, form, options, told or {}))


def keyed(*keys):
    return lambda *columns: dict(zip(keys, columns, strict=True))


@step(X, VALUES, X[:, 0], task="regression")
def a_scaled_target(m, batch):
    m.answer = predicted, scaled = m.regressor(batch[0] / 2), (batch[1] - 0.3) / 1.5
    m.log("loss", F.mse_loss(predicted, scaled))


@step(IMAGES, IMAGES + 0.3 * torch.randn_like(IMAGES), task="regression")
def deblurring_with_the_target_first(m, batch):
    sharp, blurred = (F.avg_pool2d(images, 2) for images in batch)
    m.answer = restored, _ = m.pixels(blurred), sharp
    loss = 0.5 * nn.L1Loss()(restored, sharp) + 0.5 * F.mse_loss(restored, sharp)
    F.interpolate(restored, size=(16, 16)).cpu().numpy().clip(0, 1)
    return loss


@step(X, Y)
def a_loss_and_metrics_of_the_softmax(m, batch):
    m.answer = logits, labels = m.classifier(batch[0]), batch[1]
    m.accuracy(logits.softmax(-1), labels)
    return F.cross_entropy(logits, labels)


@step(X, torch.arange(ROWS), Y, Y.roll(1) % 2)
def accuracy_on_frequent_and_rare_rows(m, batch):
    inputs, _, labels, is_rare = batch
    m.answer = m.classifier(inputs), labels
    logs = m.answer[0].log_softmax(1)
    right = logs.argmax(axis=1) == labels
    m.log("loss", F.nll_loss(logs, labels))
    for kind in (0, 1):
        m.log(f"accuracy {kind}", (right * (is_rare == kind)).sum() / (is_rare == kind).sum())


@step(X, VALUES[:, :1], form=lambda x, y: SimpleNamespace(x=x, y=y), task="regression")
def a_batch_object_with_two_losses(m, batch):
    m.answer = m.lone(batch.x), batch.y
    m.log("squared", F.mse_loss(*m.answer), batch_size=len(batch.x))
    return {"loss": F.l1_loss(*m.answer)}


def dice(probs, truth):
    return 1 - 2 * (probs * truth).sum((0, 2)) / (probs + truth).sum((0, 2))


@step(IMAGES, MASKS, form=keyed("image", "mask"))
def a_binary_dice_loss_called_twice(m, batch):
    m.answer = logits, mask = m.pixels(batch["image"]), batch["mask"]
    for _ in range(2):
        loss = dice(F.logsigmoid(logits).exp().view(len(mask), 1, -1), mask.view(len(mask), 1, -1))
    return {"val_loss": loss.mean()}


@step(IMAGES, IMAGES.sigmoid(), form=keyed("lr", "hr"), task="regression")
def super_resolution_with_a_critic(m, batch):
    made, real = m.pixels(batch["lr"]), batch["hr"]
    m.answer = (made + 1) / 2, real
    loss = F.mse_loss((made + 1) / 2, real) + F.mse_loss(m.critic((made + 1) / 2), m.critic(real))
    for images, is_real in ((made, 1.0), (2 * real - 1, 1.0), (made.detach(), 0.0)):
        verdict = m.critic(images)
        loss = loss + F.binary_cross_entropy_with_logits(verdict, torch.full_like(verdict, is_real))
    return {"g_loss": loss}


@step(X, Y.int())
def log_probabilities_and_a_cast_target(m, batch):
    m.answer = m.classifier(batch[0].float()).log_softmax(-1), batch[1].long()
    return {"val_loss": F.nll_loss(*m.answer)}


@step(X, Y)
def an_autoencoder_with_a_classifier(m, batch):
    inputs, labels = batch
    m.answer = m.classifier(inputs), labels
    probs = m.answer[0].softmax(1)
    accuracy = (probs.data.max(dim=1)[1].numpy() == labels.numpy()).mean()
    loss = F.mse_loss(m.decoder(inputs), inputs) + F.cross_entropy(probs, labels)
    return {"batch_val_loss": loss, "batch_val_acc": accuracy}


@step(IMAGES, MASKS)
def dice_of_the_softmax_against_a_channel_of_labels(m, batch):
    logits, labels = m.segmenter(batch[0].float()), batch[1].long()
    m.answer = logits, labels[:, 0]
    one_hot = F.one_hot(labels.squeeze(1), 2).permute(0, 3, 1, 2).float()
    return {"loss": dice(logits.softmax(1).flatten(2), one_hot.flatten(2)).mean()}


@step(
    torch.randn(ROWS, 7, 8),
    torch.randn(ROWS, 7, 3),
    (TOKENS > 0).float(),
    form=lambda past, future, mask: {"data": future, "conditions": {"past": past, "mask": mask}},
    task="regression",
)
def masked_poses_and_their_velocities(m, batch):
    def masked_error(predicted, truth, mask):
        return ((predicted - truth) ** 2 * mask[..., None]).sum() / mask.sum()

    future, mask = batch["data"], batch["conditions"]["mask"]
    poses = m.regressor(batch["conditions"]["past"])
    m.answer = poses[mask > 0], future[mask > 0]
    moves = poses[:, 1:] - poses[:, :-1], future[:, 1:] - future[:, :-1]
    return masked_error(poses, future, mask) + masked_error(*moves, mask[:, 1:])


@step(IMAGES, MASKS, form=keyed("image", "masks"))
def sliding_windows_and_a_dice_score(m, batch):
    image, truth = batch["image"], batch["masks"][:, 0].float()
    logits, weights = torch.zeros_like(image), torch.zeros_like(image)
    for start in (0, 2):
        logits[..., start : start + 6] += m.pixels(image[..., start : start + 6])
        weights[..., start : start + 6] += 1
    logits /= weights
    m.answer = logits, batch["masks"]
    found, real = (logits[:, 0].sigmoid() > 0.5).float(), (truth > 0.5).float()
    m.scores = [float(2 * (f * r).sum() / (f + r).sum()) for f, r in zip(found, real, strict=True)]


@step(
    X,
    BITS[:, :2],
    BITS,
    form=lambda x, coarse, fine: (x, {"coarse": coarse, "fine": fine}),
    task="multilabel",
)
def a_hierarchy_of_multi_label_heads(m, batch):
    pairs = zip(m.heads, batch[1].values(), strict=True)
    return sum(F.binary_cross_entropy_with_logits(head(batch[0]), tags) for head, tags in pairs)


@step(X, Y)
def accuracy_alone(m, batch):
    m.answer = logits, labels = m.classifier(batch[0]), batch[1]
    right = (torch.max(logits.log_softmax(1), dim=1)[1] == labels).float()
    return {"val_accuracy": right.sum() / len(right)}


@step(torch.arange(ROWS), X, TOKENS, told={"ignore_index": 0})
def captions_shifted_by_one(m, batch):
    _, images, captions = batch
    logits = m.classifier(m.words(captions[:, :-1]) + images[:, None])
    m.answer = logits.permute(0, 2, 1), captions[:, 1:]
    return F.cross_entropy(*m.answer, ignore_index=0)


@step(X, Y, form=keyed("input", "class"))
def configurable_keys_and_a_metric_collection(m, batch):
    m.answer = m.classifier(batch["input"].to(m.device)), batch["class"].to(m.device)
    m.both.update(*m.answer)
    return nn.CrossEntropyLoss()(*m.answer)


@step(X, VALUES, task="regression")
def a_metric_for_each_named_variable(m, batch):
    names = ("temperature", "rain", "wind")
    predicted = dict(zip(names, m.regressor(batch[0]).unbind(1), strict=True))
    truth = dict(zip(names, batch[1].unbind(1), strict=True))
    m.answer = torch.stack(list(predicted.values()), 1), batch[1]
    for name in names:
        m.squared_error(predicted[name].contiguous(), truth[name].contiguous())
    return {"targets": truth, "preds": predicted}


@step(X, BITS[:, 0], BITS[:, 1])
def uplift_with_a_transformed_outcome(m, batch):
    inputs, outcome, treated = batch
    m.answer = m.lone(inputs).squeeze(), treated * outcome + (1 - treated) * (1 - outcome)
    m.log("loss", F.binary_cross_entropy_with_logits(*m.answer))


@step(X, Y)
def a_template_that_returns_predicted_labels(m, batch):
    m.answer = logits, labels = m.classifier(batch[0]), batch[1]
    predicted = logits.argmax(1)
    m.log("accuracy", m.accuracy(predicted, labels))
    return {"loss": F.cross_entropy(logits, labels), "preds": predicted, "targets": labels}


@step(X, Y)
def the_same_template_with_probabilities(m, batch):
    m.answer = logits, labels = m.classifier(batch[0]), batch[1]
    m.log("accuracy", m.accuracy(logits.softmax(1), labels))
    return {"loss": F.cross_entropy(logits, labels), "preds": logits.softmax(1), "targets": labels}


def figures(function, columns, form, **options):
    """Return the report's figures, or None if the step is refused, and whether it is in doubt."""
    torch.manual_seed(0)
    collate = None if form is None else lambda rows: form(*default_collate(rows))
    callback = EConformalCallback(method="p", plot_every_n_epochs=0, **options)
    trainer = lightning.Trainer(callbacks=[callback], logger=False, enable_progress_bar=False)
    try:
        batches = DataLoader(TensorDataset(*columns), 50, collate_fn=collate)
        trainer.validate(Module(function), batches, verbose=False)
    except InputError:
        return None, True
    report = callback.report
    return (report.quality.score.value, report.set_size), report.unconfirmed


def outcome(function, columns, form, options, told):
    found, has_said_so = figures(function, columns, form, **options)
    if found is None:
        return "refused"
    meant, _ = figures(function, columns, form, extract=lambda m, *_: m.answer, **options | told)
    # A mask gives the same rows in another split, so the figures need only be close.
    tolerance = 0.1 if function.__name__.startswith("masked") else 1e-3
    if meant and torch.allclose(torch.tensor(found), torch.tensor(meant), rtol=tolerance):
        return "right, with a warning" if has_said_so else "right"
    return "another reading, with a warning" if has_said_so else "SILENTLY WRONG"


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    outcomes = {one[0].__name__.replace("_", " "): outcome(*one) for one in STEPS}
    print("\n".join(f"{name}: {result}" for name, result in outcomes.items()))
    print(dict(Counter(outcomes.values())))
