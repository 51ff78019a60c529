"""What all figures share. Nothing here touches pyplot or its global state."""

import os
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from torchsim.core.checks import check_choice
from torchsim.core.files import atomic_write


def figure_format(path: str | os.PathLike[str]) -> str:
    """The format that the extension of `path` names."""
    suffix = Path(path).suffix.lower()
    check_choice(f"the extension of {path}", suffix, (".png", ".jpg", ".jpeg", ".pdf", ".svg", ".webp"))
    return suffix[1:]


def save(figure: Figure, path: str | os.PathLike[str]) -> None:
    """Write a figure atomically."""
    with atomic_write(path) as file:
        figure.savefig(file, format=figure_format(path), dpi=100)


def show(axes: Axes, image: Tensor, title: str, colours: str = "gray") -> None:
    """Draw a grey or RGB image whose range is 0..1."""
    pixels = image.detach().reshape(-1, *image.shape[-2:]).permute(1, 2, 0).squeeze(2)
    axes.imshow(pixels.cpu().numpy(), cmap=colours, vmin=0, vmax=1)
    axes.set_title(title, fontsize=10, parse_math=False)
    axes.set_axis_off()
