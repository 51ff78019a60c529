"""One metric's scores in a group of images: each method's mean, the best, and how sure a difference is."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np


def psnr_of_mean_error(values: Collection[float]) -> float:
    """From the PSNR of each image or frame, that of their mean squared error, as FFmpeg reports it."""
    mean_error = float(np.mean(10 ** (np.array(values if isinstance(values, np.ndarray) else list(values)) / -10)))
    return -10 * math.log10(mean_error) if mean_error else math.inf


class Difference(NamedTuple):
    """The mean of one method's scores less another's on the same images, and its 95% interval by Student's t."""

    mean: float
    low: float
    high: float


@dataclass(frozen=True)
class GroupScores:
    """By method and name. Each score is of an image, or of a folder, or of a whole set.

    Attributes:
        is_shared: Whether the methods have any image in common, and so are judged on the same.
        sizes: For whole sets, how many images each method has.
    """

    by_method: dict[str, dict[str, float]]
    is_higher_better: bool
    is_shared: bool = True
    sizes: dict[str, int] | None = None

    def size(self, method: str) -> int:
        """How many images, or folders, a method is judged on."""
        return self.sizes[method] if self.sizes else len(self.by_method[method])

    def count(self) -> int:
        """The greatest `size`."""
        return max(map(self.size, self.by_method))

    def has_exact(self) -> bool:
        """Whether some PSNR is infinite. To leave that image out would punish the method that got it right."""
        return self.is_higher_better and any(math.inf in scores.values() for scores in self.by_method.values())

    def means(self) -> dict[str, float]:
        """NaN for a method without scores."""
        mean = psnr_of_mean_error if self.has_exact() else lambda values: float(np.mean(list(values)))
        return {method: mean(scores.values()) if scores else math.nan for method, scores in self.by_method.items()}

    def best(self) -> list[str]:
        """The method with the best mean, or all those that tie for it."""
        means = {method: mean for method, mean in self.means().items() if self.is_shared and not math.isnan(mean)}
        top = (max if self.is_higher_better else min)(means.values(), default=None)
        return [method for method, mean in means.items() if mean == top]

    def difference(self, method: str, other: str) -> Difference:
        """That of the means. It has an interval if they are plain means over the same two or more images."""
        from scipy.special import stdtrit

        means = self.means()
        mean = means[method] - means[other] if self.is_shared else math.nan
        own, theirs = self.by_method[method], self.by_method[other]
        if len(own) < 2 or own.keys() != theirs.keys() or not math.isfinite(mean) or self.has_exact():
            return Difference(mean, math.nan, math.nan)
        gaps = np.array([score - theirs[name] for name, score in own.items()])
        reach = float(stdtrit(len(gaps) - 1, 0.975) * gaps.std(ddof=1) / math.sqrt(len(gaps)))
        return Difference(mean, mean - reach, mean + reach)
