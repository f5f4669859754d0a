"""LightningCLI's `fit`, `validate`, `test` and `predict`, for any model and data module."""

import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import yaml
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI

from lightning_econformal import data, models  # noqa: F401 (a config may then name them briefly)
from lightning_econformal._core.errors import InputError
from lightning_econformal._storage.files import MIB
from lightning_econformal._storage.text import read_text, with_plain_spaces
from lightning_econformal.callbacks import EConformalCallback

_CONFIG_FLAGS = ("--config", "-c")


class _CLI(LightningCLI):
    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument(
            "--test_after_fit", type=bool, default=False, help="Run the test once `fit` has ended."
        )

    def after_fit(self) -> None:
        if self.config["fit"]["test_after_fit"]:
            self.trainer.test(self.model, datamodule=self.datamodule)


def run(arguments: list[str]) -> None:
    # The console script, unlike `python -m`, would not find a model in the working directory.
    sys.path.append(str(Path.cwd()))
    warnings.filterwarnings("ignore", "LightningCLI's args parameter")
    with tempfile.TemporaryDirectory() as folder:
        previous = ["", *arguments]
        plain = [
            _as_ascii(argument, Path(folder) / f"{index}.yaml")
            if flag in _CONFIG_FLAGS
            else argument
            for index, (flag, argument) in enumerate(zip(previous, arguments, strict=False))
        ]
        trainer: Any = _CLI(
            args=plain, save_config_kwargs={"overwrite": True}, parser_kwargs={"prog": "econformal"}
        ).trainer
    if trainer.is_global_zero and arguments[0] != "predict":
        for callback in trainer.callbacks:
            if isinstance(callback, EConformalCallback) and callback.report is not None:
                print(f"\n{callback.report}")


def _as_ascii(config: str, copy: Path) -> str:
    """LightningCLI reads in the locale's encoding, so give it a copy that reads alike in all."""
    if not Path(config).is_file():
        return config
    text = with_plain_spaces(read_text(config, MIB))
    if text.isascii() and text.encode() == Path(config).read_bytes().replace(b"\r\n", b"\n"):
        return config
    try:
        node = yaml.compose(text, yaml.SafeLoader)
        copy.write_text("" if node is None else yaml.serialize(node), encoding="ascii")
    except yaml.YAMLError as error:
        raise InputError(f"{config} is not valid YAML: {error}") from error
    return str(copy)
