"""The authors' packages, on whatever trunks torch's cache holds."""

import warnings
from contextlib import contextmanager
from unittest import mock

import DISTS_pytorch
import flip_evaluator
import lpips
import torch
import torchvision

from torchsim.perceptual.weights import trunk_file

_BUILDERS = {"alex": "alexnet", "vgg": "vgg16", "vgg19": "vgg19"}
REAL_ESRGAN = {2: 0.1, 7: 0.1, 16: 1.0, 25: 1.0, 34: 1.0}
"""The weights of conv1_2, conv2_2, conv3_4, conv4_4 and conv5_4, by their places in torchvision's VGG-19."""


def layers(net):
    with torch.device("meta"):
        model = torchvision.models.get_model(_BUILDERS[net])
    model.load_state_dict(torch.load(trunk_file(net, None), weights_only=True), strict=False, assign=True)
    return model.features.requires_grad_(False)


@contextmanager
def _given(net):
    model = mock.Mock(features=layers(net))
    builder = _BUILDERS[net]
    with mock.patch.object(torchvision.models, builder, return_value=model), warnings.catch_warnings(action="ignore"):
        yield


def authors_lpips(net, **options):
    with _given(net):
        return lpips.LPIPS(net=net, verbose=False, **options).requires_grad_(False)


def authors_dists():
    with _given("vgg"):
        return DISTS_pytorch.DISTS().requires_grad_(False)


class PlainVGGLoss(torch.nn.Module):
    """The perceptual loss as one writes it on torchvision's layers. `taps` has the weights of places among those."""

    def __init__(self, net="vgg19", taps=REAL_ESRGAN, criterion=torch.nn.functional.l1_loss, style_weight=0):
        super().__init__()
        self.layers = layers(net)[: max(taps) + 1]
        self.taps, self.criterion, self.style_weight = taps, criterion, style_weight
        self.register_buffer("mean", torch.tensor([0.485, 0.456, 0.406], dtype=torch.float64).view(3, 1, 1))
        self.register_buffer("deviation", torch.tensor([0.229, 0.224, 0.225], dtype=torch.float64).view(3, 1, 1))

    def features(self, images):
        images, found = (images - self.mean.to(images.dtype)) / self.deviation.to(images.dtype), {}
        for place, layer in enumerate(self.layers):
            # A ReLU works in place, unless that would overwrite a tap.
            images = images.relu() if place - 1 in found and isinstance(layer, torch.nn.ReLU) else layer(images)
            if place in self.taps:
                found[place] = images
        return found

    def forward(self, x, y):
        total, xs, ys = 0, self.features(x), self.features(y)
        for place, weight in self.taps.items():
            total = total + weight * self.criterion(xs[place], ys[place])
            if self.style_weight:
                grams = [torch.einsum("nchw,nkhw->nck", f, f) / f[0].numel() for f in (xs[place], ys[place])]
                total = total + weight * self.style_weight * self.criterion(*grams)
        return total


def nvidias_flip(x, y, **parameters):
    """The map of one (3, H, W) pair."""
    reference, test = (image.permute(1, 2, 0).contiguous().numpy() for image in (y, x))
    errors, _, _ = flip_evaluator.evaluate(reference, test, "LDR", applyMagma=False, parameters=parameters)
    return torch.tensor(errors[..., 0])
