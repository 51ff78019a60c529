"""The Triton kernels of the SSIM family and PSNR."""
