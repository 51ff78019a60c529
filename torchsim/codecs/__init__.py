"""Two lossy image codecs, each with `encode(image) -> bytes` and `decode(data) -> (C, H, W) uint8`."""

from torchsim.codecs import fractal, mtc

__all__ = ["fractal", "mtc"]
