import numpy as np
import pytest
import scipy.stats
import torch

from tests.helpers import close
from tests.reference import affine as reference
from torchsim.affine import BlockOperator, kantorovich_distance, measure_moments, to_measure

CASES = [{"fit": "identity"}, {"fit": "shift"}, {"fit": "affine"}, {"fit": "affine", "domain_scale": 2}]


def hats(values, levels):
    """Each level's share of each value."""
    return (1 - (values.clamp(0, 1)[..., None] * (levels - 1) - torch.arange(levels)).abs()).clamp_min(0)


def domains(image, case):
    scale = case.get("domain_scale", 1)
    return reference.blocks(image, 4 * scale).view(-1, 4, scale, 4, scale).mean((2, 4)).flatten(1)


@pytest.mark.parametrize("case", CASES)
def test_the_operators_follow_equations_15_and_18(case):
    image, other = torch.rand(2, 16, 24, dtype=torch.float64)
    operator, ranges = BlockOperator(image, h=0.3, block=4, **case), reference.blocks(image, 4)
    shares, fitted = reference.weights(ranges, domains(image, case), 0.3, fit=case["fit"])
    alpha, beta = (part[..., None] for part in reference.fits(ranges, domains(image, case), case["fit"])[:2])

    def as_blocks(measure):
        return torch.stack([reference.blocks(plane, 4) for plane in measure], -1)

    close(reference.blocks(operator.transform(), 4), (shares[..., None] * fitted).sum(1), 1e-12)
    mapped = alpha * domains(other, case) + beta
    close(reference.blocks(operator.transform(other), 4), (shares[..., None] * mapped).sum(1), 1e-12)
    close(as_blocks(operator.measure(levels=9)), (shares[..., None, None] * hats(fitted, 9)).sum(1), 1e-12)

    measure = torch.rand(9, 16, 24, dtype=torch.float64).softmax(0)
    masses = torch.stack([domains(plane, case) for plane in measure], -1)
    moved = hats(alpha * torch.linspace(0, 1, 9) + beta, 9)
    close(as_blocks(operator.push(measure)), torch.einsum("ij,jpa,ijab->ipb", shares, masses, moved), 1e-12)


def test_the_mean_of_the_measure_is_the_transform():
    images = 0.4 + 0.2 * torch.rand(2, 1, 16, 16)
    operator = BlockOperator(images, h=torch.tensor([0.05, 0.2]), block=4, isometries=True)
    close(measure_moments(operator.measure())[0], operator.transform())
    close(operator.transform()[1], BlockOperator(images[1], h=0.2, block=4, isometries=True).transform())
    close(BlockOperator(torch.full((8, 8), 0.3), h=0.1, block=4).transform(), torch.full((8, 8), 0.3))


def test_the_distance_equals_scipys():
    first, second = torch.rand(2, 7, 1, 3, dtype=torch.float64).mul(4).softmax(1)
    levels = np.linspace(0, 1, 7)
    each = [scipy.stats.wasserstein_distance(levels, levels, first[:, 0, i], second[:, 0, i]) for i in range(3)]
    close(kantorovich_distance(first, second), np.mean(each), 1e-12)


def test_the_moments_equal_scipys():
    measure, levels = torch.rand(7, 1, 3, dtype=torch.float64).mul(4).softmax(0), np.linspace(0, 1, 7)
    pixel = scipy.stats.rv_discrete(values=(levels, measure[:, 0, 0].numpy()))
    close([part[0, 0] for part in measure_moments(measure)], [pixel.mean(), pixel.var()], 1e-12)


def test_gradients():
    def distance(image, target):
        return kantorovich_distance(
            BlockOperator(image, h=0.3, block=4).measure(levels=8), to_measure(target, levels=8)
        )

    inputs = [torch.rand(8, 8, dtype=torch.float64, requires_grad=True) for _ in range(2)]
    assert torch.autograd.gradcheck(distance, inputs, fast_mode=True)
