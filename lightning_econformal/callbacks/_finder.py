"""Find a model's outputs for a batch. The callbacks of one Trainer share one finder."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from lightning.pytorch import LightningModule, Trainer
from torch import Tensor, nn

from lightning_econformal._errors import InputError, warn
from lightning_econformal._evaluation.rows import Rows, make_rows
from lightning_econformal.callbacks._batches import cannot_tell, find_inputs, find_target
from lightning_econformal.functional._draws import Ids
from lightning_econformal.functional.settings import ScoreSettings
from lightning_econformal.functional.tensors import as_tensor

Extract = Callable[[Any, Any, Any], Any]

_PLAIN_KEYS = ("preds", "pred", "y_hat", "y_pred", "predictions", "outputs", "output", "out")
_OUTPUT_KEYS = {
    "logits": ("logits", "log_probs", *_PLAIN_KEYS),
    "probs": ("probs", "probabilities", *_PLAIN_KEYS),
}
_SECOND_PASS = (
    "The step neither returned the model's outputs nor called self(...), so the model runs a "
    "second time on each batch, which about doubles the cost of evaluation. To avoid that, "
    "return {'logits': logits} from the step."
)


class Found(NamedTuple):
    """`from_forward` says that `preds` are just what the module's forward returned."""

    preds: Tensor
    target: Any
    groups: Any = None
    from_forward: bool = False


def check_extract(extract: Extract | None) -> None:
    try:
        if extract is not None:
            inspect.signature(extract).bind(None, None, None)
    except TypeError as error:
        raise InputError(
            "Expected `extract` to be a function of (pl_module, outputs, batch) that returns "
            "preds, (preds, target) or (preds, target, groups)."
        ) from error


class _Recorder:
    """Stands in for `forward` during a step. A forward hook would miss `self.forward(x)`."""

    def __init__(self) -> None:
        self.__wrapped__: Any = None
        self.calls: list[tuple[tuple[Any, ...], Any]] = []

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        result = self.__wrapped__(*args, **kwargs)
        self.calls.append(((*args, *kwargs.values()), result))
        return result


class OutputFinder:
    def __init__(self) -> None:
        self._recorder = _Recorder()
        self._watched: tuple[nn.Module, Any] | None = None
        self._results: list[tuple[object, Any]] = []
        self._last: tuple[object, Found] | None = None
        self._last_rows: tuple[Found, Rows] | None = None
        self._noticed = False
        self._lone_column_trusted = False

    def begin(self, pl_module: LightningModule, watch: bool) -> None:
        """Start a batch. Several callbacks may call this for the same one."""
        self._drop_batch()
        if watch and self._watched is None and (network := _network(pl_module)) is not None:
            self._watched = network, vars(network).get("forward")
            self._recorder.__wrapped__ = network.forward
            vars(network)["forward"] = self._recorder

    def release(self) -> None:
        """Leave the module as it was."""
        if self._watched is not None:
            (network, own_forward), self._watched = self._watched, None
            vars(network).pop("forward", None)
            if own_forward is not None:
                vars(network)["forward"] = own_forward

    def forget(self) -> None:
        self.release()
        self._drop_batch()
        self._recorder.__wrapped__ = None
        self._lone_column_trusted = False

    def _drop_batch(self) -> None:
        self._results.clear()
        self._recorder.calls.clear()
        self._last = self._last_rows = None

    def find(
        self,
        trainer: Trainer,
        outputs: Any,
        batch: Any,
        settings: ScoreSettings,
        extract: Extract | None,
        prefer_forward: bool = False,
    ) -> Found:
        """`prefer_forward` says that the calibration took forward's outputs, so these must too."""
        self.release()
        question = (extract, settings.inputs, settings.target_type, prefer_forward)
        if self._last is None or self._last[0] != question:
            self._last = (
                question,
                self._find(trainer, outputs, batch, settings, extract, prefer_forward),
            )
        return self._last[1]

    def rows(self, found: Found, settings: ScoreSettings, ids: Ids) -> Rows:
        """The batch as rows, made once for all the callbacks that found the same outputs."""
        if self._last_rows is None or self._last_rows[0] is not found:
            self._last_rows = found, make_rows(found.preds, found.target, settings, ids)
        return self._last_rows[1]

    def _find(
        self,
        trainer: Trainer,
        outputs: Any,
        batch: Any,
        settings: ScoreSettings,
        extract: Extract | None,
        prefer_forward: bool,
    ) -> Found:
        given: list[Any] = [None]
        if extract is not None:
            result = self._once(
                trainer, extract, lambda: extract(trainer.lightning_module, outputs, batch)
            )
            given = list(result) if isinstance(result, (list, tuple)) else [result]
            if not 1 <= len(given) <= 3 or given[0] is None:
                raise cannot_tell("`extract` did not return (preds, target).", batch, outputs)
        preds, target, groups = [*given, None, None][:3]
        if target is None and not trainer.predicting:
            target = find_target(batch, outputs, settings.target_type)
            if target is None:
                raise cannot_tell(
                    "Cannot tell which part of the batch is the target.", batch, outputs
                )
        if preds is not None:
            return Found(as_tensor(preds, "preds"), target, groups)
        target = None if target is None else as_tensor(target, "target")
        step = _Step(trainer, outputs, batch, target, _OUTPUT_KEYS[settings.inputs])
        preds, from_forward = self._search(step, prefer_forward)
        return Found(preds.detach() if preds.requires_grad else preds, target, None, from_forward)

    def _search(self, step: "_Step", prefer_forward: bool) -> tuple[Tensor, bool]:
        returned, called = step.outputs_in(step.outputs), self._called(step)
        if called is not None and (returned is None or returned is called or prefer_forward):
            return called, True
        if returned is not None:
            lone_column = returned.numel() == len(returned) and not isinstance(
                step.outputs, Mapping
            )
            if not lone_column or self._lone_column_trusted:
                return returned, False
            return self._settle_lone_column(step, returned, called)
        preds = self._second_pass(step)
        if preds is None:
            raise step.error("Cannot tell what the model's outputs are.")
        self._notice(step)
        return preds, True

    def _called(self, step: "_Step") -> Tensor | None:
        """What forward returned in the step. Of several calls, the one on the batch's inputs."""
        calls = self._recorder.calls
        if len(calls) > 1 and (inputs := step.inputs()):
            own = {id(value) for value in (*inputs[0], *inputs[1].values())}
            calls = [call for call in calls if own & set(map(id, call[0]))]
        return step.outputs_in(calls[0][1]) if len(calls) == 1 else None

    def _settle_lone_column(
        self, step: "_Step", returned: Tensor, called: Tensor | None
    ) -> tuple[Tensor, bool]:
        """One unnamed value for each row may be a logit, or a loss, which has seen the label."""
        reference = self._second_pass(step) if called is None else called
        if reference is not None and reference.numel() != returned.numel():
            if called is None:
                self._notice(step)
            return reference, True
        if reference is not None and not _same_up_to_sigmoid(returned, reference):
            raise step.error(
                "Cannot tell whether the step returned a prediction or a loss for each row. "
                "If it is a prediction, return it as {'preds': ...}."
            )
        self._lone_column_trusted = True
        return returned, False

    def _second_pass(self, step: "_Step") -> Tensor | None:
        network, inputs = _network(step.trainer.lightning_module), step.inputs()
        if network is None or inputs is None:
            return None
        try:
            result = self._once(step.trainer, network, lambda: network(*inputs[0], **inputs[1]))
        except torch.OutOfMemoryError:
            raise
        except Exception as error:
            raise step.error(f"Running the model on the batch failed: {error}") from error
        return step.outputs_in(result)

    def _once(self, trainer: Trainer, owner: object, run: Callable[[], Any]) -> Any:
        """Run once for this batch, at the step's precision, leaving the generators as they were."""
        for earlier, result in self._results:
            if earlier == owner:
                return result
        device = trainer.strategy.root_device
        devices = [device] if device.type == "cuda" else []
        with torch.random.fork_rng(devices), trainer.precision_plugin.forward_context():
            result = run()
        self._results.append((owner, result))
        return result

    def _notice(self, step: "_Step") -> None:
        if not self._noticed and step.trainer.is_global_zero:
            self._noticed = True
            warn(_SECOND_PASS)


class _Step(NamedTuple):
    trainer: Trainer
    outputs: Any
    batch: Any
    target: Tensor | None
    keys: tuple[str, ...]

    def inputs(self) -> tuple[tuple[Any, ...], dict[str, Any]] | None:
        network = _network(self.trainer.lightning_module)
        return None if network is None else find_inputs(self.batch, network.forward)

    def error(self, problem: str) -> InputError:
        return cannot_tell(problem, self.batch, self.outputs)

    def outputs_in(self, value: Any) -> Tensor | None:
        if isinstance(value, Tensor):
            return value if self._fits(value) else None
        if isinstance(value, Mapping):
            return next((value[key] for key in self.keys if self._fits(value.get(key))), None)
        if hasattr(value, self.keys[0]):
            return self.outputs_in(getattr(value, self.keys[0]))
        if isinstance(value, (list, tuple)):
            matrices = [item for item in value if self._fits(item) and item.ndim > 1]
            return matrices[0] if len(matrices) == 1 else None
        return None

    def _fits(self, value: Any) -> bool:
        if not (isinstance(value, Tensor) and value.is_floating_point() and value.ndim):
            return False
        target = self.target
        return target is None or (value is not target and value.shape[:1] == target.shape[:1])


def _network(pl_module: nn.Module) -> nn.Module | None:
    """The module if it defines `forward`, or else its only child with parameters."""
    if getattr(type(pl_module).forward, "__qualname__", "") != "LightningModule.forward":
        return pl_module
    trained = [
        child for child in pl_module.children() if next(child.parameters(), None) is not None
    ]
    return trained[0] if len(trained) == 1 else None


def _same_up_to_sigmoid(returned: Tensor, reference: Tensor) -> bool:
    if reference is returned._base or (
        returned._base is not None and returned._base is reference._base
    ):
        return True
    if type(returned) is Tensor and returned.data_ptr() == reference.data_ptr():
        return True
    # This waits for the device, once an epoch.
    values, logits = returned.flatten().float(), reference.flatten().float()
    return any(
        torch.allclose(values, other, rtol=0.01, atol=1e-4, equal_nan=True)
        for other in (logits, logits.sigmoid())
    )
