"""What each format can hold, read as the file says. Damage and absurd claims are refused."""

import struct
import warnings
import zlib
from pathlib import Path

import numpy as np
import png
import pytest
import tifffile
import torch
from PIL import Image, PngImagePlugin

from tests.io.makers import (
    bmp_bytes,
    chunk,
    cut,
    netpbm_bytes,
    noise,
    png_bytes,
    png_rows,
    rewrite_tags,
    write_bands,
    write_pages,
)
from torchsim.io import read_image, read_pair, write_image
from torchsim.io.options import ReadOptions
from torchsim.io.reading import read_metadata, read_picture

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture(autouse=True)
def _in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def picture(path, **options):
    return read_picture(path, ReadOptions(**options))


def pixels(path):
    return read_image(path).permute(1, 2, 0).numpy()


@pytest.mark.parametrize("count", [2, 4, 5])
def test_bands_are_not_alpha(count):
    stored = noise(9, 13, count, white=65535)
    write_bands("a.tif", stored)
    np.save("a.npy", stored.transpose(2, 0, 1))
    for name in ("a.tif", "a.npy"):
        assert picture(name).alpha is None
        assert np.array_equal(picture(name).bands[0], stored.transpose(2, 0, 1))
    assert np.array_equal(pixels("a.tif"), stored)


def test_alpha_among_bands_and_infrared_after_rgb():
    stored = noise(9, 13, 5)
    tifffile.imwrite("a.tif", stored, photometric="rgb", extrasamples=["unassalpha", "unspecified"])
    assert np.array_equal(picture("a.tif").bands[0], stored[..., [0, 1, 2, 4]].transpose(2, 0, 1))
    assert np.array_equal(picture("a.tif").alpha[0, 0], stored[..., 3])
    tifffile.imwrite("b.tif", stored[..., :4], photometric="rgb", extrasamples=["unspecified"])
    assert np.array_equal(pixels("b.tif"), stored[..., :4])


def test_a_fourth_sample_that_a_tiff_does_not_explain():
    tifffile.imwrite("a.tif", noise(9, 13, 4), photometric="rgb")
    Path("a.tif").write_bytes(
        Path("a.tif").read_bytes().replace(struct.pack("<HH", 338, 3), struct.pack("<HH", 999, 3))
    )
    with pytest.warns(UserWarning, match='alpha="last"'):
        assert len(read_pair("a.tif", "a.tif")[0]) == 4
    assert len(read_pair("a.tif", "a.tif", alpha="last", background="black")[0]) == 3


@pytest.mark.parametrize("suffix", [".tif", ".png", ".gif", ".webp"])
def test_frames_are_all_read_and_read_image_warns(suffix):
    stored = noise(3, 9, 13)
    first, *rest = (Image.fromarray(frame) for frame in stored)
    first.save(f"a{suffix}", save_all=True, append_images=rest, lossless=True)
    assert np.array_equal(picture(f"a{suffix}").bands[:, 0], stored)
    assert np.array_equal(picture(f"a{suffix}", frame=3).bands[:, 0], stored[2:])
    with pytest.warns(UserWarning, match="only the first of 3 frames") as caught:
        assert np.array_equal(read_image(f"a{suffix}")[0], stored[0])
    assert caught[0].filename == __file__
    with pytest.warns(UserWarning, match="only the first of 3 frames"):
        read_pair(f"a{suffix}", f"a{suffix}")
    with pytest.raises(ValueError, match="no frame 4"):
        picture(f"a{suffix}", frame=4)


@pytest.mark.parametrize(
    ("disposal", "blend", "expected"),
    [
        (0, 0, [[50, 255], [0, 128]]),
        (0, 1, [[50, 255], [100, 255]]),
        (1, 1, [[0, 0], [100, 255]]),
        (2, 1, [[200, 255], [100, 255]]),
    ],
)
def test_animated_png_frames_are_laid_over_each_other(disposal, blend, expected):
    def control(number, width, left, disposal=0, blend=0):
        return chunk(b"fcTL", struct.pack(">IIIIIHHBB", number, width, 1, left, 0, 1, 10, disposal, blend))

    def rows(*grey_and_alpha):
        return png_rows(np.array([grey_and_alpha], np.uint8))

    frames = [
        *(control(0, 2, 0), chunk(b"IDAT", rows([200, 255], [200, 255]))),
        *(control(1, 1, 0, disposal=disposal), chunk(b"fdAT", b"\0\0\0\2" + rows([50, 255]))),
        *(control(3, 1, 1, blend=blend), chunk(b"fdAT", b"\0\0\0\4" + rows([0, 128]))),
    ]
    Path("a.png").write_bytes(png_bytes(2, 1, 8, 4, chunk(b"acTL", struct.pack(">II", 3, 0)), *frames))
    assert picture("a.png").samples[2, :, 0].T.tolist() == expected


@pytest.mark.parametrize("metadata", [None, {}])
def test_thumbnails_pyramids_and_masks_are_not_frames(metadata):
    stored = noise(2, 32, 48)
    with tifffile.TiffWriter("a.tif") as writer:
        writer.write(stored[0, ::8, ::8], subfiletype=1, metadata=metadata)
        for page in stored:
            writer.write(page, subifds=1, metadata=metadata)
            writer.write(page[::2, ::2], subfiletype=1, metadata=metadata)
            writer.write(page > 9, subfiletype=4, photometric="mask", metadata=metadata)
    assert np.array_equal(picture("a.tif").bands[:, 0], stored)


def test_pages_of_other_sizes():
    page = noise(32, 48)
    write_pages("thumbnail.tif", [page, page[::4, ::4]])
    with pytest.warns(UserWarning, match="smaller copies"):
        assert np.array_equal(read_image("thumbnail.tif")[0], page)
    write_pages("scan.tif", [page, page.T])
    with pytest.raises(ValueError, match="frames differ in size"):
        picture("scan.tif")
    assert np.array_equal(picture("scan.tif", frame=2).bands[0, 0], page.T)


def test_the_preview_in_a_jpeg_is_not_a_frame():
    photo = Image.fromarray(noise(32, 48, 3))
    photo.save("preview.jpg", "MPO", save_all=True, append_images=[photo.resize((12, 8))])
    photo.save("stereo.jpg", "MPO", save_all=True, append_images=[photo.rotate(180)])
    assert read_image("preview.jpg").shape == (3, 32, 48)
    assert picture("stereo.jpg").bands.shape == (2, 3, 32, 48)


@pytest.mark.parametrize(
    ("axes", "options"),
    [("ZCYX", {"imagej": True}), ("ZCYX", {"imagej": True, "truncate": True}), ("CTYX", {"ome": True}), ("ZYXC", {})],
)
def test_a_hyperstack_says_which_axis_is_channels(axes, options):
    stored = noise(5, 2, 9, 13, white=65535)
    in_order = stored.transpose(["ZCYX".index(letter) for letter in axes.replace("T", "Z")])
    tifffile.imwrite("a.tif", in_order, photometric="minisblack", metadata={"axes": axes}, **options)
    assert np.array_equal(picture("a.tif").bands, stored)
    assert np.array_equal(picture("a.tif", frame=4).bands, stored[3:4])
    assert not picture("a.tif").notes


@pytest.mark.parametrize("options", [{"imagej": True}, {"ome": True}, {}], ids=["imagej", "ome", "tifffile"])
def test_pages_that_the_description_omits_still_count(options):
    stored = noise(3, 9, 13)
    tifffile.imwrite("one.tif", stored[:2], **options)
    description = tifffile.tiffcomment("one.tif").encode()
    write_pages("a.tif", stored, description=description)
    assert np.array_equal(picture("a.tif").bands[:, 0], stored)


def test_colour_pages_of_imagej_are_frames():
    stored = noise(5, 9, 13, 3)
    tifffile.imwrite("a.tif", stored, imagej=True)
    assert np.array_equal(picture("a.tif").bands, stored.transpose(0, 3, 1, 2))


def test_the_slices_of_a_volume_are_frames():
    stored = noise(3, 32, 48)
    tifffile.imwrite("a.tif", stored, photometric="minisblack", volumetric=True, tile=(1, 16, 16))
    assert np.array_equal(picture("a.tif").bands[:, 0], stored)


@pytest.mark.parametrize("save", [np.save, tifffile.imwrite])
def test_axes_that_are_not_named(save):
    stored = noise(40, 40, 31)
    save("a.npy", stored)
    with pytest.warns(UserWarning, match=r"height × width × bands \(HWC\).*set axes$"):
        assert np.array_equal(pixels("a.npy"), stored)
    assert np.array_equal(read_pair("a.npy", "a.npy", axes="chw")[0], stored)
    with pytest.raises(ValueError, match="it has 3 axes"):
        read_pair("a.npy", "a.npy", axes="FCHW")


@pytest.mark.parametrize("text", [False, True])
@pytest.mark.parametrize(("maxval", "depth"), [(100, 1), (4095, 1), (1023, 3)])
def test_netpbm_keeps_its_numbers_and_all_its_images(maxval, depth, text):
    stored = noise(2, 9, 13, depth, white=maxval)
    Path("a.pnm").write_bytes(netpbm_bytes(stored, maxval, text=text))
    assert np.array_equal(picture("a.pnm").bands, stored.transpose(0, 3, 1, 2))
    assert picture("a.pnm").white == maxval
    Path("a.pnm").write_bytes(netpbm_bytes(stored[:1], maxval, text=text))
    assert np.array_equal(pixels("a.pnm"), np.rint(stored[0] / maxval * np.iinfo(stored.dtype).max))
    assert np.array_equal(read_pair("a.pnm", "a.pnm", data_range=maxval)[0].permute(1, 2, 0), stored[0])


@pytest.mark.parametrize("scale", [1, 257])
def test_a_tiff_palette_of_either_width(scale):
    indices, colours = noise(9, 13), noise(3, 256, seed=1)
    tifffile.imwrite("a.tif", indices, photometric="palette", colormap=colours.astype(np.uint16) * scale)
    assert np.array_equal(read_image("a.tif"), colours[:, indices])


def test_pillows_pixel_limit_does_not_apply(monkeypatch):
    image = Image.fromarray(noise(32, 48, 3)).quantize()
    names = [f"a.{suffix}" for suffix in ("tif", "png", "gif", "bmp", "webp")]
    for name in names:
        image.save(name, lossless=True)
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 100)
    for name in names:
        assert np.array_equal(pixels(name), image.convert("RGB"))


def test_bmp_alpha_counts_only_when_in_use():
    stored, masks = noise(9, 13, 4), (0xFF, 0xFF00, 0xFF0000, 0xFF000000)
    Path("a.bmp").write_bytes(bmp_bytes(stored, 32, masks=masks))
    assert np.array_equal(pixels("a.bmp"), stored)
    stored[..., 3] = 0
    Path("a.bmp").write_bytes(bmp_bytes(stored, 32, masks=masks))
    assert np.array_equal(pixels("a.bmp"), stored[..., :3])


def test_a_bmp_of_bytes_with_a_palette_of_black_and_white():
    indices = noise(9, 13, white=1)
    Path("a.bmp").write_bytes(bmp_bytes(indices, 8, palette=[(0, 0, 0), (255, 255, 255)]))
    assert np.array_equal(read_image("a.bmp"), 255 * indices[None])


@pytest.mark.parametrize("dtype", ["int8", "int16", "int32", "int64", "uint32", ">i2"])
def test_wide_and_signed_integers_are_exact(dtype):
    limits = np.iinfo(dtype)
    stored = np.array([[limits.min, limits.max, 1]] * 2, dtype)
    np.save("a.npy", stored)
    tifffile.imwrite("a.tif", stored)
    write_image("b.tif", read_image("a.tif"))
    assert [read_image(name)[0].tolist() for name in ("a.npy", "a.tif", "b.tif")] == [stored.tolist()] * 3


@pytest.mark.parametrize(
    "extra",
    [
        chunk(b"zTXt", b"Comment\0\0" + zlib.compress(bytes(2 << 20))),
        chunk(b"iTXt", b"XML:com.adobe.xmp\0\1\0\0\0" + zlib.compress(b" " * (2 << 20))),
        chunk(b"iCCP", b"Profile\0\0" + zlib.compress(bytes(2 << 20))),
        chunk(b"tEXt", b"Comment\0Text")[:-1] + b"?",
    ],
    ids=["text", "xmp", "profile", "checksum"],
)
def test_png_chunks_that_hold_no_pixels_do_not_matter(extra):
    stored = noise(9, 13, 3)
    Path("a.png").write_bytes(png_bytes(13, 9, 8, 2, extra, chunk(b"IDAT", png_rows(stored))))
    assert np.array_equal(pixels("a.png"), stored)


@pytest.mark.parametrize("exif", [b"junk", b"Exif\0\0II*\0", b"Exif\0\0MM\0*\0\0\0\x08\xff\xff\1\x12"])
@pytest.mark.parametrize("suffix", [".png", ".webp", ".jpg"])
def test_damaged_exif_does_not_spoil_the_pixels(suffix, exif):
    image = Image.fromarray(noise(9, 13, 3))
    image.save(f"plain{suffix}", lossless=True)
    image.save(f"a{suffix}", lossless=True, exif=exif)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*EXIF")
        assert torch.equal(read_image(f"a{suffix}"), read_image(f"plain{suffix}"))


@pytest.mark.parametrize("bits", [2, 8, 16])
def test_an_interlaced_png_is_read_in_silence(bits, capfd):
    stored = noise(9, 13, white=2**bits - 1)
    with open("a.png", "wb") as file:
        png.Writer(13, 9, greyscale=True, bitdepth=bits, interlace=True).write(file, stored.tolist())
    assert np.array_equal(picture("a.png").bands[0, 0], stored)
    assert capfd.readouterr().err == ""  # Where the log goes, as it has no handler.


@pytest.mark.parametrize("compression", [None, "zlib"])
@pytest.mark.parametrize(
    "damage", [lambda values: values[:4], lambda values: (*values[:4], 0, 0, 0, 0)], ids=["dropped", "zeroed"]
)
@pytest.mark.parametrize("tags", [["StripByteCounts"], ["StripOffsets"], ["StripOffsets", "StripByteCounts"]])
def test_missing_strips_are_refused(compression, damage, tags):
    write_pages("a.tif", noise(2, 32, 48), rowsperstrip=4, compression=compression)
    rewrite_tags("a.tif", page=1, **dict.fromkeys(tags, damage))
    with pytest.raises(ValueError, match="strips are missing"):
        picture("a.tif")


def test_cut_jpeg_data_is_refused():
    tifffile.imwrite("a.tif", noise(64, 64, 3), compression="jpeg")
    Path("b.tif").write_bytes(Path("a.tif").read_bytes())
    cut("a.tif", 0.7)
    rewrite_tags("b.tif", StripByteCounts=lambda counts: counts[0] // 2)
    Image.fromarray(noise(64, 64, 3)).save("c.jpg")
    Path("c.jpg").write_bytes(Path("c.jpg").read_bytes()[:1500] + b"\xff\xd9")
    for name in ("a.tif", "b.tif", "c.jpg"):
        with pytest.raises(ValueError, match="cut short"):
            read_image(name)


@pytest.mark.parametrize("progressive", [False, True])
def test_a_whole_jpeg_may_end_in_mid_grey(progressive):
    Image.new("RGB", (40, 40), "grey").save("a.jpg", progressive=progressive)
    assert (read_image("a.jpg") == 128).all()


@pytest.mark.parametrize(
    ("colour_type", "palette"), [(0, b""), (3, chunk(b"PLTE", bytes(768)))], ids=["grey", "palette"]
)
def test_a_png_with_half_its_rows_is_refused(colour_type, palette):
    Path("a.png").write_bytes(png_bytes(13, 18, 8, colour_type, palette, chunk(b"IDAT", png_rows(noise(9, 13)))))
    with pytest.raises(ValueError, match="image data"):
        read_image("a.png")


@pytest.mark.parametrize("suffix", [".tif", ".png", ".gif", ".webp", ".pgm"])
@pytest.mark.parametrize("share", [0.3, 0.55, 0.9])
def test_a_cut_stack_is_refused(suffix, share):
    stored = noise(4, 32, 48)
    first, *rest = (Image.fromarray(frame) for frame in stored)
    if suffix == ".pgm":
        Path("a.pgm").write_bytes(netpbm_bytes(stored[..., None], 255))
    else:
        first.save(f"a{suffix}", save_all=True, append_images=rest)
    cut(f"a{suffix}", share)
    with pytest.raises(ValueError, match=r"cut short|damaged"):
        picture(f"a{suffix}")


def test_limits_count_what_would_be_allocated():
    tifffile.imwrite("tile.tif", noise(16, 16), tile=(16, 16), compression="zlib")
    rewrite_tags("tile.tif", TileWidth=lambda _: 49152, TileLength=lambda _: 49152)
    write_pages("pages.tif", noise(3, 16, 16), compression="zlib")
    for page in range(3):
        rewrite_tags("pages.tif", page, **dict.fromkeys(["ImageWidth", "ImageLength", "RowsPerStrip"], lambda _: 16384))
    Path("empty.png").write_bytes(png_bytes(20000, 20000, 16, 6, chunk(b"IDAT", png_rows(noise(9, 13)))))
    Path("empty.ppm").write_bytes(b"P6 20000 20000 65535\n")
    Path("empty.bmp").write_bytes(bmp_bytes(noise(1, 1, 3), 24).replace(b"\1\0\0\0", (20000).to_bytes(4, "little"), 2))
    Image.new("RGB", (17, 17)).save("empty.jpg")
    Path("empty.jpg").write_bytes(Path("empty.jpg").read_bytes().replace(b"\0\x11" * 2, (20000).to_bytes(2) * 2))
    causes = {
        "empty.bmp": "cut short",
        "empty.jpg": "cut short",
        "tile.tif": "tiles of 49152×49152 are over the limit",
        "pages.tif": "in 3 frames, over the limit",
        "empty.png": "data is missing",
        "empty.ppm": "cut short",
    }
    for name, cause in causes.items():
        with pytest.raises(ValueError, match=cause):
            picture(name)
    with pytest.raises(ValueError, match="cut short"):
        read_image("pages.tif")


def test_files_stay_on_the_cpu_whatever_the_default_device():
    stored = torch.from_numpy(noise(4, 9, 13))
    with torch.device("meta"):
        write_image("a.png", stored / 255)
        image, (flattened, _) = read_image("a.png"), read_pair("a.png", "a.png", background="white", data_range=255)
    assert torch.equal(image, stored)
    assert flattened.is_cpu


@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_tiff_that_pillow_decodes_can_be_taken_as_stored(orientation):
    stored = Image.fromarray(np.arange(72, dtype=np.uint8).reshape(4, 6, 3)).convert("LAB")
    stored.save("plain.tif")
    stored.save("turned.tif", tiffinfo={274: orientation})
    assert np.array_equal(picture("turned.tif", ignore_rotation=True).bands, picture("plain.tif").bands)


def test_exif_data_in_a_pngs_text_are_metadata():
    exif = Image.Exif()
    exif[271] = "A maker"
    data, texts = exif.tobytes(), PngImagePlugin.PngInfo()
    texts.add_text("Raw profile type exif", f"\nexif\n{len(data)}\n{data.hex()}\n", zip=True)
    Image.new("L", (4, 4)).save("a.png", pnginfo=texts)
    assert read_metadata("a.png", ReadOptions()).exif == data.removeprefix(b"Exif\0\0")


def test_a_video_without_frames_is_refused():
    Path("a.y4m").write_bytes(b"YUV4MPEG2 W16 H16 F25:1 Cmono\n")
    with pytest.raises(ValueError, match="it holds no frames"):
        picture("a.y4m")
