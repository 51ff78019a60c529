"""The little linear algebra that regions and anomalies share."""

import torch
from torch import Tensor

from torchsim.core.numerics import matmul

_MOST_ROWS = 1 << 14


def check_finite(cells: Tensor, name: str) -> None:
    """Refuse the cells of an image that holds NaN or infinity, any one of which would spoil the statistics of all."""
    if not cells.sum().isfinite():
        raise ValueError(f"{name} holds NaN or infinity")


def sampled(cells: Tensor, step: int = 1) -> Tensor:
    """(P, F) of (..., h, w, F) cells: every `step`-th along each axis, or fewer if those are very many."""
    step = max(step, round((cells.shape[:-1].numel() / _MOST_ROWS) ** 0.5))
    return cells[..., ::step, ::step, :].flatten(0, -2)


def in_float64(values: Tensor) -> Tensor:
    """On their own device, unless that has no float64."""
    return (values.cpu() if values.device.type == "mps" else values).double()


def second_moments(points: Tensor) -> Tensor:
    """The (F, F) mean products of (P, F) points."""
    return matmul(points.mT, points) / len(points)


def whitening(residues: Tensor, *, floor: float, ridge: float, noise: Tensor | None = None) -> Tensor:
    """The (F, F) matrix after which (P, F) residues vary alike in every direction.

    Each feature is first divided by its own deviation, plus a `floor`. The `ridge` then keeps the directions in which
    hardly anything varies from counting for too much. `noise` holds the (F,) deviations of noise to assume.
    """
    moments = in_float64(second_moments(residues))
    if noise is not None:
        moments.diagonal().add_(in_float64(noise).square())
    deviations = moments.diagonal().sqrt() + floor
    identity = torch.eye(len(moments), dtype=torch.float64, device=moments.device)
    root = torch.linalg.cholesky_ex(moments / torch.outer(deviations, deviations) + ridge * identity).L
    inverse = torch.linalg.solve_triangular(root.mT, identity, upper=True)
    return (inverse / deviations[:, None]).to(residues.dtype).to(residues.device)
