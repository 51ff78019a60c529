"""Draw the manual's pictures: python -m docs.make_pictures. The picture of the report needs Chromium."""

import contextlib
import subprocess
import tempfile
from pathlib import Path

import skimage.data
import torch
from matplotlib.figure import Figure
from PIL import Image

import torchsim
from tests.pages import follow
from torchsim import affine, bilevel, losses
from torchsim.codecs import fractal, mtc
from torchsim.demo import experiments
from torchsim.evaluate.diagnostics.distortions import DISTORTIONS
from torchsim.evaluate.diagnostics.probe import probe_metrics
from torchsim.plot import overlays
from torchsim.plot.figures import metric_responses, show


def pictures():
    image = experiments.photograph()
    distorted, face = experiments.distortions(image), (..., slice(80, 240), slice(170, 330))
    compressed, noisy, wall, mask = distorted["JPEG"], distorted["noise"], experiments.brick_wall(), image > 0.4
    eroded = bilevel.erode(mask)
    return {
        "ssim": {
            "JPEG": compressed,
            "ssim_map": torchsim.ssim_map(compressed, image),
            "contrast term": torchsim.ssim_terms(compressed, image).contrast,
        },
        "self-similarity": {
            "image": image,
            "best SSIM of each block": affine.self_similarity_map(image, criterion="ssim", reduce="best"),
            "matched_noise": affine.matched_noise(image, block=16),
        },
        "denoising": {
            "noisy": noisy[face],
            "nl_means": torchsim.nl_means(noisy)[face],
            "nl_regression": torchsim.nl_regression(noisy)[face],
        },
        "texture": {
            "target": wall,
            **{
                name: experiments.synthesise(getattr(losses, name)(), wall)[1]
                for name in ("SlicedWassersteinLoss", "STSIM2Loss")
            },
        },
        "bilevel": {
            "target": mask,
            "eroded": eroded,
            "APE of each window": 2 * bilevel.window_map("ape", eroded, mask),
        },
        "codecs": {
            "original": image[face],
            **{
                f"{name}, 0.25 bpp": codec.decode(codec.encode(image, bpp=0.25))[face] / 255
                for name, codec in (("fractal", fractal), ("MTC", mtc))
            },
        },
    }


def same_error():
    image = experiments.photograph()
    figure, panels = Figure(figsize=(10, 3.1), layout="constrained"), experiments.distortions(image)
    for axes, kind in zip(figure.subplots(1, 4), ("brightness", "blur", "JPEG", "noise"), strict=True):
        scores = f"PSNR {torchsim.psnr(panels[kind], image):.1f} dB, SSIM {torchsim.ssim(panels[kind], image):.2f}"
        show(axes, panels[kind][:, 60:280, 150:370], f"{kind}\n{scores}")
    return figure


def texture_maps():
    grass, brick, gravel = (
        torch.from_numpy(getattr(skimage.data, name)())[None] / 255 for name in ("grass", "brick", "gravel")
    )
    rows, columns = torch.meshgrid(torch.arange(512.0), torch.arange(512.0), indexing="ij")
    mosaic = torch.where(columns + 40 * (rows / 50).sin() > 280, brick, grass)
    mosaic = torch.where(torch.hypot(rows - 300, columns - 230) < 130, gravel, mosaic)
    worn = torch.where(
        torch.hypot(rows - 180, 0.6 * (columns - 330)) < 24, DISTORTIONS["blur"].apply(gravel[None], 2)[0], gravel
    )
    oddness = torchsim.texture.anomaly_map(worn)
    boxes = [found[:4] for found in torchsim.texture.find_anomalies(oddness)]
    panels = {
        "a mosaic": mosaic,
        "segment": overlays.with_regions(mosaic, torchsim.texture.segment(mosaic)),
        "gravel, worn in one place": worn,
        "inspect": overlays.draw_boxes(overlays.with_heat(worn, oddness - 1.5), boxes),
    }
    figure = Figure(figsize=(10, 2.8), layout="constrained")
    for axes, (title, panel) in zip(figure.subplots(1, 4), panels.items(), strict=True):
        show(axes, panel, title)
    return figure


def side_by_side(*paths):
    panels = [Image.open(path).convert("RGB") for path in paths]
    joined = Image.new("RGB", (sum(panel.width + 8 for panel in panels) - 8, panels[0].height), "white")
    for number, panel in enumerate(panels):
        joined.paste(panel, (number * (panel.width + 8), 0))
    return joined


def draw_tutorials(folder):
    """What the tutorials themselves write."""
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        for page in (folder.parent / "tutorials").glob("*.md"):
            follow(page)
        browser = ["chromium", "--headless", "--no-sandbox", "--hide-scrollbars", "--window-size=900,1100"]
        subprocess.run([*browser, "--screenshot=report.png", "report.html"], check=True, capture_output=True)
        written = {
            "training": side_by_side("denoised.png"),
            "table": side_by_side("report.png"),
            "inspect": side_by_side("inspected/sound-overlay.png", "inspected/worn-overlay.png"),
            "segment": side_by_side("mosaic.png", "segmented/mosaic-overlay.png").reduce(2),
        }
        for name, picture in written.items():
            picture.save(folder / f"tutorial-{name}.jpg", quality=85)


if __name__ == "__main__":
    torch.manual_seed(0)
    folder = Path(__file__).resolve().parent / "pictures"
    folder.mkdir(exist_ok=True)
    for page, panels in pictures().items():
        figure = Figure(figsize=(6.6, 2.45), layout="constrained")
        for axes, (title, panel) in zip(figure.subplots(1, 3), panels.items(), strict=True):
            show(axes, panel.float(), title)
        figure.savefig(folder / f"{page}.jpg", dpi=100, pil_kwargs={"quality": 85})
    same_error().savefig(folder / "same-error.jpg", dpi=100, pil_kwargs={"quality": 85})
    texture_maps().savefig(folder / "texture-maps.jpg", dpi=100, pil_kwargs={"quality": 85})
    astronaut = torch.from_numpy(skimage.data.astronaut()[::2, ::2].copy()).permute(2, 0, 1) / 255
    names = [name for name in torchsim.metrics.names() if not torchsim.metrics.get(name).needs_weights]
    probe = probe_metrics(astronaut, names, lambda done, total: None)
    metric_responses(probe).savefig(folder / "probe.jpg", dpi=70, pil_kwargs={"quality": 85})
    draw_tutorials(folder)
