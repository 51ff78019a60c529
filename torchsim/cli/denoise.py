"""Remove noise from an image file with non-local means, keeping its frames, bands, levels and alpha."""

import argparse
from dataclasses import replace

import numpy as np

from torchsim import denoise
from torchsim.cli.files import add_reading_options, reading_of
from torchsim.cli.output import check_output, progress
from torchsim.core.images import DataRange
from torchsim.io.levels import as_bytes, as_stored, as_tensor, no_range_error, range_ends
from torchsim.io.notes import Notes
from torchsim.io.picture import Picture
from torchsim.io.reading import read_picture
from torchsim.io.writing import check_holds, check_suffix, write_picture


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", metavar="IN")
    parser.add_argument("output", metavar="OUT")
    parser.add_argument(
        "--sigma", type=float, help="the deviation of the noise in the file's levels (default: estimated)"
    )
    parser.add_argument("--strength", type=float, default=1, help="above 1 smooths more, below 1 less")
    parser.add_argument("--patch", type=int, help="the odd width of a patch (default: 5 for grey, 3 for colour)")
    parser.add_argument("--search", type=int, default=13, help="the odd width of the search (default: %(default)s)")
    parser.add_argument("--fit", choices=["identity", "shift", "affine"], default="identity")
    add_reading_options(parser, background=False)


def _range_of(picture: Picture, given: DataRange) -> DataRange:
    """The range to denoise with. Floats have none of their own, so that values far outside 0..1 get their warning."""
    if given is not None or picture.bands.dtype.kind == "f":
        return given
    if picture.white is None:
        raise no_range_error(picture.name)
    return picture.white


def _denoised(picture: Picture, data_range: DataRange, arguments: argparse.Namespace) -> tuple[Picture, list[float]]:
    """The picture with each frame denoised by itself, and the noise of each."""
    options = {name: getattr(arguments, name) for name in ("strength", "patch", "search", "fit")}
    bands, sigmas = np.empty(picture.bands.shape, picture.bands.dtype), []
    with progress("Denoising") as report:
        for index, frame in enumerate(map(as_tensor, picture.bands)):
            sigma = float(denoise.estimate_noise(frame)) if arguments.sigma is None else arguments.sigma
            result = denoise.nl_means(frame, sigma=sigma, data_range=data_range, **options)
            bands[index] = as_stored(result.numpy(), bands.dtype, picture.white)
            sigmas.append(sigma)
            if len(bands) > 1:
                report(index + 1, len(bands))
    return replace(picture, bands=bands, palette=None), sigmas


def run(arguments: argparse.Namespace) -> None:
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

    result, sigmas = _denoised(picture, data_range, arguments)
    write_picture(arguments.output, result)

    low, high = range_ends(data_range)
    found = "estimated" if arguments.sigma is None else "given"
    if len(sigmas) > 1 and arguments.sigma is None:
        found += f"; the mean over {len(sigmas)} frames"
    print(f"Noise: sigma = {sum(sigmas) / len(sigmas):.4g} of {high - low:g} ({found}). Wrote {arguments.output}")
