"""Formulas as kernels, on a GPU if there is one and otherwise in Triton's interpreter."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchsim
from tests.helpers import all_close, close, gradients, on_both, running
from torchsim.kernels.formulas.ops import formula, rows

pytestmark = [
    pytest.mark.usefixtures("triton_kernels"),
    pytest.mark.filterwarnings("ignore::RuntimeWarning"),  # NumPy's, about lanes that nothing reads.
]
DEVICE = "cuda" if torch.cuda.is_available() else "cpu"


@formula(axes=2)
def shuffled(grid, weights, gain, *, cut):
    first, rest = grid.split([cut, grid.shape[-1] - cut], -1)
    joined = torch.cat([rest.flip(-2), (gain * first).exp()], -1) * weights[:, None]
    sums = torch.stack([joined.sum(-1), joined.mT.square().mean(-2)], -1)
    return torch.where(sums > 1, sums, sums.abs() ** 0.3), joined[:, 0, 1:].sum(-1) / 3


@formula(axes=1)
def near_zero(values):
    return torch.stack([values.log1p(), values.expm1(), values / values, values.clamp_min(0)], 1)


@given(batch=st.integers(1, 3), sides=st.sampled_from([(1, 2), (3, 5), (4, 4), (9, 17)]), gain=st.floats(-1, 1))
def test_views_moves_and_sums(batch, sides, gain):
    def both_results(grid, weights):
        first, second = shuffled(grid.mT, weights, gain, cut=1)
        return first + second[:, None, None]

    grid, weights = torch.rand(batch, *sides[::-1], device=DEVICE), torch.rand(1, sides[1], device=DEVICE)
    all_close(*on_both(lambda: gradients(both_results, grid, weights), "formula"), 1e-5)


def test_a_number_makes_no_new_kernel():
    grid, weights = torch.rand(2, 3, 5, device=DEVICE), torch.rand(2, 5, device=DEVICE)
    shuffled(grid, weights, 0.1, cut=2)
    kernels = len(rows.cuda.passed)
    with running("formula"):
        shuffled(grid[:1], weights[:1], 0.2, cut=2)
    assert len(rows.cuda.passed) == kernels


def test_small_values_keep_their_digits():
    values = torch.tensor([[1e-30, -3e-8, 1e-4, -0.7, -1, 0.9, 3, 50, math.inf]], device=DEVICE)
    with running("formula"):
        found = near_zero(values)
    torch.testing.assert_close(found.double(), near_zero(values.double()), rtol=3e-6, atol=0, equal_nan=True)


def test_nan_stays():
    with running("formula"):
        assert near_zero(torch.tensor([[math.nan]], device=DEVICE)).isnan().all()


def test_lerp_has_its_three_gradients():
    @formula(axes=1)
    def blend(start, end, weight):
        return torch.lerp(start, end, weight)

    tensors = [torch.rand(2, length, device=DEVICE) for length in (5, 5, 1)]
    all_close(*on_both(lambda: gradients(blend, *tensors), "formula"), 1e-6)


def test_second_derivatives_of_one_of_two_results():
    def curvature():
        grid = torch.linspace(0, 1, 12, device=DEVICE).view(2, 2, 3).requires_grad_()
        total = shuffled(grid, grid[:, 0], 0.5, cut=1)[1].square().sum()
        (slopes,) = torch.autograd.grad(total, grid, create_graph=True)
        return slopes.detach(), *torch.autograd.grad(slopes.square().sum(), grid)

    all_close(*on_both(curvature, "formula"), 1e-5)


def test_inference_mode():
    values = torch.rand(3, 2, 7, device=DEVICE)
    with torch.inference_mode(), running("formula"):
        found = near_zero(values[0].clone())
    close(found, near_zero(values[0].double()))


def test_vmap():
    values = torch.rand(3, 2, 7, device=DEVICE)
    close(torch.func.vmap(near_zero)(values)[0], near_zero(values[0]))


def test_a_step_that_it_cannot_write_costs_only_speed():
    running_sums = formula(axes=1)(lambda values: values.cumsum(1))
    with pytest.warns(UserWarning, match="cannot run cumsum"):
        assert running_sums(torch.ones(1, 3, device=DEVICE)).tolist() == [[1, 2, 3]]


def test_a_search_broadcasts():
    images = torch.rand(3, 1, 9, 9, device=DEVICE)
    found = torchsim.pairwise("scd", images[:2], images)
    close(found[1], torchsim.texture.scd(images, images[1:2]), 1e-5)
