"""Whole jobs made of the metrics: comparing folders, means over an epoch, and judging a metric."""

from torchsim.evaluate.accumulator import Accumulator, as_torchmetric
from torchsim.evaluate.comparison import compare_dataset, compare_folders, compare_methods
from torchsim.evaluate.options import RunOptions
from torchsim.evaluate.ratings.statistics import (
    Agreement,
    Logistic,
    Product,
    Screening,
    correlate,
    fit_product,
    scale_ratings,
    screen_subjects,
)
from torchsim.evaluate.retrieval import Retrieval, classify, retrieval_scores
from torchsim.evaluate.run.scoring import Row
from torchsim.evaluate.tables.classes import ClassSummary
from torchsim.evaluate.tables.means import Difference
from torchsim.evaluate.tables.standings import Standings
from torchsim.evaluate.tables.table import Summary, Table

__all__ = [
    "Accumulator",
    "Agreement",
    "ClassSummary",
    "Difference",
    "Logistic",
    "Product",
    "Retrieval",
    "Row",
    "RunOptions",
    "Screening",
    "Standings",
    "Summary",
    "Table",
    "as_torchmetric",
    "classify",
    "compare_dataset",
    "compare_folders",
    "compare_methods",
    "correlate",
    "fit_product",
    "retrieval_scores",
    "scale_ratings",
    "screen_subjects",
]
