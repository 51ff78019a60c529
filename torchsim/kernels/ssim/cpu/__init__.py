"""The Numba kernels of the SSIM family and PSNR."""
