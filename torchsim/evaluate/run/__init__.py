"""The third step: from an `ImagePair` through a `Batch` to a `Row`, with workers, ranks and the journal."""
