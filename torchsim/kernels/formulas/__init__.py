"""Small formulas on the features of each image, run on a GPU as one launch each way."""
