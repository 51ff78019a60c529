"""Figures, overlays and the report. Only `report` loads Matplotlib as it is imported."""
