import pytest
import torch

from tests.test_replay import check, graphs, pair, step, warmed  # noqa: F401
from torchsim import losses
from torchsim.core import tiling


def test_a_dict_of_layers_is_replayed(check):  # noqa: F811
    loss = warmed(losses.VGGLoss(layers={"conv1_2": 0.5, "relu2_1": 1}))
    check(step, loss, *pair())


def test_a_changed_weight_of_a_layer_is_seen(check):  # noqa: F811
    layers = {"conv1_2": 0.5}
    loss = warmed(losses.VGGLoss(layers=layers))
    layers["conv1_2"] = 2.0
    check(step, loss, *pair(), replays=0)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_a_step_under_autocast_is_replayed(dtype, check, monkeypatch):  # noqa: F811
    monkeypatch.setattr(tiling, "HOSTS", set())
    loss = torch.autocast("cpu", dtype)(losses.LPIPSLoss())
    check(step, warmed(loss, *pair((31, 32))), *pair((31, 32)))
