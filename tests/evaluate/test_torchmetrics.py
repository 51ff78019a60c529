"""The adapter behaves as any `torchmetrics.Metric`."""

import pytest
import torch
import torchmetrics

import torchsim
from tests.helpers import close, noisy_pair
from torchsim.evaluate import as_torchmetric

X, Y = noisy_pair(2, 1, 16, 16)
MASK = Y > 0.3


@pytest.mark.parametrize("option", ["sync_on_compute", "compute_with_cache"])
def test_it_takes_the_options_of_the_base_class(option):
    assert getattr(as_torchmetric("psnr", **{option: False}), option) is False


@pytest.mark.parametrize("options", [{"mask": MASK}, {"crop": 2}])
def test_options_can_go_to_each_call(options):
    close(as_torchmetric("psnr")(X, Y, **options), torchsim.psnr(X, Y, **options).mean(), 1e-5)


def test_a_collection_gives_a_mask_only_to_members_that_take_one():
    collection = torchmetrics.MetricCollection([as_torchmetric("ssim"), as_torchmetric("stsim")])
    collection.update(X, Y, mask=MASK)
    close(list(collection.compute().values()), [torchsim.ssim(X, Y, mask=MASK).mean(), torchsim.stsim(X, Y).mean()])


@pytest.mark.parametrize("options", [{"mask": MASK}, {"data_range": torch.ones(2)}])
def test_its_tensors_follow_it(options):
    assert all(value.is_meta for value in as_torchmetric("psnr", **options).to("meta").options.values())


@pytest.mark.parametrize("values", [None, [torch.tensor(1.0), torch.tensor(2.0)]])
def test_it_plots(values):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    mean = as_torchmetric("psnr")
    mean.update(X, Y)
    figure, axes = mean.plot(values)
    pyplot.close(figure)
    assert axes.lines


def test_calls_add_to_the_count_of_empty_images():
    mean = as_torchmetric("ssim")
    for _ in range(2):
        mean(X, Y, mask=torch.zeros(16, 16))
    assert mean.empty == 4


def test_a_state_without_that_count_loads():
    saved, loaded = as_torchmetric("psnr"), as_torchmetric("psnr")
    saved.persistent(True)
    saved.update(X, Y)
    loaded.load_state_dict({name: value for name, value in saved.state_dict().items() if name != "empty_images"})
    loaded.update(X, Y)
    close(loaded.compute(), saved.compute())
