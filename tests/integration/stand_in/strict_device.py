"""A stand-in accelerator: real values, worked out on the CPU, under the rules of CUDA or MPS.

    with strict("cuda") as ledger:
        Trainer(strategy=strict_strategy(), callbacks=[...]).fit(model, train, validation)
        x = torch.ones(3, device=DEVICE)
    print(ledger.launches, ledger.syncs, ledger.bytes_to_host, ledger.peak_bytes)

It refuses mixed devices, NumPy views, CPU generators, operations and dtypes with no kernel, and
what `torch.use_deterministic_algorithms` forbids. Ties come out of an unstable sort backwards.
It does not model streams, autocast, a kernel's own rounding, or its workspace.

Run its tests in a process of their own. Importing it takes torch's one PrivateUse1 slot for good,
and as on a GPU, a process that is forked after a backward pass can make no other.
It needs a torch that has `_setup_privateuseone_for_python_backend`, and was run on 2.14.
"""

import sys
import weakref
from collections import Counter
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from unittest import mock

import torch
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy
from torch.utils._pytree import tree_leaves, tree_map_only
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

from lightning_econformal._core import tensors
from tests.integration.kernels import oldest_without_mps_kernel, without_kernel

_setup_privateuseone_for_python_backend("strict")
DEVICE, CPU = torch.device("strict", 0), torch.device("cpu")

_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
_TAKES_HOST_SCALARS = {"fill_", "masked_fill", "masked_fill_", "index_fill_", *_INDEXING}
_FLOATS_ONLY = {"mm", "bmm", "mv", "dot", "addmm", "addmv", "baddbmm", "convolution"}
_NO_BOOLS = {"topk", "kthvalue", "median"}
_NO_LAUNCH = {"empty", "empty_like", "empty_strided", "new_empty", "_unsafe_view", "resize_"}
_FACTORIES = """empty.memory_format empty_strided zeros ones full scalar_tensor arange arange.start
    arange.start_step linspace eye rand rand.generator randn randn.generator randperm
    randperm.generator randint randint.low _copy_from"""


@dataclass
class Ledger:
    """What the device was asked for. `syncs` and `fallbacks` count by the line that asked."""

    kind: str = "cuda"
    fallback: bool = False
    launches: int = 0
    bytes_to_host: int = 0
    live_bytes: int = 0
    peak_bytes: int = 0
    syncs: Counter = field(default_factory=Counter)
    fallbacks: Counter = field(default_factory=Counter)

    def sync(self, copied=0):
        self.syncs[_caller()] += 1
        self.bytes_to_host += copied

    def hold(self, storage):
        if not hasattr(storage, "counted"):
            storage.counted = weakref.finalize(storage, self._free, storage.nbytes())
            self.live_bytes += storage.nbytes()
            self.peak_bytes = max(self.peak_bytes, self.live_bytes)

    def _free(self, size):
        self.live_bytes -= size


_ledgers = [Ledger()]


def _caller():
    frame, skipped = sys._getframe(), (__file__, str(Path(torch.__file__).parent) + "/")
    while frame.f_code.co_filename.startswith(skipped):
        frame = frame.f_back
    return f"{'/'.join(Path(frame.f_code.co_filename).parts[-2:])}:{frame.f_lineno}"


class StrictTensor(torch.Tensor):
    """It is on `DEVICE`, and its values are in the CPU tensor `held`."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, held):
        if _ledgers[-1].kind == "mps" and held.dtype in (torch.float64, torch.complex128):
            raise TypeError("Cannot convert a MPS Tensor to float64 dtype.")
        storage = held.untyped_storage()
        with torch.inference_mode(held.is_inference()):
            self = torch.Tensor._make_wrapper_subclass(
                cls,
                held.shape,
                held.stride(),
                held.storage_offset(),
                dtype=held.dtype,
                device=DEVICE,
                storage_size=storage.nbytes(),
            )
        self.held = held
        _ledgers[-1].hold(storage)
        return self

    @classmethod
    @torch.compiler.disable
    def __torch_dispatch__(cls, op, types, args=(), kwargs=None):
        if torch._C._dispatch_has_kernel_for_dispatch_key(op.name(), "CompositeImplicitAutograd"):
            return op._op_dk(torch._C.DispatchKey.CompositeImplicitAutograd, *args, **kwargs or {})
        return _run(op, args, kwargs or {})

    def numpy(self, *, force=False):
        if not force:
            raise TypeError(f"can't convert {DEVICE} device type tensor to numpy. Use .cpu().")
        return self.detach().cpu().numpy()

    def tolist(self):
        return self.cpu().tolist()

    def __repr__(self):
        return f"{self.held!r} on {DEVICE}"

    def __format__(self, spec):
        return format(self.cpu(), spec)

    def __deepcopy__(self, memo):
        copy = self.detach().clone()
        is_weight = isinstance(self, torch.nn.Parameter)
        return torch.nn.Parameter(copy, self.requires_grad) if is_weight else copy

    def __reduce_ex__(self, protocol):
        """It comes back on the CPU, as it would from a Lightning checkpoint."""
        return self.detach().cpu().__reduce_ex__(protocol)


def _run(op, args, kwargs):
    name, ledger = op.overloadpacket.__name__, _ledgers[-1]
    if name == "_copy_from":  # how `torch.tensor(..., device=...)` arrives
        return _run(torch.ops.aten.copy_.default, (args[1], args[0], *args[2:]), kwargs)
    given = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
    to_host = kwargs.get("device") == CPU or (name == "copy_" and args[0].is_cpu)
    if name in ("copy_", "_to_copy"):
        source = args[name == "copy_"]
        if to_host:
            ledger.sync(source.nbytes)
        elif source.is_cpu and source.numel() and not (kwargs.get("non_blocking") or any(args[2:])):
            ledger.sync()
    elif op.namespace == "aten":
        _check_devices(op, name, args, kwargs, given)
        _check_kernel(op, name, args, given)
        if _waits(op, name, args, kwargs):
            ledger.sync(args[0].element_size() * (name == "_local_scalar_dense"))
    ledger.launches += not (op.is_view or name in _NO_LAUNCH or name == "_local_scalar_dense")

    own_args, own_kwargs = tree_map_only(StrictTensor, lambda t: t.held, (args, kwargs))
    own_kwargs |= {"device": CPU} if kwargs.get("device") else {}
    if name == "sort" and not kwargs.get("stable") and given[0].ndim and len(given) == 1:
        result = _sort_with_ties_backwards(*own_args, **own_kwargs)
    else:
        result = op(*own_args, **own_kwargs)
    if to_host:
        return args[0] if name == "copy_" else result
    written = {id(t.held): t for t in given if isinstance(t, StrictTensor)}

    def wrap(held):
        if not op._schema.is_mutable or id(held) not in written:
            return StrictTensor(held)
        if ((own := written[id(held)]).shape, own.stride()) != (held.shape, held.stride()):
            own.data = StrictTensor(held)
        return own

    return tree_map_only(torch.Tensor, wrap, result)


def _check_devices(op, name, args, kwargs, given):
    if kwargs.get("generator") is not None:
        raise RuntimeError(f"Expected a '{DEVICE.type}' device type for generator but found 'cpu'")
    indices = args[1] if name in _INDEXING and not args[0].is_cpu else ()
    scalars = torch.Tag.pointwise in op.tags or name in _TAKES_HOST_SCALARS
    written = kwargs.get("out", args[0] if name.endswith("_") else None)
    for tensor in given:
        excused = scalars and not tensor.ndim and tensor is not written
        if tensor.is_cpu and not excused and not any(tensor is index for index in indices):
            raise RuntimeError(f"Expected all tensors to be on the same device, in {op}.")


def _check_kernel(op, name, args, given):
    ledger = _ledgers[-1]
    if op.name() in _without_kernel(ledger.kind):
        if not ledger.fallback:
            raise NotImplementedError(
                f"The operator '{op.name()}' is not implemented for the {ledger.kind} device."
            )
        ledger.fallbacks[f"{op.name()} at {_caller()}"] += 1
        ledger.sync(sum(tensor.nbytes for tensor in given))
    if ledger.kind != "cuda" or not given:
        return
    first = given[0]
    if (name in _FLOATS_ONLY and not (first.is_floating_point() or first.is_complex())) or (
        name in _NO_BOOLS and first.dtype == torch.bool
    ):
        raise NotImplementedError(f'"{name}_cuda" not implemented for {first.dtype}')
    if torch.get_deterministic_debug_mode() == 2 and _is_racy(op, name, args):
        raise RuntimeError(f"{op} does not have a deterministic implementation")


def _is_racy(op, name, args):
    """Forward operations only. The last two count if this version of torch says so."""
    refused = torch.use_deterministic_algorithms.__doc__.split("will throw a\n")[-1]
    return (
        name in ("put", "put_", "histc")
        or (name == "bincount" and len(args) > 1 and args[1] is not None)
        or (name in ("median", "nanmedian") and op._overloadname.startswith("dim"))
        or (name.startswith("scatter_reduce") and "prod" in args[4:])
        or (name == "cumsum" and args[0].is_floating_point() and "torch.cumsum" in refused)
        or (name == "kthvalue" and "torch.kthvalue" in refused)
    )


def _waits(op, name, args, kwargs):
    if name in _INDEXING:  # a mask is counted first, and an index on the host is copied
        return any(i is not None and (i.is_cpu or i.dtype == torch.bool) for i in args[1])
    reads = {torch.Tag.dynamic_output_shape, torch.Tag.data_dependent_output} & set(op.tags)
    return bool(reads) and kwargs.get("output_size") is None


@cache
def _without_kernel(kind):
    """Under MPS's rules an operation needs a kernel in the oldest supported torch too."""
    return without_kernel(kind) | (oldest_without_mps_kernel() if kind == "mps" else set())


def _sort_with_ties_backwards(values, dim=-1, descending=False, stable=None):
    ordered, order = values.flip(dim).sort(dim=dim, descending=descending, stable=True)
    return ordered, values.shape[dim] - 1 - order


def _register_factories():
    library = torch.library.Library("aten", "IMPL")
    for name in _FACTORIES.split():
        packet, _, overload = name.partition(".")
        op = getattr(getattr(torch.ops.aten, packet), overload or "default")
        library.impl(name, lambda *args, _op=op, **kwargs: _run(_op, args, kwargs), "PrivateUse1")
    return library


_library = _register_factories()


@contextmanager
def strict(kind="cuda", *, fallback=False):
    """Follow the rules of "cuda" or "mps", and have the package take `DEVICE` for one.

    `fallback` runs an operation that has no kernel, as PYTORCH_ENABLE_MPS_FALLBACK=1 does.
    """
    with ExitStack() as stack:
        for function in vars(tensors).values():
            code = getattr(function, "__code__", None)
            if code and function.__module__ == tensors.__name__ and kind in code.co_consts:
                renamed = tuple(DEVICE.type if c == kind else c for c in code.co_consts)
                stack.callback(setattr, function, "__code__", code)
                function.__code__ = code.replace(co_consts=renamed)
        # A parameter cannot become a tensor of another class in place.
        flag = "_overwrite_module_params_on_conversion"
        stack.enter_context(mock.patch.object(torch.__future__, flag, True))
        stack.enter_context(torch.autograd.set_multithreading_enabled(False))
        _ledgers.append(Ledger(kind, fallback))
        stack.callback(_ledgers.pop)
        yield _ledgers[-1]


class StrictAccelerator(CPUAccelerator):
    def setup_device(self, device):
        pass


def strict_strategy():
    """For `Trainer(strategy=...)`, with no `accelerator` beside it."""
    return SingleDeviceStrategy(DEVICE, accelerator=StrictAccelerator())
