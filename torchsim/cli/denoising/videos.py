"""Denoising a video to a video. Its frames are streamed in and out, so that memory does not grow with its length."""

import argparse
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing

import numpy as np

from torchsim.cli.denoising.frames import Denoiser
from torchsim.cli.output import progress
from torchsim.cli.reading_options import read_options
from torchsim.denoise.pieces import FRAMES_OF_A_RUN, is_long_job, runs, shots
from torchsim.io.clips.frames import Frame
from torchsim.io.clips.reading import read_clip, stream_frames
from torchsim.io.clips.writing import write_clip
from torchsim.io.levels import range_ends
from torchsim.io.notes import warn_of


def _denoised(frames: Iterable[Frame], denoiser: Denoiser, report: Callable[[int], None]) -> Iterator[Frame]:
    """Each run has its own model for each plane, since a video's noise changes with the scene. Luma's is told of."""
    length = FRAMES_OF_A_RUN if denoiser.joins_frames else 1
    parted = shots(frames, lambda frame: denoiser.level_of(frame.planes.parts[0]))
    for run, kept in (run for shot in parted for run in runs(shot, length, denoiser.context)):
        white = 2 ** run[0].planes.bits - 1
        results = []
        for index in range(len(run[0].planes.parts)):
            noisy = np.stack([frame.planes.parts[index] for frame in run])
            model = denoiser.model_of(noisy)
            results.append(denoiser.denoised(noisy, kept, model, white))
            if index == 0:
                denoiser.count(model, len(run[kept]))
        for frame, *parts in zip(run[kept], *results, strict=True):
            yield frame._replace(planes=frame.planes._replace(parts=parts))
        report(denoiser.frames)


def denoise_video(source: str, output: str, arguments: argparse.Namespace) -> tuple[Denoiser, Sequence[str]]:
    """Luma and chroma are denoised as they are stored, and RGB as a photograph's is."""
    reading = read_options(arguments)
    clip = read_clip(source, reading)
    warn_of({source: clip.notes})
    white = 2**clip.first.bits - 1
    denoiser = Denoiser(arguments, range_ends(white if arguments.data_range is None else arguments.data_range))
    is_long = is_long_job(clip.count, *clip.first.parts[0].shape[1:])
    with progress("Denoising", piped=is_long) as report, closing(stream_frames(source, reading, clip)) as frames:

        def advance(done: int) -> None:
            if clip.count:
                report(min(done, clip.count), clip.count)

        lost = write_clip(output, clip, _denoised(frames, denoiser, advance), source=source, reading=reading)
    denoiser.volumes = int(denoiser.joins_frames and denoiser.frames > 1)
    if len(clip.first.parts) > 1 and denoiser.sigma is None:
        denoiser.remarks.append("The noise is that of luma, and chroma had its own estimate.")
    return denoiser, lost
