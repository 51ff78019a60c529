"""The layers and heads of the metrics on a network's features."""
