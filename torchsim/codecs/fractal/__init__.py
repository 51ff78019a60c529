"""Fractal coding: each block as a scaled copy of a block twice its size (Jacquin 1992; Vrscay 2008)."""

from torchsim.codecs.fractal.code import FractalCode, collage, wavelet_approximation
from torchsim.codecs.fractal.codec import block_map, decode, encode

__all__ = ["FractalCode", "block_map", "collage", "decode", "encode", "wavelet_approximation"]
