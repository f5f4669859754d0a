"""Modules of torchgeo, lightly, TorchUncertainty and Lightning UQ Box."""

import torch
from torch import nn

from compat.harness import ROWS, case, dicts, images, labels, tuples, validation


def from_image(key):
    return lambda module, outputs, batch: (module(batch["image"]), batch[key])


def from_pair(module, outputs, batch):
    return module(batch[0]), batch[1]


def small_network(outputs):
    return nn.Sequential(nn.Flatten(), nn.Linear(3 * 32 * 32, outputs))


@case("torchgeo", "`ClassificationTask`")
def torchgeo_classes():
    from torchgeo.trainers import ClassificationTask

    module = ClassificationTask("resnet10t", num_classes=7)
    return validation(module, dicts(image=images(), label=labels(7))), from_image("label")


@case("torchgeo", "`ClassificationTask`, binary")
def torchgeo_binary():
    from torchgeo.trainers import ClassificationTask

    module = ClassificationTask("resnet10t", task="binary", loss="bce")
    return validation(module, dicts(image=images(), label=labels(2))), from_image("label")


@case("torchgeo", "`ClassificationTask`, multi-label", task="multilabel")
def torchgeo_multilabel():
    from torchgeo.trainers import ClassificationTask

    module = ClassificationTask("resnet10t", task="multilabel", num_labels=5, loss="bce")
    return validation(module, dicts(image=images(), label=labels(2, 5))), from_image("label")


def segmenter(**options):
    from torchgeo.trainers import SemanticSegmentationTask

    module = SemanticSegmentationTask("fcn", num_classes=4, num_filters=4, **options)
    return validation(module, dicts(image=images(), mask=labels(4, 32, 32))), from_image("mask")


@case("torchgeo", "`SemanticSegmentationTask`, `ignore_index=0`", told={"ignore_index": 0})
def torchgeo_masks():
    return segmenter(ignore_index=0)


@case("torchgeo", "`SemanticSegmentationTask`, Jaccard loss")
def torchgeo_jaccard():
    return segmenter(loss="jaccard")


@case("torchgeo", "`SemanticSegmentationTask`, focal loss")
def torchgeo_focal():
    return segmenter(loss="focal")


@case("torchgeo", "`RegressionTask`", task="regression")
def torchgeo_regression():
    from torchgeo.trainers import RegressionTask

    loader = dicts(image=images(), label=torch.randn(ROWS))
    return validation(RegressionTask("resnet10t"), loader), from_image("label")


@case("lightly", "`LinearClassifier`")
def lightly_linear():
    from lightly.utils.benchmarking import LinearClassifier

    module = LinearClassifier(small_network(16), 16, feature_dim=16, num_classes=7)
    return validation(module, tuples(images(), labels(7), ["name"] * ROWS)), from_pair


@case("torch-uncertainty", "`ClassificationRoutine`")
def uncertainty_classes():
    from torch_uncertainty.routines import ClassificationRoutine

    module = ClassificationRoutine(small_network(7), 7, nn.CrossEntropyLoss())
    return validation(module, tuples(images(), labels(7))), from_pair


@case("torch-uncertainty", "`ClassificationRoutine`, an ensemble")
def uncertainty_ensemble():
    from torch_uncertainty.methods import deep_ensembles
    from torch_uncertainty.routines import ClassificationRoutine

    def extract(module, outputs, batch):
        members = module(batch[0]).unflatten(0, (3, -1))
        return members.softmax(2).mean(0).log(), batch[1]

    ensemble = deep_ensembles([small_network(7) for _ in range(3)])
    module = ClassificationRoutine(ensemble, 7, nn.CrossEntropyLoss(), is_ensemble=True)
    return validation(module, tuples(images(), labels(7))), extract


@case("torch-uncertainty", "`RegressionRoutine`", task="regression")
def uncertainty_regression():
    from torch_uncertainty.routines import RegressionRoutine

    module = RegressionRoutine(small_network(1), 1, nn.MSELoss())
    return validation(module, tuples(images(), torch.randn(ROWS))), from_pair


@case("torch-uncertainty", "`SegmentationRoutine`")
def uncertainty_masks():
    from torch_uncertainty.routines import SegmentationRoutine

    module = SegmentationRoutine(nn.Conv2d(3, 4, 1), 4, nn.CrossEntropyLoss())
    return validation(module, tuples(images(), labels(4, 32, 32))), from_pair


def from_input(module, outputs, batch):
    return module(batch["input"]), batch["target"]


@case("lightning-uq-box", "`DeterministicClassification`")
def uq_box_classes():
    from lightning_uq_box.uq_methods import DeterministicClassification

    module = DeterministicClassification(small_network(7), nn.CrossEntropyLoss())
    return validation(module, dicts(input=images(), target=labels(7))), from_input


@case("lightning-uq-box", "`MVERegression`, a mean and a variance", task="regression")
def uq_box_regression():
    from lightning_uq_box.uq_methods import MVERegression

    def extract(module, outputs, batch):
        return module(batch["input"])[:, :1], batch["target"]

    module = MVERegression(small_network(2), burnin_epochs=0)
    return validation(module, dicts(input=images(), target=torch.randn(ROWS, 1))), extract
