"""What a call would cost by its definition, which decides whether its CPU kernel is worth loading or waiting for.

Costs follow from shapes alone, and not from a clock. So with the kernels on disk, a program meets them at the same call
in every run. All seconds, those of compiling too, were taken on one core of a Zen 5; only their ratios matter.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor


class Cost(NamedTuple):
    """The time on one core, and the most floats that are held at once."""

    seconds: float
    floats: float = 0

    def times(self, factor: float) -> "Cost":
        """That of so much more work."""
        return Cost(factor * self.seconds, factor * self.floats)


def per_value(*, nanoseconds: float, floats: float = 0) -> Callable[..., Cost]:
    """The cost of an op that does as much for each value of its first tensor."""

    def cost(first: Tensor, *_: Any) -> Cost:
        return Cost(1e-9 * nanoseconds, floats).times(first.numel())

    return cost
