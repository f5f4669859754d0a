"""Other people's networks and losses in thin modules, and Lightning's demos."""

import torch
from lightning.pytorch import LightningModule
from torch.nn.functional import cross_entropy

from compat.harness import ROWS, case, dicts, images, labels, tuples, validation


class Supervised(LightningModule):
    def __init__(self, model, criterion):
        super().__init__()
        self.model, self.criterion = model, criterion

    def validation_step(self, batch, batch_idx):
        inputs, target = batch
        self.log("val_loss", self.criterion(self.model(inputs), target))


class FromHub(LightningModule):
    def __init__(self, model):
        super().__init__()
        self.model = model

    def validation_step(self, batch, batch_idx):
        self.log("val_loss", self.model(**batch).loss)


def from_pair(module, outputs, batch):
    return module.model(batch[0]), batch[1]


@case("timm", "a vision transformer, with `LabelSmoothingCrossEntropy`")
def timm_smoothing():
    import timm
    from timm.loss import LabelSmoothingCrossEntropy

    model = timm.create_model("test_vit", img_size=32, num_classes=7)
    module = Supervised(model, LabelSmoothingCrossEntropy())
    return validation(module, tuples(images(), labels(7))), from_pair


@case("monai", "`UNet` on `MetaTensor`, with `DiceCELoss`")
def monai_unet():
    from monai.data import MetaTensor
    from monai.losses import DiceCELoss
    from monai.networks.nets import UNet

    module = Supervised(UNet(2, 1, 3, (4, 8), (2,)), DiceCELoss(to_onehot_y=True, softmax=True))
    batches = tuples(images(1), labels(3, 1, 32, 32).float())
    loader = torch.utils.data.DataLoader([list(map(MetaTensor, batch)) for batch in batches], None)
    return validation(module, loader), from_pair


@case("segmentation-models-pytorch", "`Unet`, with a binary `DiceLoss`")
def smp_unet():
    import segmentation_models_pytorch as smp

    module = Supervised(smp.Unet("resnet18", encoder_weights=None), smp.losses.DiceLoss("binary"))
    return validation(module, tuples(images(), labels(2, 1, 32, 32))), from_pair


def bert(kind, target):
    import transformers

    sizes = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
    config = transformers.BertConfig(vocab_size=50, intermediate_size=16, num_labels=5, **sizes)
    present = torch.arange(12) < 4 + labels(8, 1)
    target = torch.where(present, target, -100) if target.ndim > 1 else target
    loader = dicts(input_ids=labels(50, 12), attention_mask=present.long(), labels=target)

    def extract(module, outputs, batch):
        return module.model(**batch).logits.movedim(-1, 1), batch["labels"]

    return validation(FromHub(getattr(transformers, kind)(config)), loader), extract


@case("transformers", "`BertForSequenceClassification`")
def bert_sequences():
    return bert("BertForSequenceClassification", labels(5))


@case("transformers", "`BertForTokenClassification`", told={"ignore_index": -100})
def bert_tokens():
    return bert("BertForTokenClassification", labels(5, 12))


@case("transformers", "`GPT2LMHeadModel`")
def gpt2():
    from transformers import GPT2Config, GPT2LMHeadModel

    def extract(module, outputs, batch):
        return module.model(**batch).logits[:, :-1].movedim(-1, 1), batch["labels"][:, 1:]

    model, text = (
        GPT2LMHeadModel(GPT2Config(vocab_size=50, n_embd=16, n_layer=1, n_head=2)),
        labels(50, 12),
    )
    return validation(FromHub(model), dicts(input_ids=text, labels=text)), extract


@case("pytorch-crf", "a tagger with a `CRF`")
def crf_tagger():
    from torchcrf import CRF

    class Tagger(LightningModule):
        def __init__(self):
            super().__init__()
            self.emissions, self.crf = torch.nn.Embedding(50, 5), CRF(5, batch_first=True)

        def forward(self, tokens):
            return self.emissions(tokens)

        def validation_step(self, batch, batch_idx):
            tokens, tags, mask = batch
            self.log("val_loss", -self.crf(self(tokens), tags, mask))

    def extract(module, outputs, batch):
        return module(batch[0]).movedim(-1, 1), batch[1].masked_fill(~batch[2], -100)

    present = torch.arange(12) < 4 + labels(8, 1)
    return validation(Tagger(), tuples(labels(50, 12), labels(5, 12) * present, present)), extract


@case("lightning", "the demo `LightningTransformer`, validated by its training step")
def demo_transformer():
    from lightning.pytorch.demos import LightningTransformer

    class Validated(LightningTransformer):
        validation_step = LightningTransformer.training_step

        def prepare_data(self):
            """The text is generated, so nothing is downloaded."""

    def extract(module, outputs, batch):
        return module(*batch).unflatten(0, batch[1].shape).movedim(-1, 1), batch[1]

    text = labels(50, 13)
    return validation(Validated(50), tuples(text[:, :-1], text[:, 1:])), extract


@case("lightning", "the demo `Net`")
def demo_net():
    from lightning.pytorch.demos.boring_classes import Net

    loader = tuples(torch.randn(ROWS, 1, 28, 28), labels(10))
    return validation(Supervised(Net(), cross_entropy), loader), from_pair
