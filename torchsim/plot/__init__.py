"""Figures. Importing any module of this package loads Matplotlib, so the commands import them when they draw."""
