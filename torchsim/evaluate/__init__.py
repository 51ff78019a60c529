"""Whole jobs made of the metrics, as the commands run them."""
