"""A module for each family of formats, which ends in its `Format` records, and their helpers."""
