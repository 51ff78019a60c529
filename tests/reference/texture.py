"""The texture features in float64 NumPy, one pixel or one band at a time."""

import itertools

import numpy as np
import pyrtools
import scipy.ndimage
from scipy import ndimage

STEPS = [(0, 1), (-1, 1), (-1, 0), (-1, -1), (0, -1), (1, -1), (1, 0), (1, 1)]


def inner(image, reach):
    return itertools.product(*[range(reach, side - reach) for side in image.shape])


def lri(image, kind="a", radius=4, threshold=None):
    image = np.asarray(image, float)
    threshold = image.std() / 2 if threshold is None else threshold
    found = np.zeros((8, image.shape[0] - 2 * radius, image.shape[1] - 2 * radius), int)
    for (i, j), (d, (down, across)) in itertools.product(inner(image, radius), enumerate(STEPS)):
        gaps = [image[i + k * down, j + k * across] - image[i, j] for k in range(1, radius + 1)]
        signs = [np.sign(gap) if abs(gap) >= threshold else 0 for gap in gaps]
        if kind == "a":
            index = signs[0] * len(list(itertools.takewhile(lambda sign, first=signs[0]: sign == first, signs)))
        else:
            index = next((sign * (k % radius) for k, sign in enumerate(signs, 1) if sign), 0)
        found[d, i - radius, j - radius] = index
    return found


def shares(counts):
    return (counts + 0.5) / (counts + 0.5).sum()


def lri_histogram(image, kind="a", radius=4, threshold=None):
    indices = lri(image, kind, radius, threshold)
    return shares(np.stack([np.bincount(plane.ravel() + radius, minlength=2 * radius + 1) for plane in indices]))


def ri_lri_histogram(image, radius=4):
    counts = np.zeros((2 * radius + 1,) * 2)
    for indices in lri(image, radius=radius).reshape(8, -1).T:
        total = sum(index * complex(across, -down) for index, (down, across) in zip(indices, STEPS, strict=True))
        shifts = [round(np.angle(total) / (np.pi / 4))] if total else range(8)
        for shift in shifts:
            turned = np.roll(indices, -shift) + radius
            counts[turned[0], turned[2]] += 1 / len(shifts)
            counts[turned[4], turned[6]] += 1 / len(shifts)
    return shares(counts)


def lbp(image, points=8, radius=1, interpolate=False):
    image, reach, codes = np.asarray(image, float), int(np.ceil(radius)), []
    angles = 2 * np.pi * np.arange(points) / points
    offsets = np.round(radius * np.stack([-np.sin(angles), np.cos(angles)]), 9)
    for i, j in inner(image, reach):
        places = np.array([[i], [j]]) + (offsets if interpolate else offsets.round())
        ones = scipy.ndimage.map_coordinates(image, places, order=1) >= image[i, j] - 1e-7
        codes.append(ones.sum() if (ones != np.roll(ones, 1)).sum() <= 2 else points + 1)
    return np.reshape(codes, [side - 2 * reach for side in image.shape])


def lbp_histogram(image):
    return shares(np.bincount(lbp(image).ravel(), minlength=10))


def divergence(input, target):
    return (target * np.log(target / input)).sum()


def bands(image, is_complex):
    """pyrtools' bands of three scales and four orientations, without the gain of decimation."""
    found = pyrtools.pyramids.SteerablePyramidFreq(np.asarray(image, float), 3, 3, is_complex=is_complex).pyr_coeffs
    flat = {(k, b): band for k, v in found.items() for b, band in enumerate(v if isinstance(v, list) else [v])}
    return [band * band.size / np.size(np.asarray(image)) for band in flat.values()]


def difference_deviations(image):
    image = np.asarray(image, float)
    padded = np.pad(image, 4, constant_values=np.nan)
    moved = [np.roll(padded, (k * down, k * across), (0, 1)) for k in range(1, 5) for down, across in STEPS[:4]]
    return np.array([np.nanstd(padded - other) for other in moved])


def agreement(x, y, constant):
    return np.prod((2 * x * y + constant) / (x**2 + y**2 + constant))


def lri_plus(x, y, variant):
    """For images from 0 to 255."""
    kind = "d" if variant == "c" else "a"
    deviations = [
        difference_deviations(image) if variant == "b" else np.array([band.std() for band in bands(image, False)[1:-1]])
        for image in (x, y)
    ]
    return (
        divergence(lri_histogram(x, kind), lri_histogram(y, kind))
        * divergence(lbp_histogram(x), lbp_histogram(y)) ** 1.1
        * np.tan(np.pi / 2 * (1 - agreement(*deviations, 10))) ** 1.2
        * (max(10, abs(x.mean() - y.mean())) / 255) ** 2
    )


def stsim(x, y, between, window=None):
    """For images from 0 to 255."""
    constant = 0.01

    def windows(*planes):
        shape = planes[0].shape if window is None else (window, window)
        return zip(
            *[np.lib.stride_tricks.sliding_window_view(p, shape).reshape(-1, *shape) for p in planes], strict=True
        )

    def within(a, b):
        def rho(c):
            c = c - c.mean()
            pairs = (c[:, :-1] * c[:, 1:].conj()).mean(), (c[:-1] * c[1:].conj()).mean()
            return (np.array(pairs) + constant) / (c.var() + constant)

        levels = agreement(np.array([abs(a.mean()), a.std()]), np.array([abs(b.mean()), b.std()]), constant)
        return (levels * np.prod(np.maximum(1 - abs(rho(a) - rho(b)) / 2, 0))) ** 0.25

    def cross(a, b):
        return (((a - a.mean()) * (b - b.mean())).mean() + constant) / (a.std() * b.std() + constant)

    first, second = bands(x, True), bands(y, True)
    terms = [np.mean([within(*pair) for pair in windows(a, b)]) for a, b in zip(first, second, strict=True)]
    for m, n in itertools.combinations(range(12), 2):
        if between and (m // 4 == n // 4 or n == m + 4):
            step = 1 + (n == m + 4)
            planes = [abs(plane) for side in (first, second) for plane in (side[1 + m][::step, ::step], side[1 + n])]
            terms.append(np.mean([1 - abs(cross(a, b) - cross(c, d)) / 2 for a, b, c, d in windows(*planes)]))
    assert len(terms) == (40 if between else 14)
    return np.mean(terms)


def joint_patterns(image, blurred):
    """The shares of the 200 codes, pixel by pixel, with SciPy's interpolation."""
    angles = np.arange(8) * np.pi / 4

    def ring(plane, row, column, radius):
        places = [row - radius * np.sin(angles), column + radius * np.cos(angles)]
        return ndimage.map_coordinates(plane, places, order=1, mode="nearest")

    def code(gaps):
        ones = gaps >= -1e-6
        return ones.sum() if (ones != np.roll(ones, 1)).sum() <= 2 else 9

    counts = np.zeros(200)
    for row in range(2, len(image) - 2):
        for column in range(2, image.shape[1] - 2):
            inner, outer = ring(image, row, column, 1), ring(blurred, row, column, 2)
            counts[100 * (blurred[row, column] > 1e-6) + 10 * code(outer - outer.mean()) + code(outer - inner)] += 1
    return counts / counts.sum()
