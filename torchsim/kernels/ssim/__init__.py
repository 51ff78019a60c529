"""The operations of the SSIM family and PSNR, and their kernels."""
