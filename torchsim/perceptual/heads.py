"""What is made of two maps of (N, H, W, C) features: their distance at each place, and each channel's moments."""

import torch
from torch import Tensor
from torch.nn import functional

from torchsim.core.numerics import compute_dtype, matmul
from torchsim.kernels.networks import ops


def _floats(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    dtype = compute_dtype(x, y)
    return x.to(dtype), y.to(dtype)


def _unit_vectors(features: Tensor) -> Tensor:
    """Vectors of length 1, or 0 where all channels are."""
    return features * (torch.linalg.vector_norm(features, dim=-1, keepdim=True) + ops.LPIPS_EPSILON).reciprocal()


def _squared_errors(x: Tensor, y: Tensor) -> Tensor:
    return functional.mse_loss(x, y.expand_as(x), reduction="none")


def _mean_and_deviation(moments: Tensor) -> tuple[Tensor, Tensor]:
    mean, square = moments.chunk(2, -1)
    return mean, ((square - mean.square()).clamp_min(0) + ops.LEAST_VARIANCE).sqrt()


def _define_distances(x: Tensor, y: Tensor, weights: Tensor, options: ops.Distance) -> Tensor:
    x, y = _floats(x, y)
    if options.form == "lpips":
        return matmul(_squared_errors(_unit_vectors(x), _unit_vectors(y)), weights[:, None]).squeeze(-1)
    if options.form == "gaussian":
        (mean_x, deviation_x), (mean_y, deviation_y) = _mean_and_deviation(x), _mean_and_deviation(y)
        return (_squared_errors(mean_x, mean_y) + _squared_errors(deviation_x, deviation_y)).mean(-1)
    return ((x - y).abs() if options.form == "l1" else _squared_errors(x, y)).mean(-1)


def _define_moments(x: Tensor, y: Tensor, _: ops.Moments) -> Tensor:
    x, y = _floats(x, y)
    terms = x, y, x - y
    means = [each.mean((1, 2), keepdim=True) for each in terms]
    variances = [(each - mean).square().mean((1, 2), keepdim=True) for each, mean in zip(terms, means, strict=True)]
    return torch.cat(torch.broadcast_tensors(*means, *variances), 1).squeeze(2)


ops.feature_distances.define(_define_distances)
ops.channel_moments.define(_define_moments)


def distances(x: Tensor, y: Tensor, form: str, weights: Tensor | None = None) -> Tensor:
    """The (N, H, W) distances of a `form`.

    "l1" and "l2" are the means over channels of |x − y| and (x − y)². "lpips" is Σ weights · (x̂ − ŷ)², of unit vectors.
    "gaussian" takes local means and then mean squares, and is the mean of (μx − μy)² + (sx − sy)².
    """
    weights = x.new_empty((0,), dtype=torch.float32) if weights is None else weights
    return ops.feature_distances(x, y, weights, ops.Distance(form))


def channel_moments(x: Tensor, y: Tensor) -> Tensor:
    """(N, 6, C): the means of x, y and x − y over all places, and then their variances."""
    return ops.channel_moments(x, y, ops.Moments())
