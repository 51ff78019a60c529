"""Turning a formula into a Triton kernel."""
