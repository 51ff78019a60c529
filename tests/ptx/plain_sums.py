"""Images on which a loss's plain sums could cancel: `python -m tests.ptx.plain_sums` prints their errors as JSON."""

import json
import warnings
from functools import partial

import torch

import torchsim
from tests.helpers import fused, photograph
from tests.ptx.machine import emulated_gpu
from torchsim.losses import L1SSIMLoss

HEIGHT, WIDTH = 36, 70
RIGHT = (torch.arange(WIDTH) >= 29).expand(1, 1, HEIGHT, WIDTH)


def noisy(y, deviation=0.02):
    return y + deviation * torch.randn(y.shape), y


def flat(level):
    return torch.full(RIGHT.shape, float(level))


def picture():
    return photograph()[:1, :1, 100 : 100 + HEIGHT, 200 : 200 + WIDTH].float()


def rippled(y):
    return y + 0.03 * (-1) ** (torch.arange(WIDTH) + torch.arange(HEIGHT)[:, None]), y


def with_outliers():
    """A whole column of them, so that every tile's sample has some."""
    x, y = noisy(picture())
    x[..., 10] = y[..., 10] = 1e4
    return x, y


def masked(weights):
    x, y = noisy(picture())
    return x.where(weights != 0, torch.nan), y, weights


IMAGES = {
    "a photograph": lambda: noisy(picture()),
    "flat": lambda: (flat(0.31), flat(0.83)),
    "black": lambda: noisy(flat(0.002), 0.004),
    "bright": lambda: noisy(flat(0.99), 0.003),
    "a bright ripple": lambda: rippled(flat(0.95)),
    "ripples on two levels": lambda: rippled(0.05 + 0.9 * RIGHT),
    "shifted": lambda: noisy(picture() + 1000),
    "bright beside dark": lambda: noisy(0.01 + 0.98 * RIGHT),
    "a small bright area": lambda: noisy(0.01 + 0.98 * (RIGHT & (torch.arange(WIDTH) < 41))),
    "grey against two levels": lambda: (flat(0.47), 0.13 + 0.8 * RIGHT),
    "a high range": lambda: noisy(picture() + 30 * RIGHT),
    "thrice the range": lambda: noisy(3.0 * RIGHT),
    "outliers": with_outliers,
    "masked NaN": lambda: masked(1.0 * RIGHT),
    "scattered weights": lambda: masked(torch.rand(RIGHT.shape) * (torch.rand(RIGHT.shape) > 0.5)),
    "faint weights": lambda: masked(1e-25 * RIGHT),
}


def step(loss, x, y, mask=None):
    x = x.clone().requires_grad_()
    value = loss(x, y, mask=mask)
    return value.detach(), *torch.autograd.grad(value, x)


def errors(loss, tensors):
    """The value's error, the gradient's as a share of its largest entry, and whether a second step gives the same."""
    with torchsim.backend("torch"):
        value, gradient = step(loss, *[tensor.double() for tensor in tensors])
    with fused("ssim_mean"):
        first, second = step(loss, *tensors), step(loss, *tensors)
    gradient_error = (first[1] - gradient).abs().max() / gradient.abs().max()
    return float((first[0] - value).abs()), float(gradient_error), all(map(torch.equal, first, second))


def main():
    warnings.simplefilter("error")
    torch.manual_seed(0)
    loss = partial(L1SSIMLoss, weight=1.0, data_range=1)
    with emulated_gpu(90):
        found = {name: errors(loss(), make()) for name, make in IMAGES.items()}
        for name in ("a photograph", "bright", "shifted"):
            found[f"{name}, in zeros"] = errors(loss(border="zeros"), IMAGES[name]())
        for name in ("a photograph", "shifted", "a high range"):
            volumes = [image.view(1, 1, 4, -1, WIDTH) for image in IMAGES[name]()]
            found[f"{name}, as a volume"] = errors(loss(window_size=(3, 3, 3), border="zeros"), volumes)
    print(json.dumps(found, indent=1))


if __name__ == "__main__":
    main()
