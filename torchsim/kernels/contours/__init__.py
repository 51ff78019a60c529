"""The counts of the directions of contours."""
