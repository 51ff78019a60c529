"""What the table of metrics says of each, and which names it keeps for itself."""

import pytest
import torch

from torchsim import metrics


@pytest.fixture(autouse=True)
def _own_table(monkeypatch):
    monkeypatch.setattr(metrics, "_TABLE", dict(metrics._TABLE))


@pytest.mark.parametrize(
    ("name", "title"),
    [("psnr", "PSNR"), ("lri_plus", "LRI+"), ("ape", "APE"), ("surface_distance", "ASSD"), ("smsim", "smsim")],
)
def test_a_metric_has_the_title_that_papers_print(name, title):
    assert metrics.get(name).title == title


def test_a_registered_metric_has_its_name_for_a_title():
    assert metrics.register("mae", torch.nn.L1Loss(), higher_is_better=False).title == "mae"


def test_only_psnr_has_other_than_four_decimals():
    decimals = {name: metrics.get(name).decimals for name in metrics.names()}
    assert {name: count for name, count in decimals.items() if count != 4} == {"psnr": 2}


@pytest.mark.parametrize("name", ["ssim", "worst_ssim", "lpips", "flip", "dice", "drd"])
def test_the_name_of_a_built_in_metric_cannot_be_registered(name):
    with pytest.raises(ValueError, match="is taken"):
        metrics.register(name, torch.nn.L1Loss(), higher_is_better=False)
