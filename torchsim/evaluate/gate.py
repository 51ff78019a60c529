"""What every pair must score, spelt as in `ssim>=0.98`."""

import math
import operator
import re
from collections.abc import Sequence
from typing import NamedTuple

from torchsim.core.text import describe_lookalike
from torchsim.evaluate.columns import Column, parse_column, parse_metric

_RELATIONS = {">=": operator.ge, "<=": operator.le, ">": operator.gt, "<": operator.lt}
_FORM = re.compile(
    r"(?P<metric>.+?) *(?P<relation>[<>]=?) *(?P<limit>[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|inf) *", re.A | re.I
)


class Requirement(NamedTuple):
    """A bound on the column that `metric` spells, or whose label it is."""

    metric: str
    relation: str
    limit: float

    @property
    def label(self) -> str:
        """That of its column."""
        return parse_metric(self.metric).label

    def holds(self, score: float) -> bool:
        """NaN meets none."""
        return not math.isnan(score) and _RELATIONS[self.relation](score, self.limit)

    def explain(self, score: float) -> str:
        """A failure in words."""
        return f"{self.label} is {score:.6g}, and must be {self.relation} {self.limit:g}"


def parse_requirement(text: str) -> Requirement:
    """Read METRIC, a relation and a number."""
    form = _FORM.fullmatch(text)
    if form is None:
        lookalike = describe_lookalike(text)
        advice = f"it holds {lookalike}" if lookalike else "it must be like 'ssim>=0.98', in quotes for the shell"
        raise ValueError(f"cannot read the requirement {text!r}: {advice}")
    return Requirement(form["metric"].strip(" "), form["relation"], float(form["limit"]))


def with_required(
    columns: Sequence[str | Column], requirements: Sequence[Requirement], *, may_import: bool = False
) -> list[Column]:
    """The columns, and after them any that only the requirements name."""
    found = [parse_column(column, may_import=may_import) for column in columns]
    for requirement in requirements:
        if requirement.metric != requirement.label or all(column.label != requirement.label for column in found):
            found.append(parse_column(requirement.metric, may_import=may_import))
    return found
