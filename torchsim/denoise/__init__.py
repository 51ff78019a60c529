"""Differentiable non-local means, on patches, blocks and wavelet quadtrees."""

from torchsim.denoise.blocks import block_nl_means, wavelet_nl_means
from torchsim.denoise.noise import estimate_noise
from torchsim.denoise.pixels import NLMeans, nl_means

__all__ = ["NLMeans", "block_nl_means", "estimate_noise", "nl_means", "wavelet_nl_means"]
