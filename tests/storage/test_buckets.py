"""Report folders on a local S3 server, signed addresses, and what a killed run leaves."""

import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import boto3
import fsspec
import pytest
from lightning.pytorch.callbacks import ModelCheckpoint
from moto.server import ThreadedMotoServer

from lightning_econformal import (
    Calibration,
    EConformalCallback,
    InputError,
    Report,
    Thresholds,
    calibrate,
)
from lightning_econformal.cli import main
from tests.helpers import Scaled, loader, make_trainer, synthetic, validate

pytestmark = pytest.mark.filterwarnings("ignore:The evaluation rows", "ignore:.*chose")


@pytest.fixture(scope="module")
def s3():
    """Yield a client of its own, which stands for another process."""
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{server.get_host_and_port()[1]}")
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("AWS_DEFAULT_REGION", "us-east-1")
        patch.setenv("AWS_ACCESS_KEY_ID", "testing")
        patch.setenv("AWS_SECRET_ACCESS_KEY", "testing")
        client = boto3.client("s3")
        client.create_bucket(Bucket="runs")
        yield client
    fsspec.get_filesystem_class("s3").clear_instance_cache()
    server.stop()


def names_under(s3, prefix):
    found = s3.list_objects_v2(Bucket="runs", Prefix=prefix)["Contents"]
    return {one["Key"].removeprefix(prefix) for one in found}


@pytest.mark.parametrize("name", ["plain", "layers=[64,64]/lr=1e-3?*"])
def test_a_report_folder_is_written_replaced_and_read_on_s3(s3, name):
    url = f"s3://runs/{name}"
    for alpha in (0.1, 0.2):
        callback = EConformalCallback(alpha, method="p", dirpath=url)
        validate(callback)
        assert Report.load(url).coverage == callback.report.coverage
        assert Thresholds.load(url).alpha == alpha
        assert Calibration.load(f"{url}/calibration.safetensors").n == callback.calibration.n
    validate(EConformalCallback(method="p", dirpath="local"))
    assert names_under(s3, f"{name}/") == {file.name for file in Path("local").iterdir()}
    assert main(["check", url, "--baseline", url]) == 0


def test_the_best_folder_follows_the_checkpoint_on_s3(s3):
    saver = ModelCheckpoint("weights", monitor="val/conformal/set_size")
    callback = EConformalCallback(method="p", dirpath="s3://runs/fit[1]", plot_every_n_epochs=0)
    trainer = make_trainer(callback, saver, max_epochs=3, enable_checkpointing=True)
    trainer.fit(Scaled(), loader(), loader())
    assert Report.load("s3://runs/fit[1]/best").checkpoint == saver.best_model_path
    assert not [name for name in names_under(s3, "fit[1]/") if name.endswith(("partial", "staged"))]


def test_a_service_finds_thresholds_that_it_once_missed(s3):
    s3.put_object(Bucket="runs", Key="late/report.html", Body=b"")
    with pytest.raises(InputError, match="no file"):
        Thresholds.load("s3://runs/late")
    for alpha in (0.1, 0.125):
        calibrate(*synthetic()).thresholds(alpha, "p").save("thresholds.json")
        s3.upload_file("thresholds.json", "runs", "late/thresholds.json")
        assert Thresholds.load("s3://runs/late").alpha == alpha


@pytest.mark.parametrize("place", ["report", "s3://runs/killed"])
def test_the_next_run_clears_what_a_killed_one_left_and_nothing_else(s3, place):
    filesystem, folder = fsspec.core.url_to_fs(place)
    left = [".report.json.0123abcd.partial", "best/thresholds.json.89abcdef.staged"]
    kept = [".notes.txt.0123abcd.partial", "report.json.backup"]
    filesystem.makedirs(f"{folder}/best", exist_ok=True)
    for name in left + kept:
        filesystem.pipe_file(f"{folder}/{name}", b"x")
    validate(EConformalCallback(method="p", dirpath=place, plot_every_n_epochs=0))
    filesystem.invalidate_cache()
    assert [name for name in left + kept if filesystem.exists(f"{folder}/{name}")] == kept


@pytest.fixture
def signed(tmp_path):
    """Yield the address of a file on a server that wants its signature byte for byte."""
    signature = f"X-Signature=a%2Fb%3D%7E&X-Token={'t' * 400}"

    class Checking(SimpleHTTPRequestHandler):
        def send_head(self):
            return super().send_head() if self.path.endswith(signature) else self.send_error(403)

    handler = partial(Checking, directory=tmp_path)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield lambda name: f"http://127.0.0.1:{server.server_port}/{name}?{signature}"
        server.shutdown()


def test_signed_addresses_are_read_and_their_signatures_stay_out_of_errors(signed, capsys):
    validate(callback := EConformalCallback(method="p", dirpath="report", plot_every_n_epochs=0))
    assert Calibration.load(signed("report/calibration.safetensors")).n == callback.calibration.n
    assert Thresholds.load(signed("report/thresholds.json")).alpha == 0.1
    assert Report.load(signed("report/report.json")).coverage == callback.report.coverage
    assert main(["check", signed("absent/report.json")]) == 2
    error = capsys.readouterr().err.splitlines()[-1]  # the lines before it are the server's
    assert "absent/report.json" in error and "Signature" not in error


def test_a_presigned_s3_address_gives_its_calibration(s3):
    calibrate(*synthetic()).save("s3://runs/shared/calibration.safetensors")
    place = {"Bucket": "runs", "Key": "shared/calibration.safetensors"}
    assert Calibration.load(s3.generate_presigned_url("get_object", place)).n == 400
