"""Affine fits in float64, with every fitted block formed and compared pixel by pixel. In torch, for the gradients."""

import torch


def blocks(image, size, stride=None):
    """The (count, size²) blocks of an (H, W) image, in reading order."""
    starts = [range(0, side - size + 1, stride or size) for side in image.shape]
    return torch.stack([image[i : i + size, j : j + size].flatten() for i in starts[0] for j in starts[1]])


def ssim(x, y, constants=(0.01, 0.03), zero_mean=False):
    mx, my = (0 * v.mean(-1, keepdim=True) if zero_mean else v.mean(-1, keepdim=True) for v in (x, y))
    vx, vy, cov = (
        ((a - ma) * (b - mb)).sum(-1) / (x.shape[-1] - 1)
        for a, ma, b, mb in [(x, mx, x, mx), (y, my, y, my), (x, mx, y, my)]
    )
    (c1, c2), mx, my = (k**2 for k in constants), mx[..., 0], my[..., 0]
    return (2 * mx * my + c1) / (mx**2 + my**2 + c1) * (2 * cov + c2) / (vx + vy + c2)


def fits(ranges, domains, fit="affine", criterion="rmse", max_alpha=None, zero_mean=False):
    """The (R, D) α, β and score, and the (R, D, values) fitted blocks."""
    x, y = torch.broadcast_tensors(ranges.double()[:, None], domains.double()[None])
    mx, my = (0 * v.mean(-1, keepdim=True) if zero_mean else v.mean(-1, keepdim=True) for v in (x, y))
    sxx, syy, sxy = ((a * b).sum(-1, keepdim=True) for a, b in [(x - mx,) * 2, (y - my,) * 2, (x - mx, y - my)])
    alpha = torch.ones_like(sxy)
    if fit == "affine":
        alpha = torch.where(syy < 1e-25, 0, sxy / syy if criterion == "rmse" else sxy.sign() * (sxx / syy).sqrt())
        alpha = alpha if max_alpha is None else alpha.clamp(-max_alpha, max_alpha)
    beta = (mx - alpha * my) * (fit != "identity")
    fitted = alpha * y + beta
    error = (x - fitted).norm(dim=-1) / x.shape[-1] ** 0.5
    return alpha[..., 0], beta[..., 0], error if criterion == "rmse" else ssim(x, fitted, zero_mean=zero_mean), fitted


def off_diagonal(matrix):
    rows, columns = matrix.shape
    return matrix[torch.arange(rows)[:, None] != torch.arange(columns) % rows]


def excess(x, fitted, sigma, criterion="rmse", zero_mean=False, **_):
    """What a weight decays with, for (..., channels, values) blocks: the error beyond noise, or the like 1 − SSIM."""
    if criterion == "rmse":
        return ((x - fitted).square().mean((-2, -1)) - 2 * sigma**2).clamp_min(0)
    mx, my = (v.mean(-1, keepdim=True) * (not zero_mean) for v in (x, fitted))
    error, vx, vy, gap, level = (
        v.mean((-2, -1))
        for v in [(x - mx - fitted + my) ** 2, (x - mx) ** 2, (fitted - my) ** 2, (mx - my) ** 2, mx**2 + my**2]
    )
    rest = 1 - (error - 2 * sigma**2).clamp_min(0) / (vx + vy + 0.03**2 * (1 - 1 / x.shape[-1]))
    return 1 - (1 - gap / (level + 0.01**2)) * rest


def weights(ranges, domains, h, sigma=0, power=2, **options):
    """The (R, D) weights, and the fitted blocks."""
    fitted = fits(ranges, domains, **options)[3]
    raw = torch.exp(-(excess(ranges[:, None, None], fitted[:, :, None], sigma, **options) ** (power / 2)) / h**power)
    return raw / raw.sum(1, keepdim=True), fitted


def average(ranges, domains, *args, **options):
    shares, fitted = weights(ranges, domains, *args, **options)
    return (shares[..., None] * fitted).sum(1)
