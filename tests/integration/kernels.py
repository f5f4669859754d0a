"""Which operations have no kernel on a kind of device, by torch's own table.

Under the oldest supported torch, `python -m tests.integration.kernels` rewrites that one's list.
"""

from pathlib import Path

import torchgen
import yaml

OLDEST_TORCH = "2.6"
TABLE = Path(torchgen.__file__).parent / "packaged/ATen/native/native_functions.yaml"
OLDEST_LIST = Path(__file__).parents[1] / "fixtures" / "oldest_torch_without_mps_kernel.txt"


def oldest_without_mps_kernel():
    return set(OLDEST_LIST.read_text().split())


def without_kernel(kind, table=TABLE):
    """From the table that this version of torch was built from."""
    loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
    entries = {e["func"].split("(")[0]: e for e in yaml.load(table.read_text(), loader)}

    def backends(entry):
        own = {key.strip() for keys in entry.get("dispatch", ()) for key in keys.split(",")}
        own |= {"CPU", "CUDA"} if "ufunc_inner_loop" in entry else set()
        delegate = entry.get("structured_delegate")
        return own | backends(entries[delegate]) if delegate else own

    return {
        f"aten::{name}"
        for name, entry in entries.items()
        if "CPU" in (own := backends(entry)) and kind.upper() not in own
        if not any(key.startswith("Composite") and "Nested" not in key for key in own)
    }


if __name__ == "__main__":
    OLDEST_LIST.write_text("\n".join(sorted(without_kernel("mps"))) + "\n")
