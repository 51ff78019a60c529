"""Remove noise from an image file, keeping its frames, bands, levels and alpha."""

import argparse
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from statistics import mean
from typing import Any, get_args

import numpy as np
import torch
from torch import Tensor

from torchsim import denoise
from torchsim.cli.output import check_output, progress
from torchsim.cli.reading_options import add_reading_options, reading_of
from torchsim.core.images import DataRange, prepare
from torchsim.denoise.noise_model import NoiseModel
from torchsim.denoise.pieces import pieces
from torchsim.denoise.regression import Effort
from torchsim.denoise.strength import even_noise
from torchsim.evaluate.comparing.ranks import choose_device
from torchsim.io.levels import as_bytes, as_stored, as_tensor, no_range_error, range_ends
from torchsim.io.notes import Notes
from torchsim.io.picture import Picture
from torchsim.io.reading import read_picture
from torchsim.io.writing import check_holds, check_suffix, write_picture

_OWN_FLAGS = {"regression": ("effort",), "nl-means": ("patch", "search", "fit")}
_MARGIN = 32


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("input", metavar="IN")
    add("output", metavar="OUT")
    add("--method", choices=list(_OWN_FLAGS), help="default: regression, unless a flag of NL-means is given")
    add("--sigma", type=float, help="the deviation of white noise in the file's levels (default: estimated)")
    add("--effort", choices=get_args(Effort), help="for regression: trades time for quality (default: medium)")
    add("--device", help="such as cpu or cuda:1 (default: the best at hand)")
    add = parser.add_argument_group("for NL-means").add_argument
    add("--strength", type=float, help="above 1 smooths more, below 1 less; also works with --method regression")
    add("--patch", type=int, help="the odd width of a patch (default: 5 for grey, 3 for colour)")
    add("--search", type=int, help="the odd width of the search (default: 13)")
    add("--fit", choices=["identity", "shift", "affine"], help="default: identity")
    add_reading_options(parser, background=False)


def _method_and_options(arguments: argparse.Namespace) -> tuple[str, dict[str, Any]]:
    names = ("strength", *_OWN_FLAGS["regression"], *_OWN_FLAGS["nl-means"])
    given = {name: getattr(arguments, name) for name in names if getattr(arguments, name) is not None}
    implied = "nl-means" if given and "effort" not in given else "regression"
    method = arguments.method or implied
    for name in given:
        if name not in ("strength", *_OWN_FLAGS[method]):
            raise ValueError(f"--{name} does not apply to --method {method}")
    return method, given


def _range_of(picture: Picture, given: DataRange) -> DataRange:
    """The range to denoise with. Floats have none of their own, so that values far outside 0..1 get their warning."""
    if given is not None or picture.bands.dtype.kind == "f":
        return given
    if picture.white is None:
        raise no_range_error(picture.name)
    return picture.white


def _denoiser(
    frame: Tensor, data_range: DataRange, arguments: argparse.Namespace
) -> tuple[Callable[[Tensor], Tensor], NoiseModel | None]:
    """A function for the pieces of a frame, and the noise that was found in the whole of it."""
    method, options = _method_and_options(arguments)
    images = prepare(frame, data_range)
    ends = images.low, images.low + images.width
    model = denoise.estimate_noise_model(frame, data_range=ends) if arguments.sigma is None else None
    if method == "regression":
        return partial(denoise.nl_regression, sigma=model or arguments.sigma, data_range=ends, **options), model
    sigma = arguments.sigma if model is None else float(even_noise(images.data, model))
    return partial(denoise.nl_means, sigma=sigma, data_range=ends, **options), model


def _denoised(
    picture: Picture, data_range: DataRange, arguments: argparse.Namespace
) -> tuple[Picture, list[NoiseModel]]:
    """The picture with each frame denoised by itself, and the noise of each unless it was given."""
    bands, models = np.empty(picture.bands.shape, picture.bands.dtype), []
    device = choose_device(arguments.device)
    height, width = bands.shape[2:]
    parts = pieces(height, width, margin=_MARGIN + (arguments.search or 0) // 2 + (arguments.patch or 0))
    with progress("Denoising", piped=len(parts) > 1) as report:
        for index, frame in enumerate(map(as_tensor, picture.bands)):
            function, model = _denoiser(frame, data_range, arguments)
            models += [model] if model else []
            for number, piece in enumerate(parts, 1):
                result = function(frame[:, *piece.area].to(device))[:, *piece.kept]
                bands[index, :, *piece.place] = as_stored(result.cpu().numpy(), bands.dtype, picture.white)
                report(index * len(parts) + number, len(bands) * len(parts))
    return replace(picture, bands=bands, palette=None), models


def _describe(models: list[NoiseModel]) -> str:
    """What the noise is like, beyond its level."""
    model = NoiseModel(*map(torch.cat, zip(*models, strict=True)))
    correlation, by_band = float(model.correlation.mean()), model.sigma.mean(0).tolist()
    least, most = float(model.factor.amin(1).mean()), float(model.factor.amax(1).mean())
    facts = [f"correlated, by {correlation:.2f} between neighbours" if correlation >= 0.05 else "white"]
    if max(by_band) > 1.1 * min(by_band):
        facts.append(f"by band {', '.join(f'{sigma:.3g}' for sigma in by_band)}")
    if most > 1.25 * least:
        facts.append(f"from {least:.1f} to {most:.1f} times that with the brightness")
    return f"It is {'; '.join(facts)}."


def run(arguments: argparse.Namespace) -> None:
    method, _ = _method_and_options(arguments)
    suffix = check_suffix(arguments.output)
    check_output("OUT", arguments.output, arguments.input)
    picture = as_bytes(read_picture(arguments.input, reading_of(arguments)))
    if picture.is_padded and suffix not in (".tif", ".tiff", ".npy", ".pam"):
        picture = replace(picture, bands=picture.bands[:, :3])
    check_holds(arguments.output, picture)
    if not np.isfinite(picture.bands).all():
        raise ValueError(f"{arguments.input} holds NaN or infinity, which averaging would spread")
    data_range = _range_of(picture, arguments.data_range)
    notes = Notes()
    notes.add_each(picture.notes, picture.name)
    if picture.alpha is not None and suffix == ".npy" and arguments.alpha != "last":
        notes.add("alpha is the last band, which this format cannot say; read it with --alpha last", arguments.output)
    notes.warn()

    result, models = _denoised(picture, data_range, arguments)
    write_picture(arguments.output, result)

    low, high = range_ends(data_range)
    sigma = mean(float(model.sigma.square().mean().sqrt()) for model in models) if models else arguments.sigma
    found = "estimated" if models else "given"
    if len(models) > 1:
        found += f"; the mean over {len(models)} frames"
    print(f"Noise: sigma = {sigma:.4g} of {high - low:g} ({found}). Wrote {arguments.output}")
    print(f"{_describe(models)} The method was {method}." if models else f"The method was {method}.")
