from functools import partial

import numpy as np
import pytest
import scipy.ndimage
import scipy.signal
import scipy.stats
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.utils.checkpoint import checkpoint

from tests.helpers import all_close, close, gradients, on_both, photograph
from torchsim.demo.experiments import descend
from torchsim.losses import SlicedWassersteinLoss
from torchsim.texture import FeatureIndex, sliced_wasserstein
from torchsim.texture.metrics.wasserstein import Slicing
from torchsim.texture.slabs import projected_slabs

SHARES = (0, 0.01, 0.25, 0.5, 0.9, 1)


def sorted_integrals(values):
    steps = np.linspace(0, 1, len(values) + 1)
    return np.diff(np.interp(SHARES, steps, np.append(0, np.sort(values).cumsum()) / len(values)))


@given(st.sampled_from([1, 2, 7, 8, 9, 500, 5000]), st.sampled_from([1, 3]), st.sampled_from([0, 1e-3, 1]))
def test_slabs_equal_those_of_a_sort_on_both_backends(count, power, spread):
    values = 5 + spread * torch.randn(3, count, dtype=torch.float64) ** power
    identity = torch.ones(1, 1, 1, 1, dtype=torch.float64)
    step = partial(gradients, lambda rows: projected_slabs(rows[:, None, None], identity, SHARES)[:, 0], values)
    fused, defined = on_both(step, "projected_slabs", "projected_slabs_backward")
    bin_width = max(float((values.amax(1) - values.amin(1)).max()) / 500, 2**-22)
    close(defined[0], np.array([sorted_integrals(row) for row in values.numpy()]), 0.1 * bin_width)
    all_close(fused[: 2 if spread else 1], defined[: 2 if spread else 1], 1e-9)


@pytest.mark.parametrize("values", [[0, 0, 0], [0.3, 0.3, 0.3], [0, 0.25, 1, 1]])
def test_the_slabs_together_have_the_gradient_of_the_mean_even_on_the_edge_of_a_bin(values, backend):
    row = torch.tensor(values, dtype=torch.float64, requires_grad=True)
    identity = torch.ones(1, 1, 1, 1, dtype=torch.float64)
    projected_slabs(row[None, None, None], identity, SHARES).sum().backward()
    close(row.grad, [1 / len(values)] * len(values), 1e-12)


def test_the_loss_trains_from_middle_grey(backend):
    target = photograph("gravel")[..., :48, :48]
    image, _ = descend(SlicedWassersteinLoss(), torch.full_like(target, 0.5), target, steps=60, rate=0.04)
    close(image.std(), target.std(), 0.02)


def test_it_is_scipys_distance_over_the_same_directions(backend):
    x, y = photograph("astronaut")[0, :, :90, :70].double(), photograph("coffee")[0, :, 100:161, 200:300].double()
    filters = Slicing(block=5, scales=3, directions=8).filters(3, torch.tensor(4), torch.float64).numpy()
    images, distances = [x.numpy(), y.numpy()], []
    for bank in filters:
        for direction in bank:
            projections = [scipy.signal.correlate(image, direction, "valid").ravel() for image in images]
            distances.append(scipy.stats.wasserstein_distance(*projections))
        for axis in (1, 2):
            smooth = [scipy.ndimage.correlate1d(image, np.array([1, 3, 3, 1]) / 8, axis, origin=-1) for image in images]
            images = [image.take(range(0, image.shape[axis], 2), axis) for image in smooth]
    close(sliced_wasserstein(x, y, scales=3, directions=8, seed=4) / np.mean(distances), 1, 0.005)


def test_the_directions_of_two_seeds_are_uncorrelated():
    plain = [Slicing(2, 1, 8000).filters(2, torch.tensor(seed), torch.float64)[0, :4000].flatten(1) for seed in (0, 1)]
    close(torch.cat(plain, 1).T.cov(), torch.eye(16) / 8, 0.01)


def grass_and_gravel():
    return photograph("grass")[..., :64, :64], photograph("gravel")[..., :80, :50]


def test_the_distance_is_symmetric():
    x, y = grass_and_gravel()
    assert sliced_wasserstein(x, y) == sliced_wasserstein(y, x)


def test_another_seed_moves_the_distance_a_little():
    x, y = grass_and_gravel()
    first, second = sliced_wasserstein(x, y), sliced_wasserstein(x, y, seed=1)
    assert sliced_wasserstein(x, y) == first != second
    close(second / first, [1], 0.2)


def test_grey_counts_as_three_equal_channels():
    x, y = grass_and_gravel()
    close(sliced_wasserstein(x.expand(1, 3, -1, -1), y.expand(1, 3, -1, -1)), sliced_wasserstein(x, y))


@pytest.mark.parametrize("function", [sliced_wasserstein, SlicedWassersteinLoss()], ids=["metric", "loss"])
def test_the_global_generator_is_left_alone(function):
    state = torch.get_rng_state()
    function(*grass_and_gravel())
    assert torch.equal(torch.get_rng_state(), state)


def test_an_index_tells_colours_apart():
    colour = photograph("coffee")[..., :64, :64]
    index = FeatureIndex("sliced_wasserstein")
    for image in (colour.flip(1), photograph("grass")[..., :64, :64], colour.roll(3, 2)):
        index.add(image)
    assert index.search(colour, k=1).indices == 2


def test_an_index_refuses_five_channels():
    with pytest.raises(ValueError, match="grey or RGB"):
        FeatureIndex("sliced_wasserstein").add(torch.rand(5, 64, 64))


def test_the_loss_draws_new_directions_for_each_input(backend):
    (x, y), loss = torch.rand(2, 1, 1, 40, 40), SlicedWassersteinLoss()
    assert abs(loss(x + 1e-6, y) - loss(x, y)) > 1e-4


def test_a_checkpoint_draws_the_same_directions_again(backend):
    (x, y), loss = torch.rand(2, 1, 1, 40, 40), SlicedWassersteinLoss()
    again = gradients(lambda a: checkpoint(loss, a, y, use_reentrant=False), x)
    all_close(again, gradients(lambda a: loss(a, y), x), 0)


def test_without_redrawing_the_loss_is_the_metric(backend):
    x, y = torch.rand(2, 1, 1, 40, 40)
    assert SlicedWassersteinLoss().eval()(x, y) == SlicedWassersteinLoss(redraw=False)(x, y) == sliced_wasserstein(x, y)


def test_the_loss_compiles_while_it_draws():
    (x, y), loss = torch.rand(2, 1, 1, 20, 20), SlicedWassersteinLoss(scales=1)
    close(torch.compile(loss, fullgraph=True, backend="eager")(x, y), loss(x, y))
