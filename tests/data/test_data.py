"""The data modules, on small files in the forms that users have, and a server on loopback."""

import io
import pickle
import tarfile
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import torch
from PIL import Image

from lightning_econformal import InputError
from lightning_econformal.data import CIFAR10, CIFAR10H, FEMNIST, ambiguous_rows
from lightning_econformal.models import EfficientNetB0, LeNet
from tests.conftest import DATA, data_file
from tests.storage.test_files import Trap

RNG = np.random.default_rng(0)
LETTERS = RNG.integers(256, size=(120, 28, 28), dtype=np.uint8)
PIXELS = RNG.integers(256, size=(20, 3072), dtype=np.uint8)
VOTES = np.tile([[5, 5] + [0] * 8, [9, 1] + [0] * 8], (10, 1))


def saved(write):
    buffer = io.BytesIO()
    write(buffer)
    return buffer.getvalue()


def parquet(**changes):
    images = [
        {"bytes": saved(lambda f, a=array: Image.fromarray(a).save(f, "PNG")), "path": None}
        for array in LETTERS
    ]
    columns = {
        "image": images,
        "writer_id": [f"f{i % 20}" for i in range(120)],
        "hsf_id": [0] * 120,
        "character": np.arange(120) % 62,
    }
    return saved(lambda file: pq.write_table(pa.table(columns | changes), file))


def python2_batch():
    """The opcodes that Python 2 wrote for the real batches, where text is a byte string."""

    def text(value):
        return b"U" + bytes([len(value)]) + value + b"q\x01"

    labels = b"".join(b"K" + bytes([i % 10]) for i in range(20))
    pixels = b"T" + PIXELS.size.to_bytes(4, "little") + PIXELS.tobytes()
    return (
        b"\x80\x02}("
        + text(b"labels")
        + b"]q\x02("
        + labels
        + b"e"
        + text(b"data")
        + b"(K\x01"
        + pixels
        + b"tu."
    )


def cifar_archive(batch=None):
    batch = batch or python2_batch()

    def write(file):
        with tarfile.open(fileobj=file, mode="w:gz") as archive:
            for name in [f"data_batch_{i}" for i in range(1, 6)] + ["test_batch"]:
                member = tarfile.TarInfo(f"cifar-10-batches-py/{name}")
                member.size = len(batch)
                archive.addfile(member, io.BytesIO(batch))

    return saved(write)


@pytest.fixture
def server(monkeypatch):
    """Gives the URL at which some content is served. `cut` ends the reply early."""
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    replies = {}

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            content, cut = replies[self.path]
            self.send_response(404 if content is None else 200)
            self.send_header("Content-Length", str(len(content or b"")))
            self.end_headers()
            self.wfile.write((content or b"")[:cut])

        def log_message(self, *_):
            pass

    def serve(content, cut=None):
        replies[path := f"/{len(replies)}"] = content, cut
        return f"http://127.0.0.1:{listener.server_port}{path}"

    with HTTPServer(("127.0.0.1", 0), Handler) as listener:
        threading.Thread(target=listener.serve_forever, args=(0.01,), daemon=True).start()
        yield serve
        listener.shutdown()


def ready(module):
    module.prepare_data()
    module.setup("fit")
    return module


def test_femnist_downloads_and_keeps_writers_apart(server, capsys):
    data = ready(FEMNIST("data", download=True, url=server(parquet())))
    assert "100%" in capsys.readouterr().err
    writers = [set(split.columns["writer"]) for split in data.splits.values()]
    assert [len(names) for names in writers] == [15, 1, 4]
    assert len(set.union(*writers)) == 20
    batch = next(iter(data.test_dataloader()))
    row = int(batch["writer"][0][1:])
    assert torch.equal(batch["image"][0, 0], torch.from_numpy(LETTERS[row]) / 255)
    assert batch["label"][0] == row
    assert LeNet()(batch["image"]).shape == (24, 62)
    assert len(ready(FEMNIST("data", download=True, url=server(None))).splits["test"]) == 24


@pytest.mark.parametrize(
    "batch",
    [
        None,
        *(
            pickle.dumps({"data": PIXELS, "labels": [i % 10 for i in range(20)], "trap": Trap()}, p)
            for p in (2, 5)
        ),
    ],
    ids=["python 2", "protocol 2", "protocol 5"],
)
def test_cifar_is_read_without_unpickling(server, batch):
    urls = {
        "url": server(cifar_archive(batch)),
        "votes_url": server(saved(lambda file: np.save(file, VOTES))),
    }
    data = ready(CIFAR10H("data", download=True, **urls))
    assert np.array_equal(
        data.splits["val"].columns["image"],
        PIXELS.reshape(20, 3, 32, 32).transpose(0, 2, 3, 1)[::2],
    )
    ambiguous = next(iter(data.val_dataloader()))
    assert ambiguous["label"].tolist() == [0, 2, 4, 6, 8] * 2
    assert ambiguous["votes_per_class"].tolist() == VOTES[::2].tolist()
    assert not Path("unpickled").exists()


def test_torchvisions_unpacked_folder_and_the_vote_shares():
    with tarfile.open(fileobj=io.BytesIO(cifar_archive())) as archive:
        Path("data/cifar-10-batches-py").mkdir(parents=True)
        for member in archive:
            Path("data", member.name).write_bytes(archive.extractfile(member).read())
    np.save("data/cifar10h-probs.npy", (VOTES / 10).astype(np.float32))
    assert {name: len(split) for name, split in ready(CIFAR10("data")).splits.items()} == {
        "train": 90,
        "val": 10,
        "test": 20,
    }
    data = ready(CIFAR10H("data"))
    assert len(data.splits["val"]) == 10
    assert EfficientNetB0()(next(iter(data.val_dataloader()))["image"]).shape == (10, 10)


def test_each_training_image_gets_its_own_shift_and_flip(server):
    data = ready(
        CIFAR10H(
            "data",
            download=True,
            url=server(cifar_archive()),
            votes_url=server(saved(lambda f: np.save(f, VOTES))),
        )
    )
    original = data.splits["val"][0]["image"]
    padded = torch.nn.functional.pad(original, [4] * 4, value=torch.nan)
    crops = {
        (top, left, flip): padded[:, top : top + 32, left : left + 32].flip([2] * flip)
        for top in range(9)
        for left in range(9)
        for flip in (0, 1)
    }
    images = data.splits["train"].__getitems__([0] * 30)["image"]
    found = [
        next(key for key, crop in crops.items() if ((image == crop) | crop.isnan()).all())
        for image in images
    ]
    assert len(set(found)) > 20
    assert {flip for *_, flip in found} == {0, 1}


@pytest.mark.parametrize(
    ("kind", "reply", "message"),
    [
        (FEMNIST, lambda: (parquet(), 5000), "download is truncated"),
        (FEMNIST, lambda: (b"<html>Sign in</html>",), "wrong layout"),
        (
            FEMNIST,
            lambda: (parquet(character=np.arange(120)),),
            "wrong layout: expected labels in 0..61",
        ),
        (FEMNIST, lambda: (None,), "download failed.*404"),
        (CIFAR10, lambda: (cifar_archive()[:5000],), "truncated"),
        (
            CIFAR10,
            lambda: (cifar_archive(pickle.dumps({"data": b"abc", "labels": [1]})),),
            "wrong layout",
        ),
    ],
)
def test_a_bad_download_is_named_and_not_kept(server, kind, reply, message):
    with pytest.raises(InputError, match=f"{message}.*put it at data"):
        ready(kind("data", download=True, url=server(*reply())))
    assert not list(Path().rglob("*.*"))


def test_a_users_own_bad_file_is_named_and_left_alone():
    np.savez(
        "femnist_train.npz",
        images=LETTERS[:, :20],
        labels=np.zeros(120, int),
        writers=np.arange(120),
    )
    np.savez("femnist_test.npz")
    with pytest.raises(InputError, match=r"femnist_train\.npz has the wrong layout"):
        ready(FEMNIST("."))
    assert Path("femnist_train.npz").exists()
    with pytest.raises(
        InputError, match=r"put it at cifar-10-python\.tar\.gz, or pass download=True"
    ):
        ready(CIFAR10("."))


def test_the_real_ambiguous_images_line_up_with_their_votes(cifar10h):
    data_file("cifar10_images.zip")
    chosen = ambiguous_rows(cifar10h["votes_per_class"])
    assert chosen.sum() == 857
    assert np.array_equal(
        ready(CIFAR10H(DATA)).splits["val"].columns["label"], cifar10h["labels"][chosen]
    )
