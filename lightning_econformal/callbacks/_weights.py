"""The fingerprint of the weights that really made an epoch's outputs."""

from torch import nn

from lightning_econformal._storage import fingerprints
from lightning_econformal._storage.fingerprints import Checksum, Fingerprint

UNSEEN_WEIGHTS = (
    "This strategy keeps the weights in pieces that cannot be read, so a stale calibration will "
    "not be noticed. Validate again after any change of the weights."
)
_MOST_SNAPSHOTS = 8


def fingerprint_of(module: nn.Module) -> list[Fingerprint]:
    checksums = fingerprints.start_fingerprint(fingerprints.weights_of(module))
    return fingerprints.finish_fingerprint(checksums)


def hides_weights(module: nn.Module, strategy: object) -> bool:
    """FSDP1 flattens the weights into shards, and ZeRO-3 leaves empty tensors in their place."""
    flattens = any(kind.__name__.endswith("FSDPStrategy") for kind in type(strategy).__mro__)
    return flattens or any(hasattr(weights, "ds_id") for weights in module.parameters())


class WeightsInUse:
    """Taken inside the first batch, since weights may be swapped for an epoch or for one call."""

    def __init__(self, module: nn.Module) -> None:
        self._module, self._names = module, fingerprints.weight_names(module)
        self._snapshots: dict[int, dict[str, Checksum]] = {}
        self._chosen: dict[str, Checksum] | None = None

    @property
    def settled(self) -> bool:
        return self._chosen is not None

    def snapshot(self, call: int) -> None:
        if len(self._snapshots) < _MOST_SNAPSHOTS:
            weights = fingerprints.weights_of(self._module, self._names)
            self._snapshots[call] = fingerprints.start_fingerprint(weights)

    def settle(self, call: int | None) -> None:
        """`call` made the outputs. Without it, the last call is taken to have."""
        if not self._snapshots:
            self.snapshot(0)
        before = [number for number in self._snapshots if call is None or number <= call]
        self._chosen = self._snapshots[max(before or self._snapshots)]
        self._snapshots = {}

    def forms(self) -> list[Fingerprint] | None:
        """This waits for the device. It is None if there was no batch."""
        return None if self._chosen is None else fingerprints.finish_fingerprint(self._chosen)
