"""The CPU kernels that weigh and compare all pairs, against their definitions, on sizes about their panels."""

from functools import partial

import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import all_close, gradients, noisy_pair, on_both
from torchsim import affine, denoise

COUNTS = st.sampled_from([2, 11, 12, 13, 24, 25, 50])
MODELS = st.fixed_dictionaries(
    {
        "fit": st.sampled_from(["identity", "shift", "affine"]),
        "criterion": st.sampled_from(["rmse", "ssim"]),
        "max_alpha": st.sampled_from([None, 0.8]),
    }
)


@given(COUNTS, COUNTS, st.sampled_from([3, 4, 9]), MODELS)
def test_the_gradient_of_the_statistics(rows, columns, values, model):
    x, y = torch.rand(2, rows, values, dtype=torch.float64), torch.rand(2, columns, values, dtype=torch.float64)
    y[0, 0] = 0.5
    step = partial(gradients, lambda a, b: torch.stack(affine.fit_statistics(a, b, **model)[:2]), x, y)
    all_close(*on_both(step, "pair_statistics", "pair_deviations", "pair_deviations_backward"), 1e-8)


@given(COUNTS, MODELS, st.booleans())
def test_the_distance(blocks, model, isometries):
    function = partial(affine.self_similarity_distance, block=3, isometries=isometries, **model)
    step = partial(gradients, function, *noisy_pair(2, 1, 3, 3 * blocks, dtype=torch.float64))
    all_close(*on_both(step, "pair_deviations", "pair_deviations_backward"), 1e-8)


@given(COUNTS, MODELS, st.sampled_from([1, 3]), st.sampled_from([0.01, 0.3]))
def test_the_weighted_average(blocks, model, channels, h):
    function = partial(denoise.block_nl_means, block=3, h=h, sigma=0.05, **model)
    image = torch.rand(2, channels, 3, 3 * blocks, dtype=torch.float64)
    fused, defined = on_both(partial(gradients, function, image), "pair_average")
    all_close(fused[:1], defined[:1], 1e-9)
