"""`nl_regression` of volumes and clips."""

import itertools

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchsim
from tests.helpers import all_close, close, gradients, on_both, photograph, threads
from torchsim import nl_regression, psnr
from torchsim.denoise import estimate_noise_model
from torchsim.denoise.groups import Grouping, Stacking, find_groups, fitted_to, regress


def starts(side, size, step):
    return sorted({*range(0, side - size + 1, step), side - size})


def literal(values, variance, *, patch, thickness, stride, reach, slice_stride, slice_reach, members):
    """One pass over a (C, D, H, W) volume that is its own pilot, group by group."""
    sides, sizes = values.shape[1:], (thickness, patch, patch)
    noise, weights = torch.zeros_like(values), torch.zeros_like(values)

    def box(corner):
        return slice(None), *[slice(start, start + size) for start, size in zip(corner, sizes, strict=True)]

    for own in itertools.product(*map(starts, sides, sizes, (slice_stride, stride, stride))):
        spans = zip(own, (slice_reach, reach, reach), sides, sizes, strict=True)
        near = itertools.product(
            *[range(max(at - by, 0), min(at + by, side - size) + 1) for at, by, side, size in spans]
        )
        group = sorted(
            near, key=lambda corner, own=own: float((values[box(corner)] - values[box(own)]).square().sum())
        )[:members]
        y = torch.stack([values[box(corner)].flatten() for corner in group])
        y = y - y.mean(0)
        energy, identity = y.shape[1] * variance, torch.eye(members, dtype=y.dtype)
        ridge = energy + 1e-5 * y.square().sum() + 1e-12
        removed = energy / ridge * ((y @ y.T / ridge + identity).inverse() - 1 / members)
        for corner, row, found in zip(group, identity - removed, removed @ y, strict=True):
            noise[box(corner)] += found.view(-1, *sizes) / row.square().sum()
            weights[box(corner)] += 1 / row.square().sum()
    return values - noise / weights


def one_pass(values, variance, grouping):
    return regress(values, values, variance, find_groups(values, grouping), grouping, damping=1.0)


def test_a_pass_is_the_literal_formula(backend):
    values = torch.rand(1, 2, 6, 7, 8, dtype=torch.float64)
    grouping = Grouping(patch=3, stride=2, search=5, members=7, stacking=Stacking(5, slice_stride=2, slice_reach=1))
    options = {"patch": 3, "thickness": 2, "stride": 2, "reach": 2, "slice_stride": 2, "slice_reach": 1, "members": 7}
    close(
        one_pass(values, torch.full_like(values[:, :1], 0.02), grouping)[0], literal(values[0], 0.02, **options), 1e-10
    )


@given(
    sides=st.tuples(st.integers(2, 11), st.integers(3, 21), st.integers(3, 19)),
    step=st.integers(1, 2),
    reach=st.integers(0, 3),
)
def test_the_kernels_equal_the_definition_on_any_threads(sides, step, reach):
    values = torch.rand(2, 1, *sides, dtype=torch.float64)
    grouping = fitted_to(Grouping(3, 2, 5, 6, Stacking(1, step, reach)), *sides[1:], slices=sides[0] - 1)

    def results():
        return gradients(lambda x, variance: one_pass(x, variance, grouping), values, 0.01 + values / 50)

    with threads(3):
        shared, expected = on_both(results, "nearest_patches", "regression_sums_backward")
    all_close(shared, expected, 1e-7)
    with threads(1):
        assert all(map(torch.equal, results(), shared))


def test_a_panning_clip_gains_2_db_over_its_frames():
    scene = photograph()[0, 0]
    clip = torch.stack([scene[100 + time : 164 + time, 200 + 3 * time : 264 + 3 * time] for time in range(7)])[
        None, None
    ]
    noisy = clip + 0.1 * torch.randn_like(clip)
    by_frame = nl_regression(noisy[0].transpose(0, 1), sigma=0.1, data_range=1).transpose(0, 1)[None]
    assert psnr(nl_regression(noisy, data_range=1), clip) > psnr(by_frame, clip) + 2


@pytest.mark.parametrize("effort", ["low", "medium", "high"])
@pytest.mark.parametrize("shape", [(2, 3, 2, 9, 8), (1, 1, 3, 1, 1), (0, 1, 4, 8, 8), (1, 2, 5, 2, 7)])
def test_any_shape(shape, effort):
    volume = torch.rand(shape)
    for sigma in (
        None,
        0.1,
        torch.full(shape[:1], 0.1),
        torch.full(shape[2:], 0.1),
        torch.full((*shape[:2], 1, 1, 1), 0.1),
    ):
        result = nl_regression(volume, sigma=sigma, effort=effort)
        assert result.shape == shape
        assert result.isfinite().all()


def test_one_slice_is_an_image():
    image = torch.rand(1, 3, 20, 21)
    close(nl_regression(image[:, :, None], sigma=0.1)[:, :, 0], nl_regression(image, sigma=0.1), 1e-5)


def test_the_model_of_a_volume_of_small_slices():
    model = estimate_noise_model(0.5 + 0.05 * torch.randn(2, 1, 40, 24, 24))
    close(model.sigma, [[0.05], [0.05]], 0.003)


def test_a_volume_stays_on_its_device():
    volume = torch.empty(1, 2, 5, 48, 48, device="meta", requires_grad=True)
    torchsim.nl_regression(volume, effort="low").sum().backward()
    assert volume.grad.shape == volume.shape
