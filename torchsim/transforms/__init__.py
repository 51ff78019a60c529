"""Ways to cut up and filter images, shared by the families."""
