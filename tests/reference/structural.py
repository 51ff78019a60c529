"""The SSIM family in float64 NumPy, written as the papers write it, one whole window at a time."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

MODES = {"reflect": "reflect", "symmetric": "symmetric", "replicate": "edge", "circular": "wrap", "zeros": "constant"}


def statistics(x, y, window="gaussian", window_size=11, sigma=1.5, border="valid", covariance="population", mask=None):
    """Means, variances, covariance and mask weight of each window of (N, C, ...) arrays."""
    x, y = np.asarray(x, float), np.asarray(y, float)
    mask = np.ones_like(x) if mask is None else np.broadcast_to(np.asarray(mask, float), x.shape)
    sizes = np.broadcast_to(window_size, x.ndim - 2)
    offsets = np.meshgrid(*[np.arange(size) - (size - 1) / 2 for size in sizes], indexing="ij")
    sigmas = np.broadcast_to(sigma if window == "gaussian" else np.inf, len(sizes))
    kernel = np.exp(-sum((offset / s) ** 2 for offset, s in zip(offsets, sigmas, strict=True)) / 2)
    if border != "valid":
        widths = [(0, 0), (0, 0), *[(size // 2, (size - 1) // 2) for size in sizes]]
        x, y = np.pad(x, widths, MODES[border]), np.pad(y, widths, MODES[border])
        mask = 1 - np.pad(1 - mask, widths, MODES[border])
    x, y, mask = (sliding_window_view(a, sizes, tuple(range(2, a.ndim))) for a in (x, y, mask))
    inner = tuple(range(-len(sizes), 0))
    left = (kernel * mask).sum(inner, keepdims=True)
    weight = kernel * mask / left
    mx, my = (weight * x).sum(inner, keepdims=True), (weight * y).sum(inner, keepdims=True)
    factor = kernel.size / (kernel.size - 1) if covariance == "sample" else 1
    vx, vy, cov = (factor * (weight * a * b).sum(inner) for a, b in [(x - mx,) * 2, (y - my,) * 2, (x - mx, y - my)])
    return mx.reshape(vx.shape), my.reshape(vx.shape), vx, vy, cov, left.reshape(vx.shape)


def terms(x, y, constants=(0.01, 0.03), **options):
    mx, my, vx, vy, cov, _ = statistics(x, y, **options)
    c1, c2 = np.square(constants)
    sx, sy = np.sqrt(vx), np.sqrt(vy)
    return (
        (2 * mx * my + c1) / (mx**2 + my**2 + c1),
        (2 * sx * sy + c2) / (vx + vy + c2),
        (cov + c2 / 2) / (sx * sy + c2 / 2),
        (2 * cov + c2) / (vx + vy + c2),
    )


def ssim_map(x, y, exponents=(1, 1, 1), **options):
    powers = zip(terms(x, y, **options)[:3], exponents, strict=True)
    return np.prod([np.sign(term) * np.abs(term) ** power for term, power in powers], 0)


def mean(values):
    return values.reshape(len(values), -1).mean(1)


def distance_map(x, y, p=2, weights=(1, 1), **options):
    luminance, _, _, rest = terms(x, y, **options)
    d1, d2 = np.sqrt(np.maximum(1 - luminance, 0)), np.sqrt(np.maximum(1 - rest, 0))
    if p == np.inf:
        return np.maximum(weights[0] * d1, weights[1] * d2)
    return (weights[0] * d1**p + weights[1] * d2**p) ** (1 / p)


def downsample(image, factor):
    """MATLAB's imfilter with a box, 'symmetric' and 'same', then every `factor`-th pixel."""
    centre = (factor + 1) // 2
    padded = np.pad(np.asarray(image, float), [(0, 0), (0, 0), *[(centre - 1, factor - centre)] * 2], "symmetric")
    return sliding_window_view(padded, (factor, factor), (2, 3))[:, :, ::factor, ::factor].mean((-1, -2))


def ms_ssim(x, y, weights=(0.0448, 0.2856, 0.3001, 0.2363, 0.1333), **options):
    product = 1
    for scale, weight in enumerate(weights, 1):
        luminance, _, _, rest = terms(x, y, **options)
        product = product * (rest * luminance if scale == len(weights) else rest).mean((2, 3)) ** weight
        x, y = downsample(x, 2), downsample(y, 2)
    return product.mean(1)
