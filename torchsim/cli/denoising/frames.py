"""Denoising runs of frames in pieces, as the flags say, and the account of the noise that was found."""

import argparse
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from torchsim import denoise
from torchsim.core.images import prepare
from torchsim.denoise.blind import is_in_doubt
from torchsim.denoise.noise_model import NoiseModel, describe, photons_of
from torchsim.denoise.pieces import Piece, pieces
from torchsim.denoise.regression import DEPTH_MARGIN
from torchsim.denoise.strength import even_noise, white_levels
from torchsim.evaluate.run.ranks import choose_device
from torchsim.io.levels import as_stored, as_tensor

OWN_FLAGS = {"regression": ("effort",), "nl-means": ("patch", "search", "fit")}
_MARGIN = 32
_MOST_MODELS = 64
_IN_DOUBT = "Its grain may be texture, so it was smoothed lightly; if it is noise, raise --strength or set --sigma."


def _method_and_options(arguments: argparse.Namespace) -> tuple[str, dict[str, Any]]:
    names = ("strength", *OWN_FLAGS["regression"], *OWN_FLAGS["nl-means"])
    given = {name: getattr(arguments, name) for name in names if getattr(arguments, name) is not None}
    implied = "nl-means" if given.keys() & OWN_FLAGS["nl-means"] and "effort" not in given else "regression"
    method = arguments.method or implied
    for name in given:
        if name not in ("strength", *OWN_FLAGS[method]):
            raise ValueError(f"--{name} does not apply to --method {method}")
    return method, given


def _as_input(frames: np.ndarray) -> torch.Tensor:
    """(F, C, H, W) samples as a batch of one volume, or of one image."""
    return as_tensor(frames if len(frames) == 1 else frames.swapaxes(0, 1)[None])


class Denoiser:
    """Denoises the frames of one file, whose range is `ends`, and keeps the account of their noise.

    Attributes:
        joins_frames: Whether it takes neighbouring frames as a volume.
        frames, volumes: How many are done.
    """

    def __init__(self, arguments: argparse.Namespace, ends: tuple[float, float]) -> None:
        self.method, self._options = _method_and_options(arguments)
        self.sigma: float | None = arguments.sigma
        self.ends = ends
        self.joins_frames = self.method == "regression" and not arguments.each_frame
        self.context = DEPTH_MARGIN if self.joins_frames else 0
        self.frames = self.volumes = 0
        self.remarks: list[str] = []
        self._device = choose_device(arguments.device)
        self._margin = _MARGIN + (arguments.search or 0) // 2 + (arguments.patch or 0)
        self._sum = 0.0  # Of each frame's deviation.
        self._models: list[NoiseModel] = []
        self._count, self._stride = 0, 1

    def model_of(self, frames: np.ndarray) -> NoiseModel | None:
        """The one model of the noise in (F, C, H, W) samples, unless the noise was given."""
        if self.sigma is not None:
            return None
        samples = _as_input(frames)
        if self.frames == 0 and is_in_doubt(prepare(samples, self.ends, volumes=True).unit()):
            self.remarks.append(_IN_DOUBT)
        return denoise.estimate_noise_model(samples, data_range=self.ends)

    def level_of(self, frame: np.ndarray) -> float:
        """The level of noise in (C, H, W) samples, where a change in it parts frames that would share a model."""
        if self.sigma is not None or not self.joins_frames:
            return 0
        black, white = self.ends
        return float(white_levels((as_tensor(frame[None]).float() - black) / (white - black)))

    def _sigma_for(self, frames: np.ndarray, model: NoiseModel | None) -> NoiseModel | float | None:
        """NL-means takes one level for all the pieces, which is the one that it would find in the whole frame."""
        if model is None:
            return self.sigma
        if self.method == "regression" or photons_of(model).found.all():
            return model
        return float(even_noise(model, _as_input(frames)))

    def pieces_of(self, frames: int, height: int, width: int) -> list[Piece]:
        """The pieces in which a run is taken."""
        return pieces(height, width, self._margin, is_volume=frames > 1)

    def denoised(
        self,
        frames: np.ndarray,
        kept: slice,
        model: NoiseModel | None,
        white: float | None,
        report: Callable[[float], None] = lambda share: None,
    ) -> np.ndarray:
        """The `kept` ones of (F, C, H, W) frames, in their type. `report` gets the share that is done."""
        function = denoise.nl_regression if self.method == "regression" else denoise.nl_means
        sigma = self._sigma_for(frames, model)
        result = np.empty(frames[kept].shape, frames.dtype)
        parts = self.pieces_of(len(frames), *frames.shape[2:])
        for number, piece in enumerate(parts, 1):
            noisy = _as_input(frames[..., *piece.area]).to(self._device)
            clean = function(noisy, sigma=sigma, data_range=self.ends, **self._options)
            clean = clean if len(frames) == 1 else clean[0].transpose(0, 1)
            result[..., *piece.place] = as_stored(clean[kept, :, *piece.kept].cpu().numpy(), frames.dtype, white)
            report(number / len(parts))
        return result

    def count(self, model: NoiseModel | None, frames: int) -> None:
        """Count frames that shared a model. Of many models it keeps an even sample, so that it does not grow."""
        self.frames += frames
        if model is None:
            return
        self._sum += frames * float(model.sigma.square().mean().sqrt())
        if self._count % self._stride == 0:
            self._models.append(model)
        self._count += 1
        if len(self._models) > _MOST_MODELS:
            self._models = self._models[::2]
            self._stride *= 2

    def account(self, output: str) -> str:
        """What the command prints."""
        sigma, found = self.sigma, "given"
        sentences = [f"The method was {self.method}.", *self.remarks]
        if self._models:
            sigma = self._sum / self.frames
            found = "estimated" + f"; the mean over {self.frames} frames" * (self.frames > 1)
            sentences.insert(0, describe(NoiseModel(*map(torch.cat, zip(*self._models, strict=True)))))
        if self.volumes:
            volumes = "one volume" if self.volumes == 1 else f"{self.volumes} volumes"
            sentences.append(f"The frames were taken as {volumes}; for unrelated pictures, set --each-frame.")
        width = self.ends[1] - self.ends[0]
        return f"Noise: sigma = {sigma:.4g} of {width:g} ({found}). Wrote {output}\n{' '.join(sentences)}"
