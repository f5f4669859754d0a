"""Run the tests on the stand-in accelerator, and check the list of kernels that they rely on."""

from importlib.metadata import requires
from pathlib import Path

import pytest
import torch

from tests.conftest import ROOT
from tests.helpers import run_python
from tests.integration.kernels import OLDEST_TORCH, oldest_without_mps_kernel, without_kernel


def test_the_package_on_the_stand_in_accelerator():
    """It needs a process of its own, since it takes torch's one slot for a new kind of device."""
    if not hasattr(torch.utils.backend_registration, "_setup_privateuseone_for_python_backend"):
        pytest.skip("This torch cannot register a device in Python.")
    files = sorted(Path(__file__).with_name("stand_in").glob("test_*.py"))
    files.sort(key=lambda file: file.name != "test_ranks.py")  # it forks, so it comes first
    options = ("-q", "--tb=short", "-p", "no:cacheprovider", "--rootdir", ROOT)
    result = run_python("-m", "pytest", *options, *files, timeout=1500)
    assert result.returncode == 0, result.stdout[-8000:] + result.stderr[-2000:]


def test_the_list_of_missing_mps_kernels_is_that_of_the_oldest_torch():
    assert f"torch>={OLDEST_TORCH}" in requires("lightning-econformal")
    assert "aten::take" in oldest_without_mps_kernel()
    if torch.__version__.startswith(f"{OLDEST_TORCH}."):  # as under `make test-lowest`
        assert oldest_without_mps_kernel() == without_kernel("mps")
