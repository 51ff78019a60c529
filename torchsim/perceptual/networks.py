"""The convolutional trunks of AlexNet, VGG-16 and VGG-19, as torchvision lays them out."""

import math
from collections.abc import Collection
from dataclasses import dataclass


@dataclass(frozen=True)
class Layer:
    """A convolution with its ReLU.

    Attributes:
        name: Its stage and its place there, such as "3_2".
        index: Its place in torchvision's `features`.
        pool: The side of a pooling of stride 2 before it.
    """

    name: str
    index: int
    inputs: int
    outputs: int
    size: int = 3
    stride: int = 1
    padding: int = 1
    pool: int | None = None

    @property
    def shape(self) -> tuple[int, int, int, int]:
        """That of its kernel as it is kept: channels last, and with a stride's pixels among them."""
        size = -(-self.size // self.stride)
        return self.outputs, size, size, self.inputs * self.stride**2

    @property
    def count(self) -> int:
        """How many values that kernel and the bias have."""
        return math.prod(self.shape) + self.outputs


@dataclass(frozen=True)
class Network:
    """A trunk, and where its weights come from.

    Attributes:
        enum: The name of torchvision's list of its weights.
        file: The name of those weights in torch's cache.
        least_side: The smallest image that leaves the last stage a pixel.
        tile_pixels: How many pixels it takes at once, so that their features need about a gigabyte.
    """

    title: str
    enum: str
    file: str
    layers: tuple[Layer, ...]
    least_side: int
    tile_pixels: int

    def stage_ends(self) -> list[Layer]:
        """The last layer of each stage."""
        return list({layer.name[0]: layer for layer in self.layers}.values())

    def up_to(self, taps: Collection[str]) -> tuple[Layer, ...]:
        """The layers that it takes to reach all of these, which are named like "conv3_2" or "relu3_2"."""
        names = [layer.name for layer in self.layers]
        return self.layers[: max([names.index(tap[4:]) for tap in taps]) + 1]

    def channel_counts(self) -> list[int]:
        """The channels of each stage's features."""
        return [layer.outputs for layer in self.stage_ends()]

    def strides(self) -> list[int]:
        """For each stage, the pixels of the image from one of its features to the next."""
        found, stride = {}, 1
        for layer in self.layers:
            found[layer.name[0]] = stride = stride * layer.stride * (2 if layer.pool else 1)
        return list(found.values())

    def sides(self, side: int) -> list[int]:
        """The side of each stage's features, for an image of this side."""
        found = {}
        for layer in self.layers:
            if layer.pool:
                side = (side - layer.pool) // 2 + 1
            found[layer.name[0]] = side = (side + 2 * layer.padding - layer.size) // layer.stride + 1
        return list(found.values())


def _vgg(depths: tuple[int, ...], file: str) -> Network:
    layers: list[Layer] = []
    for stage, (depth, outputs) in enumerate(zip(depths, (64, 128, 256, 512, 512), strict=True)):
        for place in range(depth):
            inputs, pool = layers[-1].outputs if layers else 3, 2 if stage and not place else None
            layers.append(Layer(f"{stage + 1}_{place + 1}", 2 * len(layers) + stage, inputs, outputs, pool=pool))
    number = len(layers) + 3
    return Network(f"VGG-{number}", f"VGG{number}_Weights", file, tuple(layers), least_side=16, tile_pixels=832**2)


NETWORKS = {
    "alex": Network(
        title="AlexNet",
        enum="AlexNet_Weights",
        file="alexnet-owt-7be5be79.pth",
        layers=(
            Layer("1_1", 0, 3, 64, size=11, stride=4, padding=2),
            Layer("2_1", 3, 64, 192, size=5, padding=2, pool=3),
            Layer("3_1", 6, 192, 384, pool=3),
            Layer("4_1", 8, 384, 256),
            Layer("5_1", 10, 256, 256),
        ),
        least_side=31,
        tile_pixels=2048**2,
    ),
    "vgg": _vgg((2, 2, 3, 3, 3), "vgg16-397923af.pth"),
    "vgg19": _vgg((2, 2, 4, 4, 4), "vgg19-dcbb9e9d.pth"),
}
