"""What the tests and the examples in docstrings share."""

import random

import pytest
import torch

from tests import trunks


def pytest_collectstart():
    """Parameters and constants that a module draws as it is imported are the same in every run."""
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def seeded():
    random.seed(0)
    torch.manual_seed(0)


@pytest.fixture(scope="session", autouse=True)
def random_trunks(tmp_path_factory):
    """Torch's cache holds random trunks, so that nothing is downloaded, here or in any process that a test starts."""
    home = tmp_path_factory.mktemp("torch-home")
    trunks.save_random(home)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TORCH_HOME", str(home))
        yield home


@pytest.fixture
def imagenet_trunks(monkeypatch):
    if not trunks.are_fetched():
        pytest.skip("needs ImageNet's trunks; run python -m tests.trunks")
    monkeypatch.setenv("TORCH_HOME", str(trunks.FOLDER))


@pytest.fixture(autouse=True)
def needs_of_examples(request, monkeypatch):
    """The example of `register` gets a table of its own, and that of `as_torchmetric` needs its extra."""
    if request.node.name == "torchsim.metrics.register":
        from torchsim import metrics

        monkeypatch.setattr(metrics, "_TABLE", dict(metrics._TABLE))
    elif request.node.name == "torchsim.evaluate.accumulator.as_torchmetric":
        pytest.importorskip("torchmetrics")
