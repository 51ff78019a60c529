import hashlib
import io
import struct
import sys
import tracemalloc
import zlib

import numpy as np
import pytest
import scipy.fft
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

from tests.helpers import SAMPLES, close, photograph, run_python
from torchsim import psnr, ssim
from torchsim.codecs import fractal, mtc, planes
from torchsim.codecs.mtc import baseline, matches, search
from torchsim.codecs.mtc import codec as mtc_codec
from torchsim.codecs.stream import Reader, write_stream
from torchsim.io import read_image
from torchsim.texture import texture_distance
from torchsim.transforms import decimate, extract_blocks

both = pytest.mark.parametrize("codec", [fractal, mtc], ids=["fractal", "mtc"])


def picture(name, height, width):
    return (photograph(name)[0, :, 100 : 100 + height, 150 : 150 + width] * 255).round().byte()


def stored(codec):
    return (SAMPLES / f"{codec.__name__.split('.')[-1]}-v1.bin").read_bytes()


def sealed(body):
    return body + zlib.crc32(body).to_bytes(4, "big")


@pytest.mark.parametrize(("name", "expected"), [("lena", 30.79), ("mandrill", 22.01), ("boat", 28.34)])
def test_fractal_coding_gives_the_checked_values(data, name, expected):
    image = read_image(data / "classic" / f"{name}.png")
    close(psnr(fractal.collage(image).decode()[0], image), expected, 0.01)
    stream = fractal.encode(image)
    assert 8 * len(stream) / 512**2 <= 0.5
    assert psnr(fractal.decode(stream), image) > expected - 0.5


def test_the_fractal_code_has_a_fixed_point_at_every_scale():
    image = picture("astronaut", 32, 48)[None] / 255
    code = fractal.collage(image, block=4)
    fixed = code.decode()
    close(code.transform(fixed), fixed, 1e-5)
    close(decimate(code.decode(scale=2)), fixed, 1e-5)
    assert code.alpha.abs().max() <= 1


def test_the_collage_by_least_squares_has_the_higher_psnr():
    image = picture("astronaut", 32, 48)[None] / 255
    code, by_ssim = [fractal.collage(image, block=4, criterion=criterion) for criterion in ("rmse", "ssim")]
    assert psnr(code.transform(image), image) > psnr(by_ssim.transform(image), image)


def test_the_fractal_code_has_gradients():
    inputs = [torch.rand(8, 16, dtype=torch.float64, requires_grad=True)]
    assert torch.autograd.gradcheck(lambda x: fractal.collage(x, block=4).decode(), inputs, fast_mode=True)


def test_the_wavelet_form_beats_its_low_pass_band():
    image = picture("camera", 125, 130) / 255
    result = fractal.wavelet_approximation(image)
    assert psnr(result, image) > psnr(fractal.wavelet_approximation(image, max_alpha=0), image) + 3
    close(decimate(result, 8), decimate(image, 8), 1e-5)


@both
@pytest.mark.parametrize(("name", "height", "width"), [("camera", 1, 1), ("astronaut", 3, 70), ("coffee", 97, 45)])
def test_any_size_and_colour(codec, name, height, width):
    image = picture(name, height, width)
    decoded = codec.decode(codec.encode(image, quality=90))
    assert (decoded.shape, decoded.dtype) == (image.shape, torch.uint8)
    assert psnr(decoded, image) > 22
    assert codec.encode(image / 255, quality=90) == codec.encode(image, quality=90)


def test_a_fractal_stream_of_several_tiles_decodes_at_any_scale():
    image = photograph("hubble_deep_field")[0, :, :70, :1000]
    stream = fractal.encode(image, quality=80)
    assert psnr(fractal.decode(stream), image) > 30
    assert set(fractal.block_map(stream).unique().tolist()) >= {4, 8, 16}
    assert psnr(decimate(fractal.decode(stream, scale=2)) / 255, fractal.decode(stream)) > 38


@both
def test_quality_costs_bytes(codec):
    image = picture("camera", 128, 160)
    streams = [codec.encode(image, quality=quality) for quality in (10, 50, 90)]
    assert len(streams[0]) < len(streams[1]) < len(streams[2])
    assert ssim(codec.decode(streams[0]), image) < ssim(codec.decode(streams[2]), image)


@both
def test_a_rate_is_met(codec):
    image = picture("camera", 128, 160)
    assert 0.55 < 8 * len(codec.encode(image, bpp=0.6)) / image.numel() <= 0.6


@both
def test_too_low_a_rate_is_refused(codec):
    image = picture("camera", 128, 160)
    with pytest.raises(ValueError, match="smallest stream"):
        codec.encode(image, bpp=0.001)


@pytest.mark.parametrize("metric", ["texture_distance", "lri_plus", "stsim2"])
def test_the_mtc_decoder_reproduces_the_encoder(metric, monkeypatch):
    image = torch.cat(
        [picture("grass", 150, 100), picture("brick", 150, 70), picture("gravel", 30, 40).repeat(1, 5, 2)], 2
    )
    coded, searches, code_plane = [], [], mtc_codec._code_plane
    with monkeypatch.context() as patch:
        patch.setattr(mtc_codec, "Search", lambda *args: searches.append(search.Search(*args)) or searches[-1])
        patch.setattr(mtc_codec, "_code_plane", lambda *args: coded.append(code_plane(*args)) or coded[-1])
        stream = mtc.encode(image, quality=55, metric=metric)
    with monkeypatch.context() as patch:
        patch.setattr(mtc_codec.Plane, "residual", lambda _: searches[-1].decoded)  # As the encoder has left it.
        own = coded[0].picture(image.shape[1:])
    assert np.array_equal(mtc.decode(stream)[0], own)
    assert {3, 4} <= set(mtc.block_map(stream).unique().tolist())
    assert len(stream) < len(mtc.encode(image, quality=55, metric=None))


def test_the_integer_transforms_equal_their_floating_forms():
    generator = np.random.default_rng(0)
    plane, ones = generator.integers(-200, 200, (16, 24)), np.ones((8, 8), int)
    close(baseline.quantise(plane, ones), scipy.fft.dctn(baseline.as_blocks(plane, 8), axes=(2, 3), norm="ortho"), 1)
    close(baseline.dequantise(baseline.quantise(plane, ones), ones), plane, 1)
    x = baseline.low_frequencies(generator.integers(40, size=(2, 2)), 6)[7:, 7:]
    close(
        [x[4, 8], x[4, 4], x[2, 2]],
        [
            (x[0, 8] + x[8, 8]) / 2,
            (x[0, 4] + x[8, 4] + x[4, 0] + x[4, 8]) / 4,
            (x[0, 2] + x[4, 2] + x[2, 0] + x[2, 4]) / 4,
        ],
        1,
    )
    colours = picture("astronaut", 20, 20).numpy()
    close(planes.split(colours)[0], np.array(Image.fromarray(np.moveaxis(colours, 0, -1)).convert("L")), 0)


@given(st.integers(0, 5), st.sampled_from([0, 0.02, 0.5, 1]), st.sampled_from([3, 4000]))
def test_levels_come_back(count, density, most):
    generator = np.random.default_rng(0)
    levels = generator.integers(-most, most, (count, 8, 8)) * (generator.random((count, 8, 8)) < density)
    reader = Reader(write_stream(b"TEST", (1, 1, 1), baseline.write_levels(levels)), b"TEST", "test")
    assert np.array_equal(baseline.read_levels(reader, count), levels)


def test_the_seam_follows_the_cheapest_path():
    path = np.array([0, 1, 2, 3, 3, 2])
    assert matches._cheapest_paths((np.arange(4) != path[:, None])[None].astype(int)).tolist() == [path.tolist()]


def test_lone_errors_are_forgiven():
    errors = np.zeros((8, 8), int)
    errors[2, 2:4] = 50
    assert search.max_error(errors) == 0
    errors[3, 2] = -9
    assert search.max_error(errors) == 9


def test_stored_streams_still_decode():
    assert {3, 4} <= set(mtc.block_map(stored(mtc)).unique().tolist())
    assert (
        hashlib.sha256(mtc.decode(stored(mtc)).numpy()).hexdigest() == (SAMPLES / "mtc-v1.sha256").read_text().strip()
    )
    close(fractal.decode(stored(fractal)), read_image(SAMPLES / "fractal-v1.png"), 2)


@both
def test_cut_altered_and_foreign_streams(codec):
    data, file = stored(codec), io.BytesIO()
    Image.new("L", (8, 8)).save(file, "PNG")
    cases = [data[:length] for length in (0, 4, 17, len(data) - 1)] + [data[:40] + b"?" + data[41:], data + b"\0"]
    for damaged in [
        *cases,
        file.getvalue(),
        stored(mtc if codec is fractal else fractal),
        sealed(data[:4] + b"\2" + data[5:-4]),
    ]:
        with pytest.raises(ValueError, match="stream"):
            codec.decode(damaged)


@both
@pytest.mark.parametrize("side", [16000, 2**31])
def test_a_huge_claim_allocates_nothing(codec, side):
    data = sealed(stored(codec)[:6] + struct.pack(">II", side, side) + stored(codec)[14:-4])
    tracemalloc.start()
    with pytest.raises(ValueError, match="damaged"):
        codec.decode(data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2e6


@both
@settings(max_examples=250)
@given(
    st.lists(st.tuples(st.integers(0, 999), st.integers(0, 9999), st.integers(0, 255)), min_size=1, max_size=3),
    st.booleans(),
)
def test_fuzzing_with_the_checksum_repaired(codec, changes, inside_sections):
    data = stored(codec)
    if inside_sections:  # Past the entropy coder too, so that the parser meets any value.
        reader, sections = Reader(data, data[:4], ""), []
        while reader._rest:
            sections.append(reader.take(1 << 20, exact=False))
        filled = [section for section in sections if len(section)]
        for which, place, value in changes:
            filled[which % len(filled)][place % len(filled[which % len(filled)])] = value
        data = write_stream(data[:4], reader.shape, sections)
    else:
        body = bytearray(data[:-4])
        for _, place, value in changes:
            body[place % len(body)] = value
        data = sealed(bytes(body))
    try:
        outcome = tuple(codec.decode(data).shape)
    except ValueError as error:
        outcome = str(error)
    assert outcome == struct.unpack(">BII", data[5:14]) or "stream" in outcome


def blank_stream(codec, height, width):
    """A valid stream of a black image, made without the image."""
    if codec is mtc:
        blocks = 4 * -(-height // 32) * -(-width // 32)
        sections = [np.array([6, 128, 32, 0, 1]), np.zeros(blocks), np.zeros(4 * blocks), *[np.zeros(0)] * 3]
    else:
        blocks = 4 * -(-height // 128) * -(-width // 128)
        leaves = np.packbits(np.ones(blocks, bool))
        sections = [np.array([64, 1]), leaves, np.full(blocks, 15), np.zeros(blocks), *[np.zeros(0)] * 2]
    return write_stream(codec.codec.MAGIC, (1, height, width), sections)


def test_a_thin_stream_takes_a_few_bytes_for_each_pixel_of_its_blocks():
    data = blank_stream(mtc, 1, 1 << 17)
    tracemalloc.start()
    image = mtc.decode(data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (image.shape, int(image.max())) == ((1, 1, 1 << 17), 0)
    assert peak < 12 * 32 * image.numel()


@both
def test_the_limit_counts_whole_blocks(codec):
    with pytest.raises(ValueError, match="whole blocks"):
        codec.decode(blank_stream(codec, 1, 1 << 25))
    with pytest.raises(ValueError, match="whole blocks"):
        codec.encode(torch.zeros(1, 1 << 26, dtype=torch.uint8))


@pytest.mark.skipif(sys.platform != "linux", reason="needs a limit on the address space")
def test_what_does_not_fit_in_memory_is_refused(tmp_path):
    for codec in (fractal, mtc):
        (tmp_path / codec.__name__).write_bytes(blank_stream(codec, 16384, 16384))
    code = """
import resource
from torchsim.codecs import fractal, mtc
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + (300 << 20),) * 2)
for codec in (fractal, mtc):
    try:
        codec.decode(open(codec.__name__, "rb").read())
    except ValueError as error:
        print(error)
"""
    lines = run_python(code, cwd=tmp_path).splitlines()
    assert ["16384×16384 is too large for the memory" in line for line in lines] == [True, True]


@pytest.mark.parametrize("shape", [(24, 9000), (700, 600)])
def test_decoding_in_parts_leaves_no_seams(shape, monkeypatch):
    image = picture("grass", 512, 512).repeat(1, 2, 18)[:, : shape[0], : shape[1]]
    stream = mtc.encode(image, metric=None)
    expected = mtc.decode(stream)
    monkeypatch.setattr(baseline, "parts", lambda grid: [(slice(0, grid[0]), slice(0, grid[1]))])
    assert torch.equal(mtc.decode(stream), expected)


def test_matching_pays_by_a_score_that_did_not_choose_the_matches():
    image = picture("brick", 192, 192)
    matched = mtc.encode(image, quality=44)
    plain = mtc.encode(image, bpp=1.02 * 8 * len(matched) / image.numel(), metric=None)
    tiles = [extract_blocks(x, 32).reshape(-1, 1, 32, 32) for x in (mtc.decode(matched), mtc.decode(plain), image)]
    assert texture_distance(tiles[0], tiles[2]).mean() < texture_distance(tiles[1], tiles[2]).mean()


@both
@pytest.mark.parametrize("ends", [(0, 255), (-1, 1)])
def test_floats_of_another_range_are_refused_until_it_is_given(codec, ends):
    pixels = picture("camera", 32, 32)
    image = ends[0] + pixels / 255 * (ends[1] - ends[0])
    with pytest.raises(ValueError, match=r"far outside 0\.\.1.*data_range"):
        codec.encode(image)
    assert codec.encode(image, data_range=ends) == codec.encode(pixels)


@both
def test_overshoot_is_clipped(codec):
    image = 1.4 * torch.rand(1, 32, 32) - 0.2
    assert codec.encode(image) == codec.encode(image.clamp(0, 1))
