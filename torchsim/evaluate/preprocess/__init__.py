"""The second step: from files or a dataset's items to an `ImagePair`. Every check of values is here, on the CPU."""
