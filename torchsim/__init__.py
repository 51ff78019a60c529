"""Fast, exact and differentiable image similarity for PyTorch."""

from torchsim import affine, denoise, io, losses, metrics, structural, transforms
from torchsim.affine import self_similarity, self_similarity_distance
from torchsim.denoise import nl_means
from torchsim.kernels.dispatch import backend
from torchsim.metrics import pairwise
from torchsim.structural import ms_ssim, psnr, ssim, ssim_distance, ssim_map, ssim_terms

__version__ = "0.1.0"

__all__ = [
    "affine",
    "backend",
    "denoise",
    "io",
    "losses",
    "metrics",
    "ms_ssim",
    "nl_means",
    "pairwise",
    "psnr",
    "self_similarity",
    "self_similarity_distance",
    "ssim",
    "ssim_distance",
    "ssim_map",
    "ssim_terms",
    "structural",
    "transforms",
]
