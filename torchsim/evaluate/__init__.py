"""Whole jobs made of the metrics: comparing folders, means over an epoch, and judging a metric."""

from torchsim.evaluate.accumulator import Accumulator, as_torchmetric
from torchsim.evaluate.comparison import RunOptions, compare_dataset, compare_folders
from torchsim.evaluate.retrieval import Retrieval, classify, retrieval_scores
from torchsim.evaluate.scoring import Row
from torchsim.evaluate.table import Summary, Table

__all__ = [
    "Accumulator",
    "Retrieval",
    "Row",
    "RunOptions",
    "Summary",
    "Table",
    "as_torchmetric",
    "classify",
    "compare_dataset",
    "compare_folders",
    "retrieval_scores",
]
