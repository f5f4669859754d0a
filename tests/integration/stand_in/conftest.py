import pytest
import torch


@pytest.fixture(autouse=True)
def no_determinism_afterwards():
    """`Trainer(deterministic=True)` sets a switch of the whole process."""
    yield
    torch.use_deterministic_algorithms(False)
