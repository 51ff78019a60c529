"""Non-local means in float64, one pixel at a time, with every fitted patch formed."""

import itertools

import numpy as np
import torch

from tests.reference.affine import excess


def nl_means(image, h, sigma, patch, search, fit, aggregate, criterion="rmse", guide=None):
    """For a (C, H, W) image. `h` and `sigma` are numbers or (H, W)."""
    (_, height, width), radius = image.shape, patch // 2
    h, sigma = (np.broadcast_to(value, (height, width)) for value in (h, sigma))
    values, guides = (
        np.pad(np.asarray(source, float), [(0, 0), (radius, radius), (radius, radius)], "reflect")
        for source in (image, image if guide is None else guide)
    )
    total, count = np.zeros_like(values), np.zeros_like(values)

    def cut(source, places):
        patches = np.stack([source[:, i : i + patch, j : j + patch].reshape(len(source), -1) for i, j in places])
        return patches - patches.mean(-1, keepdims=True), patches.mean(-1, keepdims=True)

    pixels = list(itertools.product(range(height), range(width)))
    for i, j in pixels:
        others = [(k, m) for k, m in pixels if max(abs(k - i), abs(m - j)) <= search // 2]
        (x, mean_x), (y, mean_y) = cut(guides, [(i, j)]), cut(guides, others)
        alpha = np.ones((len(others), 1, 1))
        if fit == "affine":
            sxx, syy, sxy = ((a * b).sum((1, 2), keepdims=True) for a, b in [(x, x), (y, y), (x, y)])
            syy = np.where(syy < 1e-25, np.inf, syy)
            alpha = sxy / syy if criterion == "rmse" else np.sign(sxy) * np.sqrt(sxx / syy)
        fitted = alpha * y + (mean_y if fit == "identity" else mean_x)
        cost = excess(torch.tensor(x + mean_x), torch.tensor(fitted), sigma[i, j], criterion).numpy()
        weights = np.exp(-cost / h[i, j] ** 2)
        v, mean_v = cut(values, others)
        mapped = alpha * v + (mean_v if fit == "identity" else cut(values, [(i, j)])[1])
        estimate = np.tensordot(weights / weights.sum(), mapped, 1).reshape(-1, patch, patch)
        kept = np.ones((patch, patch)) if aggregate == "patch" else np.pad([[1.0]], radius)
        total[:, i : i + patch, j : j + patch] += kept * estimate
        count[:, i : i + patch, j : j + patch] += kept
    inside = np.s_[:, radius : radius + height, radius : radius + width]
    return total[inside] / count[inside]


def regression(values, pilot, variance, *, patch, stride, search, members, damping):
    """One pass over (C, H, W) arrays. Each patch's coefficients solve their constrained least squares directly."""
    _, height, width = values.shape
    sums, totals = np.zeros_like(values), np.zeros((height, width))

    def cut(image, at):
        return image[:, at[0] : at[0] + patch, at[1] : at[1] + patch]

    corners = [(y, x) for y in range(height - patch + 1) for x in range(width - patch + 1)]
    for own in corners:
        if not all(at % stride == 0 or at == side - patch for at, side in zip(own, (height, width), strict=True)):
            continue
        near = [at for at in corners if max(abs(at[0] - own[0]), abs(at[1] - own[1])) <= search // 2]
        group = sorted(near, key=lambda at: np.square(cut(pilot, at) - cut(pilot, own)).sum())[:members]
        y, g = (np.stack([cut(image, at).ravel() for at in group]) for image in (values, pilot))
        energy = y.shape[1] * cut(variance, own).mean()
        ridge = damping * energy + 1e-5 * np.square(g - g.mean(0)).sum()
        # Minimise |θG − gᵢ|² + μ|θ − eᵢ|² + 2λθᵢ, with θ summing to 1.
        system = np.block([[g @ g.T + ridge * np.eye(members), np.ones((members, 1))], [np.ones(members), 0]])
        for index, at in enumerate(group):
            theta = np.linalg.solve(system, [*(g @ g[index] + (ridge - energy) * np.eye(members)[index]), 1])[:-1]
            cut(sums, at)[:] += (theta @ y).reshape(-1, patch, patch) / (theta @ theta)
            cut(totals[None], at)[:] += 1 / (theta @ theta)
    return sums / totals
