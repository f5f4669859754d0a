"""Read CIFAR-10 from torchvision's files, or from folders of images."""

import pickletools
import tarfile
import zipfile
from pathlib import Path, PurePosixPath

import numpy as np

from lightning_econformal._core.errors import InputError
from lightning_econformal._tables.containers import readable
from lightning_econformal.data._images import Columns, check_layout, decode_images

ARCHIVE = "cifar-10-python.tar.gz"
PLACES = ("cifar-10-batches-py", ARCHIVE, "cifar10_images.zip", "cifar10_images")
CLASSES = ("airplane", "automobile", "bird", "cat", "deer", "dog", "frog", "horse", "ship", "truck")
_BATCHES = {"train": [f"data_batch_{number}" for number in range(1, 6)], "test": ["test_batch"]}
_IMAGE_SUFFIXES = (".jpg", ".jpeg", ".png")


def read_cifar(path: Path, name: str) -> dict[str, Columns]:
    """The "train" and "test" images, (N, 32, 32, 3). `name` tells the kind of file."""
    with readable(name):
        files = _read_files(path, name)
        split = _from_images if "cifar10_images" in PurePosixPath(name).name else _from_batches
        return {
            part: check_layout(split(files, part, name), (32, 32, 3), 10, name) for part in _BATCHES
        }


def _read_files(path: Path, name: str) -> dict[PurePosixPath, bytes]:
    """Archives are read in memory, so no member is ever written to disk."""
    if path.is_dir():
        return {PurePosixPath(f.as_posix()): f.read_bytes() for f in path.rglob("*") if f.is_file()}
    if name.endswith(".zip"):
        with zipfile.ZipFile(path) as zipped:
            return {PurePosixPath(member): zipped.read(member) for member in zipped.namelist()}
    with tarfile.open(path, "r:gz") as archive:
        opened = (
            (member.name, archive.extractfile(member)) for member in archive if member.isfile()
        )
        return {PurePosixPath(member): file.read() for member, file in opened if file}


def _from_images(files: dict[PurePosixPath, bytes], part: str, name: str) -> Columns:
    paths = sorted(
        path
        for path in files
        if path.parent.parent.name == part
        and path.suffix in _IMAGE_SUFFIXES
        and path.name[0] != "."
    )
    if not paths or any(path.parent.name not in CLASSES for path in paths):
        raise InputError(f"{name} has the wrong layout: expected {part}/<class name>/<image>.")
    if part == "test":  # the votes go by row, so the order matters
        paths.sort(key=lambda path: int(path.stem))
        if [int(path.stem) for path in paths] != list(range(len(paths))):
            raise InputError(
                f"{name} has the wrong layout: name each test image by its row, from 0."
            )
    return {
        "image": decode_images((files[path] for path in paths), len(paths), "RGB", name),
        "label": np.array([CLASSES.index(path.parent.name) for path in paths]),
    }


def _from_batches(files: dict[PurePosixPath, bytes], part: str, name: str) -> Columns:
    by_name = {path.name: content for path, content in files.items()}
    if absent := [batch for batch in _BATCHES[part] if batch not in by_name]:
        raise InputError(f"{name} has the wrong layout: it lacks {absent[0]}.")
    batches = [_scan_batch(by_name[batch]) for batch in _BATCHES[part]]
    return {key: np.concatenate([batch[key] for batch in batches]) for key in ("image", "label")}


def _scan_batch(content: bytes) -> Columns:
    """A batch is a pickle. Its opcodes are read as data, and none of them is run."""
    pixels = b""
    labels = []
    in_labels = False
    for opcode, value, _ in pickletools.genops(content):
        if isinstance(value, (str, bytes, bytearray)):
            raw = value.encode("latin-1") if isinstance(value, str) else bytes(value)
            pixels = max(pixels, raw, key=len)
            in_labels = raw == b"labels"
        elif in_labels and opcode.name.startswith("BININT"):
            labels.append(value)
    images = np.frombuffer(pixels, np.uint8).reshape(len(labels), 3, 32, 32)
    return {"image": images.transpose(0, 2, 3, 1), "label": np.array(labels)}
