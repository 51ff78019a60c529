"""The figure of `torchsim demo`."""

from collections.abc import Mapping, Sequence

from torch import Tensor

from torchsim.plot.figures import new_figure, save, show
from torchsim.structural import psnr, ssim, ssim_map


def draw(
    original: Tensor,
    distorted: Mapping[str, Tensor],
    restored: Tensor,
    history: Sequence[float],
    others: Mapping[str, Tensor],
    path: str,
) -> None:
    """The distortions above their SSIM maps, between the original and the restoration; then the rest."""
    figure = new_figure(17, 8)
    top, bottom, families = figure.subplots(3, len(distorted) + 2)
    show(top[0], original, "original")
    bottom[0].set_axis_off()
    bottom[0].text(0.5, 0.5, "SSIM maps\n\nbright: alike\ndark: different", ha="center", va="center")
    for above, below, (name, image) in zip(top[1:], bottom[1:], distorted.items(), strict=False):
        show(above, image, f"{name}, {psnr(image, original):.1f} dB")
        show(below, ssim_map(image, original), f"SSIM {ssim(image, original):.3f}", "magma")
    show(top[-1], restored, f"noise, restored: SSIM {ssim(restored, original):.3f}")
    bottom[-1].semilogy(history)
    bottom[-1].set(xlabel="step", box_aspect=1)
    bottom[-1].set_title("SSIM loss", fontsize=10)
    for axes, (title, picture) in zip(families, others.items(), strict=True):
        show(axes, picture, title)
    save(figure, path)
