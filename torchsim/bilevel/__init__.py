"""Similarity of two-level images, such as binarised documents and segmentation masks."""

from torchsim.bilevel.measures import BilevelOptions
from torchsim.bilevel.morphology import dilate, erode, flip_bits, label_components
from torchsim.bilevel.scores import (
    ape,
    ape_gh,
    bilevel_lbp,
    bilevel_lri,
    connected_components,
    gradient_histogram,
    overlap,
    percentage_error,
    smsim,
    window_map,
)

__all__ = [
    "BilevelOptions",
    "ape",
    "ape_gh",
    "bilevel_lbp",
    "bilevel_lri",
    "connected_components",
    "dilate",
    "erode",
    "flip_bits",
    "gradient_histogram",
    "label_components",
    "overlap",
    "percentage_error",
    "smsim",
    "window_map",
]
