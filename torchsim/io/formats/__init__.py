"""Every format. The module of each ends in its `Format` records."""

from torchsim.io.formats import bmp, coded, gif, hdr, jpeg, netpbm, nifti, npy, png, tiff, video, webp

FORMATS = (
    *(png.PNG, tiff.TIFF, npy.NPY, jpeg.JPEG, bmp.BMP, webp.WEBP, gif.GIF),
    *(netpbm.PNM, netpbm.PAM, netpbm.PBM, netpbm.PFM, hdr.EXR, hdr.RADIANCE),
    *(coded.JPEG_XL, coded.JPEG_2000, nifti.NIFTI, nifti.GZIPPED_NIFTI, coded.AVIF),
    *(video.VIDEO, video.MATROSKA, video.MP4, video.QUICKTIME, video.RARE_VIDEO),
)
"""In the order in which files are tried against them. Video is last, as FFmpeg is asked about whatever is left."""
BY_SUFFIX = {suffix: format for format in FORMATS for suffix in format.suffixes}
