"""Differentiable non-local denoisers, and estimates of an image's noise."""

from torchsim.denoise.blind import estimate_noise_model
from torchsim.denoise.blocks import block_nl_means, wavelet_nl_means
from torchsim.denoise.noise import estimate_noise
from torchsim.denoise.noise_model import NoiseModel
from torchsim.denoise.pixels import NLMeans, nl_means
from torchsim.denoise.regression import NLRegression, nl_regression

__all__ = [
    "NLMeans",
    "NLRegression",
    "NoiseModel",
    "block_nl_means",
    "estimate_noise",
    "estimate_noise_model",
    "nl_means",
    "nl_regression",
    "wavelet_nl_means",
]
