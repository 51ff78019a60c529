"""A description of noise that differs by channel and by brightness, and is correlated between pixels."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsim.denoise.photons import Photons
from torchsim.kernels.formulas.ops import formula


class NoiseModel(NamedTuple):
    """The noise of N images, in their own units. The batch axis is kept for a single image too.

    Attributes:
        sigma: (N, C). The deviation of a pixel in each channel, where `factor` is 1.
        correlation: (N,). That of the noise in two neighbouring pixels, which is 0 for white noise.
        brightness, factor: (N, K). The factor on the deviations at some rising means of the channels. Where its
            square is a rising straight line, the noise is that of photons, and follows each channel's own value.
        balance: (N, C). The channels' noise relative to each other, with a mean square of 1.
        grey, colour: (N,). The deviation of the white noise that takes as much smoothing as this noise does, along
            the direction of grey and across it, once the channels are divided by `balance`.
    """

    sigma: Tensor
    correlation: Tensor
    brightness: Tensor
    factor: Tensor
    balance: Tensor
    grey: Tensor
    colour: Tensor

    def factor_at(self, brightness: Tensor) -> Tensor:
        """`factor` at (N, 1, H, W) or (N, 1, D, H, W) brightnesses, by linear interpolation."""
        knots, values = self.brightness, self.factor
        if knots.shape[1] == 1:
            return values.reshape(-1, *[1] * (brightness.ndim - 1)).expand_as(brightness)
        pixels = brightness.flatten(2)
        segment = (pixels > knots[:, 1:-1, None]).sum(1, keepdim=True)
        lines = torch.stack([knots[:, :-1], knots.diff().clamp_min(1e-12), values[:, :-1], values.diff()], 1)
        by_pixel = lines.expand(len(segment), -1, -1).gather(2, segment.expand(-1, 4, -1))
        start, width, first, rise = by_pixel.split(1, dim=1)
        return torch.addcmul(first, ((pixels - start) / width).clamp(0, 1), rise).unflatten(2, brightness.shape[2:])

    def rescaled(self, scale: float, shift: float) -> "NoiseModel":
        """The model of scale · image + shift."""
        return self._replace(
            sigma=scale * self.sigma,
            brightness=scale * self.brightness + shift,
            grey=scale * self.grey,
            colour=scale * self.colour,
        )


@formula(axes=1)
def _line(knots: Tensor, factor: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    squares = factor.square()
    span = knots[:, -1:] - knots[:, :1]
    rise = squares[:, -1:] - squares[:, :1]
    slope = rise / torch.where(span > 0, span, 1)
    is_straight = (squares[:, :1] + slope * (knots - knots[:, :1]) - squares).abs() < 1e-3 * rise
    passed = torch.cat([is_straight.to(knots.dtype), (knots.diff(dim=1) > 0).to(knots.dtype)], 1)
    found = passed.sum(1, keepdim=True) >= max(passed.shape[1], 5)  # Two knots always lie on a line.
    slope = torch.where(found, slope, 1)
    return found.to(knots.dtype), sigma.square() * slope, knots[:, :1] - squares[:, :1] / slope


def photons_of(model: NoiseModel) -> Photons:
    """The line that a model's variances lie on, in the images where they do."""
    found, gain, offset = _line(model.brightness, model.factor, model.sigma)
    return Photons(found[:, 0] > 0, gain, offset[:, 0])


def describe(model: NoiseModel) -> str:
    """A sentence on what the noise of some frames is like, beyond its level."""
    correlation = float(model.correlation.mean())
    by_band = model.sigma.mean(0).tolist()
    least = float(model.factor.amin(1).mean())
    most = float(model.factor.amax(1).mean())
    photons = photons_of(model)
    facts = [f"correlated, by {correlation:.2f} between neighbours" if correlation >= 0.05 else "white"]
    if max(by_band) > 1.1 * min(by_band):
        facts.append(f"by band {', '.join(f'{sigma:.3g}' for sigma in by_band)}")
    if photons.found.all():
        facts.append(f"that of photons, with a gain of {float(photons.gain.mean()):.3g}")
    elif most > 1.25 * least:
        facts.append(f"from {least:.1f} to {most:.1f} times that with the brightness")
    return f"It is {'; '.join(facts)}."
