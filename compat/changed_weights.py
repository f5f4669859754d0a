"""A calibration is refused once peft or torchao has changed its network, and can be made again."""

import copy
import warnings
from importlib.metadata import version

import lightning
import torch

from compat.harness import QUIET, ROWS, dicts, labels
from compat.wrappers import FromHub
from lightning_econformal import (
    Calibration,
    ConformalModel,
    EConformalCallback,
    EConformalWarning,
    StateError,
)


def bert():
    from transformers import BertConfig, BertForSequenceClassification

    sizes = {"hidden_size": 32, "intermediate_size": 64, "num_attention_heads": 2}
    config = BertConfig(vocab_size=50, num_hidden_layers=2, num_labels=4, **sizes)
    return BertForSequenceClassification(config)


def with_lora(model):
    from peft import LoraConfig, get_peft_model

    config = LoraConfig(r=2, target_modules=["query", "value"], init_lora_weights=False)
    return get_peft_model(model, config)


def with_ia3(model):
    from peft import IA3Config, get_peft_model

    return get_peft_model(model, IA3Config(task_type="SEQ_CLS", init_ia3_weights=False))


def quantised(config):
    def change(model):
        import torchao.quantization as quantization

        quantization.quantize_(model, getattr(quantization, config)())
        return model

    return change


CHANGES = [
    ("peft", "a LoRA adapter", with_lora),
    ("peft", "a merged LoRA adapter", lambda model: with_lora(model).merge_and_unload()),
    ("peft", "an IA3 adapter", with_ia3),
    ("torchao", "int8 weights", quantised("Int8WeightOnlyConfig")),
    ("torchao", "int8 weights and activations", quantised("Int8DynamicActivationInt8WeightConfig")),
]


def calibration_of(model):
    """Return the calibration as it comes back from a checkpoint."""
    batches = dicts(input_ids=torch.randint(50, (ROWS, 6)), labels=labels(4))
    trainer = lightning.Trainer(callbacks=[EConformalCallback(method="p")], **QUIET)
    trainer.validate(FromHub(model), batches, verbose=False)
    trainer.save_checkpoint("model.ckpt")
    return Calibration.from_checkpoint("model.ckpt").as_reported()


def is_refused(model, calibration):
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", EConformalWarning)
            ConformalModel(model, calibration)
    except StateError:
        return True
    return False


def check_changed_weights():
    """Print a row for each change, and return whether every answer was right."""
    print("\n| package | change | old calibration | new calibration | another network |")
    print("|---|---|---|---|---|")
    all_right = True
    for package, name, change in CHANGES:
        torch.manual_seed(0)
        original = bert()
        changed, other = change(copy.deepcopy(original)), change(bert())
        old, new = calibration_of(original), calibration_of(changed)
        refused = [is_refused(changed, old), is_refused(changed, new), is_refused(other, new)]
        all_right &= refused == [True, False, True] and is_refused(original, new)
        answers = " | ".join("refused" if one else "served" for one in refused)
        print(f"| {package} {version(package)} | {name} | {answers} |")
    return all_right
