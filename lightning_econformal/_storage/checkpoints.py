"""Find the callback's state in a Lightning checkpoint, without running anything in the file."""

import pickle
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch.nn.parameter import UninitializedBuffer, UninitializedParameter

from lightning_econformal._core.errors import InputError, StateError, warn
from lightning_econformal._storage.files import (
    PathLike,
    check_format,
    is_folder,
    local_file,
    locate,
)
from lightning_econformal._storage.staleness import match_checkpoint
from lightning_econformal._storage.state_file import reading
from lightning_econformal._storage.upgrades import calibration_in
from lightning_econformal._storage.weights import stored_layout

FORMAT, VERSION = "checkpoint state", 5
# A lazy layer that never ran is saved as an empty parameter of its own class.
_LAZY_WEIGHTS: list[Any] = [UninitializedParameter, UninitializedBuffer]
RECALIBRATE = (
    "Calibrate these weights with trainer.validate(model, dataloaders, ckpt_path=...) and an "
    "EConformalCallback attached, then use the callback's `calibration`."
)


def load_torch_file(path: PathLike, shown_as: object = None, *, lazily: bool = False) -> Any:
    """`torch.load` for tensors and plain values only. `lazily` reads a tensor when it is used."""
    if is_folder(path):
        raise InputError(
            f"{path} is a folder, as a sharded checkpoint of FSDP or DeepSpeed is. Merge it into "
            "one file first, or load the calibration.safetensors of the callback's `dirpath`."
        )
    name = shown_as or path
    lazily = lazily and isinstance(locate(path), Path)  # a download is removed once it is read
    try:
        with local_file(path) as file, torch.serialization.safe_globals(_LAZY_WEIGHTS):
            return torch.load(file, map_location="cpu", weights_only=True, mmap=lazily)
    except InputError:
        raise
    except pickle.UnpicklingError as error:
        found = re.search(r"GLOBAL ([\w.]+)", str(error))
        held = f"It holds a {found[1]}, perhaps among its hyperparameters. " if found else ""
        raise InputError(
            f"{name} is not a torch file of tensors and plain values, and other objects are "
            f"never unpickled. {held}If you trust the file, load it within "
            f"torch.serialization.safe_globals([{found[1] if found else 'its classes'}])."
        ) from error
    except (FileNotFoundError, PermissionError):
        raise
    except Exception as error:  # a damaged archive fails in many ways
        raise InputError(f"{name} is truncated, or is not a torch file.") from error


def callback_states(checkpoint: Mapping[str, Any], source: object) -> list[dict[str, Any]]:
    states = [
        state
        for state in checkpoint.get("callbacks", {}).values()
        if isinstance(state, dict) and state.get("format") == FORMAT
    ]
    for state in states:
        check_format(state, FORMAT, VERSION, source)
    return states


def read_calibration_state(path: PathLike, name: str | None) -> Mapping[str, Any]:
    checkpoint = load_torch_file(path)
    if not isinstance(checkpoint, dict) or "state_dict" not in checkpoint:
        raise InputError(f"{path} is not a Lightning checkpoint.")
    if "callbacks" not in checkpoint:
        raise InputError(
            f"{path} is a weights-only checkpoint, so it holds no calibration. Save with "
            f"save_weights_only=False, or: {RECALIBRATE}"
        )
    with reading(path):
        by_name = {state["name"]: state for state in callback_states(checkpoint, path)}
        states = {key: calibration_in(state) for key, state in by_name.items()}
        if not states:
            raise InputError(f"{path} holds no calibration. {RECALIBRATE}")
        first = next(iter(states))
        alike = all(state["settings"] == states[first]["settings"] for state in states.values())
        if name not in states and not (name is None and alike):
            raise InputError(f"Choose one of the calibrations in {path} by `name`: {list(states)}.")
        state: Mapping[str, Any] = states[name or first]
        calibrated = None if state["fingerprint"] is None else tuple(state["fingerprint"])
        match = match_checkpoint(calibrated, stored_layout(state), checkpoint["state_dict"])
        if not match.fits or by_name[name or first].get("has_other_weights"):
            raise StateError(
                f"The calibration in {path} is stale: the weights changed between the last "
                f"validation and the save, or validation ran with others. {RECALIBRATE}"
            )
    if match.doubt:
        warn(match.doubt)
    return state
