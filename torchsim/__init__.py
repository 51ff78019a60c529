"""Fast, exact and differentiable image similarity for PyTorch."""

from torchsim import io, losses, metrics, structural
from torchsim.kernels.dispatch import backend
from torchsim.metrics import pairwise
from torchsim.structural import ms_ssim, psnr, ssim, ssim_distance, ssim_map, ssim_terms

__version__ = "0.1.0"

__all__ = [
    "backend",
    "io",
    "losses",
    "metrics",
    "ms_ssim",
    "pairwise",
    "psnr",
    "ssim",
    "ssim_distance",
    "ssim_map",
    "ssim_terms",
    "structural",
]
