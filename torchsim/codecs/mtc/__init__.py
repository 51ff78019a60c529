"""Matched Texture Coding (Zhai 2015, chapter 7): a JPEG-like codec that may code a block by pointing to one like it."""

from torchsim.codecs.mtc.codec import MODES, block_map, decode, encode

__all__ = ["MODES", "block_map", "decode", "encode"]
