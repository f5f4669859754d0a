"""The fingerprint of the weights that really made an epoch's outputs."""

from torch import nn

from lightning_econformal._storage.fingerprints import PendingFingerprint
from lightning_econformal._storage.staleness import FoundWeights
from lightning_econformal._storage.weights import Weights, read_weights

UNSEEN_WEIGHTS = (
    "This strategy keeps the weights in pieces that cannot be read, so a stale calibration will "
    "not be noticed. Validate again after any change of the weights."
)
_MOST_SNAPSHOTS = 8


def fingerprint_of(module: nn.Module) -> FoundWeights:
    return FoundWeights.of(read_weights(module))


def hides_weights(module: nn.Module, strategy: object) -> bool:
    """Return whether the weights cannot be read: FSDP1 flattens them, and ZeRO-3 empties them."""
    flattens = any(kind.__name__.endswith("FSDPStrategy") for kind in type(strategy).__mro__)
    return flattens or any(hasattr(weights, "ds_id") for weights in module.parameters())


class WeightsInUse:
    """Fingerprints the weights inside the first batch, as they may be swapped for just one call."""

    def __init__(self, module: nn.Module) -> None:
        self._module = module
        self._snapshots: dict[int, tuple[Weights, PendingFingerprint]] = {}
        self._chosen: tuple[Weights, PendingFingerprint] | None = None

    @property
    def is_chosen(self) -> bool:
        return self._chosen is not None

    def snapshot(self, call: int) -> None:
        """Fingerprint the weights as they are after the step's module call of this number."""
        if len(self._snapshots) < _MOST_SNAPSHOTS:
            weights = read_weights(self._module)
            pending = PendingFingerprint(weights.tensors)
            self._snapshots[call] = weights._replace(tensors=[]), pending

    def choose(self, call: int | None) -> None:
        """Keep the snapshot of the call that made the outputs, or of the last call for None."""
        if not self._snapshots:
            self.snapshot(0)
        before = [number for number in self._snapshots if call is None or number <= call]
        self._chosen = self._snapshots[max(before or self._snapshots)]
        self._snapshots = {}

    def found(self) -> FoundWeights | None:
        """Return the chosen fingerprint, or None if no batch came. This waits for the device."""
        if self._chosen is None:
            return None
        weights, pending = self._chosen
        return FoundWeights.of(weights, pending.forms())
