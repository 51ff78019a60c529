"""How each metric answers each distortion of one image."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsim import bilevel, metrics
from torchsim.core.checks import TooSmallError
from torchsim.core.colour import luma
from torchsim.evaluate.diagnostics.distortions import DISTORTIONS

BASELINE = "noise", DISTORTIONS["noise"].amounts[0]
"""A distortion that can hardly be seen. A metric that minds a strong one less than this is blind to it."""


@dataclass(frozen=True)
class Probe:
    """The (kind, amount) of each distortion, the (N, C, H, W) images, and each metric's N scores.

    `left_out` says why a metric or a distortion is missing.
    """

    cases: list[tuple[str, float]]
    images: Tensor
    scores: dict[str, list[float]]
    left_out: list[str]

    def label(self, index: int) -> str:
        """A distortion in words."""
        kind, amount = self.cases[index]
        return f"{kind} {DISTORTIONS[kind].wording.format(amount)}"

    def badness(self, metric: str) -> list[float]:
        """The scores, turned so that higher is worse."""
        sign = -1 if metrics.get(metric).higher_is_better else 1
        return [sign * score for score in self.scores[metric]]

    def strongest(self) -> list[int]:
        """The last case of each kind."""
        return list({kind: index for index, (kind, _) in enumerate(self.cases)}.values())

    def blind_cases(self, metric: str) -> list[int]:
        """The strongest case of each kind that the metric minds less than the `BASELINE`."""
        badness = self.badness(metric)
        return [index for index in self.strongest() if badness[index] < badness[self.cases.index(BASELINE)]]


def _scores(name: str, images: Tensor, original: Tensor) -> list[float]:
    if name not in bilevel.__all__:
        return metrics.get(name)(images, original, data_range=1).tolist()
    grey = luma(images, images.dtype)[:, None]
    grey_original = luma(original, original.dtype)[:, None]
    return metrics.get(name)(grey, grey_original, threshold=float(grey_original.mean())).tolist()


def probe_metrics(image: Tensor, names: Sequence[str], progress: Callable[[int, int], None]) -> Probe:
    """Distort a grey or RGB (C, H, W) image of range 1, and score it. Bilevel metrics see it cut at its mean."""
    if len(image) not in (1, 3):
        raise ValueError(f"the image must be grey or RGB, and has {len(image)} bands")
    if not image.isfinite().all() or math.isclose(float(image.std()), 0, abs_tol=1e-6):
        raise ValueError("the image is blank, or holds NaN or infinity; give a photograph or a texture")
    original = image[None]
    left_out = []
    kinds = list(DISTORTIONS)
    if (image == image[:1]).all():
        kinds.remove("colour")
        left_out.append("colour: the image is grey")
    cases = [(kind, amount) for kind in kinds for amount in DISTORTIONS[kind].amounts]
    images = torch.cat([DISTORTIONS[kind].apply(original, amount) for kind, amount in cases])
    scores = {}
    for done, name in enumerate(names):
        progress(done, len(names))
        try:
            scores[name] = _scores(name, images, original)
        except TooSmallError as error:
            left_out.append(f"{name}: {str(error).partition(';')[0]}")
    if not scores:
        raise ValueError("; ".join(left_out))
    return Probe(cases, images, scores, left_out)
