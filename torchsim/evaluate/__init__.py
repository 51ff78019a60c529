"""Whole jobs made of the metrics, as the commands run them."""

from torchsim.evaluate.retrieval import Retrieval, classify, retrieval_scores

__all__ = ["Retrieval", "classify", "retrieval_scores"]
