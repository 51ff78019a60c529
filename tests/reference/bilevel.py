"""The bilevel metrics, one window at a time, with SciPy's labelling."""

import numpy as np
import scipy.ndimage

from tests.reference import texture

SQUARE = np.ones((3, 3), bool)


def ratio(top, bottom):
    return top / bottom if bottom else 0.0


def windows(shape, size, stride=None):
    size = size or max(shape)
    starts = [
        [s for s in range(0, side, stride or size) if s == 0 or s - (stride or size) + size < side] for side in shape
    ]
    return [np.s_[..., i : i + size, j : j + size] for i in starts[0] for j in starts[1]]


def fronts(x, y):
    return (x, y) if 2 * y.sum() <= y.size else (~x, ~y)


def overlap(x, y, index):
    x, y = fronts(x, y)
    a, b, c, d = (x & y).sum(), (~x & y).sum(), (x & ~y).sum(), (~x & ~y).sum()
    if b + c == 0:
        return np.inf if index == "kulczynski_1" else 1.0
    return {
        "jaccard": a / (a + b + c),
        "kulczynski_1": a / (b + c),
        "kulczynski_2": (ratio(a, a + b) + ratio(a, a + c)) / 2,
        "braun_blanquet": a / max(a + b, a + c),
        "dice": 2 * a / (2 * a + b + c),
        "ochiai": ratio(a, np.sqrt((a + b) * (a + c))),
        "sokal_michener": (a + d) / x.size,
        "simpson": ratio(a, min(a + b, a + c)),
        "rogers_tanimoto": (a + d) / (a + d + 2 * (b + c)),
        "sokal_sneath_1": 2 * (a + d) / (2 * (a + d) + b + c),
        "sokal_sneath_2": a / (a + 2 * b + 2 * c),
    }[index]


def ape(x, y, variant="plain"):
    errors, front = x != y, fronts(x, y)[1]
    if variant == "foreground":
        return errors.sum() / max(front.sum(), 1)
    front = scipy.ndimage.binary_dilation(front, SQUARE) if variant == "dilated" else front
    return (ratio(errors[front].sum(), front.sum()) + ratio(errors[~front].sum(), (~front).sum())) / 2


def directions(image):
    """Each pixel's direction from 0 to 7, or 8 where it has none."""
    p = np.pad(image.astype(int), 1, "edge")
    vector = p[1:-1, 2:] - p[1:-1, :-2] + 1j * (p[:-2, 1:-1] - p[2:, 1:-1])
    return np.where(vector == 0, 8, np.round(np.angle(vector) / (np.pi / 4)) % 8).astype(int)


def gradient_histogram(x, y, variant="divergence"):
    """For windows of `directions`."""
    d, c = (np.maximum(np.bincount(codes.ravel(), minlength=9)[:8], 1) for codes in (x, y))
    nats = texture.divergence(d / d.sum(), c / c.sum())
    if variant == "product":
        return 1 - np.prod(2 * c * d / (c**2 + d**2))
    return nats if variant == "divergence" else nats * max(c.sum(), d.sum()) / min(c.sum(), d.sum())


def connected_components(x, y, variant, dilate):
    parts = []
    for front in fronts(x, y):
        labels, count = scipy.ndimage.label(scipy.ndimage.binary_dilation(front, SQUARE) if dilate else front, SQUARE)
        parts.append([labels == number for number in range(1, count + 1)])
    if variant == "count":
        numbers = [sum(min(1, part.sum() / 10) for part in side) for side in parts]
        return 1 - min(numbers) / max(numbers) if max(numbers) else 0
    errors = sum(part.sum() for part in parts[0] if not any((part & own).any() for own in parts[1]))
    for own in parts[1]:
        touching = [part for part in parts[0] if (part & own).any()]
        errors += (own ^ np.any(touching, 0)).sum() * (abs(len(touching) - 1) + 1)
    return errors / x.size


def smsim_terms(x, y):
    """The five (H, W) maps, for α = β = 1."""

    def chance(image, down, across):
        p = np.pad(image, 1, "edge")
        energy = sum(np.where(np.roll(p, (s * down, s * across), (0, 1)) == p, -1, 1) for s in (1, -1))[1:-1, 1:-1]
        return np.exp(-energy) / (np.exp(-energy) + np.exp(energy))

    singles = np.exp(np.where(x == y, 1, -1)) / (np.e + 1 / np.e), np.e / (np.e + 1 / np.e)
    pairs = [singles, *[(chance(x, *step), chance(y, *step)) for step in texture.STEPS[:4]]]
    return np.stack([2 * np.sqrt(p * q) / (p + q) for p, q in pairs])


def code_divergence(x, y, values):
    return texture.divergence(
        *[texture.shares(np.array([(codes == v).sum((-2, -1)) for v in values])) for codes in (x, y)]
    )
