"""Judging a metric by what people said of the same images."""
