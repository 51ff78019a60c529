"""The eight neighbours of a pixel."""

DIRECTIONS = ((0, 1), (-1, 1), (-1, 0), (-1, -1), (0, -1), (1, -1), (1, 0), (1, 1))
"""(down, across), counter-clockwise from east with north up."""
