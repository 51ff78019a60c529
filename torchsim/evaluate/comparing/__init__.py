"""Comparing sets of images with their references: pairing, scoring, resuming and the tables that come of it."""
