"""No command loses an older file or an input, writes a worse or a more public file, or leaves one behind."""

import base64
import io
import json
import os
import re
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image, JpegImagePlugin

from tests.helpers import photograph
from torchsim import psnr
from torchsim.cli.denoising.folders import SUFFIXES
from torchsim.io import read_image, write_image

resource = pytest.importorskip("resource")


@contextmanager
def file_limit(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def noise(*paths, side=64):
    for path in paths:
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        write_image(path, torch.rand(1, side, side))


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def write_video(name, codec, layout, frames, sound_tracks=0, **options):
    av = pytest.importorskip("av")
    with av.open(name, "w") as output:
        video = output.add_stream(codec, rate=25, options=options)
        video.height, video.width = frames.shape[1:3]
        video.pix_fmt = layout
        tracks = [output.add_stream("pcm_s16le", rate=8000, layout="mono") for _ in range(sound_tracks)]
        for track in tracks:
            track.disposition = av.stream.Disposition.default if track is tracks[-1] else av.stream.Disposition.comment
        for frame in frames:
            output.mux(video.encode(av.VideoFrame.from_ndarray(frame, "rgb24").reformat(format=layout)))
        output.mux(video.encode(None))
        for track in tracks:
            silence = av.AudioFrame.from_ndarray(np.zeros((1, 800), np.int16), "s16", "mono")
            silence.sample_rate, silence.pts = 8000, 0
            output.mux(track.encode(silence) + track.encode(None))


def cat(count=4):
    pixels = (255 * photograph("chelsea")[0]).round().byte().permute(1, 2, 0).numpy()
    return np.stack([pixels[80:144, 100 + step : 164 + step] for step in range(count)])


WRITERS = {
    **{f"out{suffix}": "denoise a/1.png --sigma 0" for suffix in SUFFIXES},
    **{f"figure.{suffix}": "selfsim a/1.png --plot" for suffix in ("png", "jpg", "pdf", "svg", "webp")},
    **{f"means.{suffix}": "compare a b --table" for suffix in ("md", "tex")},
    "map.bmp": "compare a/1.png b/1.png --map",
    "page.html": "compare a b --report",
    "frames.csv": "compare a.npy b.npy -o",
    "frames.jsonl": "compare a.npy b.npy -o",
    "fractal.bin": "encode --codec fractal a/1.png",
    "mtc.bin": "encode --metric none a/1.png",
    "index.npz": "retrieve a -m lbp_distance --save",
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_full_disk_leaves_the_older_file_whole(command, name):
    noise("a/1.png", "b/1.png")
    for side in "ab":
        np.save(f"{side}.npy", np.random.default_rng(ord(side)).random((20, 1, 16, 16)))
    command(*WRITERS[name].split(), name)
    before = contents()
    for size in (len(before[Path(name)]) - 8, len(before[Path(name)]) // 2):
        with file_limit(size):
            line = command(*WRITERS[name].split(), name, code=1).splitlines()[-1]
        assert f"cannot write {name}: the disk has no room" in line
        assert contents() == before


@pytest.mark.parametrize("name", ["old.jpg", "old.bmp", "old.npy", "old.tif"])
def test_write_image_raises_on_a_full_disk(name):
    Path(name).write_bytes(b"precious")
    with file_limit(2000), pytest.raises(OSError, match="disk"):
        write_image(name, torch.rand(3, 64, 64))
    assert contents() == {Path(name): b"precious"}


@pytest.mark.parametrize(
    "line",
    [
        "denoise photos photos/2020",
        "compare photos/IMG_1.png other.png --masks mask.png --map mask.png",
        "compare photos/IMG_1.png other.png --masks mask.png --map linked.png",
        "compare clip.y4m frames --map frames/1.png",
        "segment photos/IMG_1.png --marks IMG_1-labels.png -o .",
        "retrieve index.npz --save index.npz",
        "run figure.toml",
    ],
)
def test_no_input_is_written_over(command, line):
    noise("photos/IMG_1.png", "photos/2020/IMG_1.png", "other.png", "mask.png", "frames/1.png", "IMG_1-labels.png")
    os.link("mask.png", "linked.png")
    Path("clip.y4m").write_bytes(b"YUV4MPEG2 W64 H64 F25:1 Cmono\nFRAME\n" + bytes(64 * 64))
    Path("figure.toml").write_text(
        'experiment = "surfaces"\ngallery = ["*.png", "photos/*.png"]\nfigure = "other.png"\n'
        'rows.a = { metric = "lbp_distance" }'
    )
    command("retrieve", "photos", "-m", "lbp_distance", "--save", "index.npz")
    before = contents()
    assert "which is an input" in command(*line.split(), code=1)
    assert contents() == before


def test_two_outputs_cannot_share_a_file(command):
    noise("a.png")
    assert "is named for both" in command("encode", "a.png", "b.png", "--plot", "b.png", code=1)


def test_a_result_that_was_edited_since_counts_as_an_original(command):
    noise("in/a.png")
    command("denoise", "in", "in/clean", "--sigma", 5)
    noise("in/clean/a.png")
    assert "which is an input" in command("denoise", "in", "in/clean", "--sigma", 5, code=1)


def test_originals_in_the_output_folder_are_still_mapped(command):
    noise("in/a.png", "in/2020/b.png")
    for _ in range(2):
        found = json.loads(command("segment", "in", "-o", "in/2020", "--regions", 2, "--json"))
        assert found["images"].keys() == {"a.png", "2020/b.png"}


@pytest.mark.parametrize("name", ["in.jpg", "in.png"])
def test_a_jpeg_keeps_what_denoising_gained(command, name):
    clean = photograph("astronaut")[0, :, 60:188, 150:278]
    noisy = (255 * clean + 2 * torch.randn(clean.shape)).round().clamp(0, 255).byte()
    Image.fromarray(noisy.permute(1, 2, 0).numpy()).save(name, quality=100, subsampling=0)
    command("denoise", name, "out.jpg", "--sigma", 2)
    assert psnr(read_image("out.jpg"), clean) > psnr(read_image(name), clean)


@pytest.mark.parametrize("quality", [60, 98])
def test_a_jpeg_is_quantised_no_more_coarsely_than_its_input(command, quality):
    Image.fromarray(cat()[0]).save("in.jpg", quality=quality, subsampling=0)
    command("denoise", "in.jpg", "out.jpg", "--sigma", 2)
    with Image.open("in.jpg") as before, Image.open("out.jpg") as after:
        assert JpegImagePlugin.get_sampling(after) == 0
        assert all((np.array(after.quantization[table]) <= before.quantization[table]).all() for table in (0, 1))


@pytest.mark.parametrize(
    ("name", "codec", "layout", "result"),
    [
        ("a.mov", "prores_ks", "yuv422p10le", "a.mov.mkv"),
        ("a.mp4", "mpeg4", "yuv420p", "a.mp4.mkv"),
        ("a.mp4", "libx264", "yuv420p", "a.mp4"),
    ],
)
def test_a_folder_keeps_each_codec_or_goes_lossless(command, name, codec, layout, result):
    Path("in").mkdir()
    write_video(f"in/{name}", codec, layout, cat())
    command("denoise", "in", "out", "--sigma", 0)
    assert os.listdir("out") == [result]


def test_a_master_is_not_written_at_the_quality_of_a_stream(command, scores):
    write_video("in.mov", "prores_ks", "yuv422p10le", cat())
    command("denoise", "in.mov", "out.mov", "--sigma", 0)
    assert scores("out.mov", "in.mov", "--luma", "-m", "psnr")["psnr"] > 52


def test_the_flags_of_sound_tracks_are_copied(command):
    av = pytest.importorskip("av")
    write_video("in.mkv", "ffv1", "yuv420p", cat(), sound_tracks=2)
    command("denoise", "in.mkv", "out.mkv", "--sigma", 0)
    with av.open("out.mkv") as container:
        assert [track.disposition.name for track in container.streams.audio] == ["comment", "default"]


@pytest.mark.parametrize(
    ("line", "output"),
    [
        ("denoise a/1.png out.png --sigma 0", "out.png"),
        ("denoise a/1.png older.png --sigma 0", "older.png"),
        ("denoise a out --sigma 0", "out/1.png"),
        ("encode --codec fractal a/1.png out.bin", "out.bin"),
        ("compare a/1.png a/2.png --report out.html", "out.html"),
        ("segment a --regions 2 -o out", "out/1-overlay.png"),
    ],
)
def test_the_output_of_a_private_file_is_private(command, line, output):
    noise("a/1.png", "a/2.png", "older.png")
    os.chmod("a/1.png", 0o600)
    command(*line.split())
    assert os.stat(output).st_mode & 0o777 == 0o600


def test_one_private_file_does_not_hide_the_rest_of_its_folder(command):
    noise("a/1.png", "a/2.png")
    os.chmod("a/1.png", 0o600)
    command("denoise", "a", "out", "--sigma", 0)
    assert os.stat("out/2.png").st_mode == os.stat("a/2.png").st_mode


def test_a_private_folder_is_mirrored_as_one(command):
    noise("a/secret/1.png")
    os.chmod("a/secret", 0o700)
    command("denoise", "a", "out", "--sigma", 0)
    assert os.stat("out/secret").st_mode & 0o777 == 0o700


def test_a_report_names_no_folder_above_the_files(command, tmp_path):
    noise("a/1.png", "a/2.png", "a/lone.png", "b/1.png", "b/2.png", "m/1.png", "m/2.png")
    Path("a/2.png").write_bytes(b"broken")
    command("compare", tmp_path / "a", tmp_path / "b", "--masks", tmp_path / "m", "--report", "page.html", code=1)
    page = Path("page.html").read_text()
    assert "a/lone.png" in page
    assert tmp_path.name not in page


@pytest.mark.parametrize("metric", ["ssim", "psnr"])
def test_a_report_does_not_show_what_a_mask_leaves_out(command, metric):
    shown = torch.rand(2, 1, 64, 32)
    write_image("mask.png", torch.arange(64).expand(64, 64) < 32)
    pages = []
    for _ in range(2):
        for name, half in zip(("a.png", "b.png"), shown, strict=True):
            write_image(name, torch.cat([half, torch.rand(1, 64, 32)], 2))
        command("compare", "a.png", "b.png", "--masks", "mask.png", "-m", metric, "--report", "page.html")
        found = re.findall(r"base64,([^\"]+)", Path("page.html").read_text())
        pages.append([np.array(Image.open(io.BytesIO(base64.b64decode(data))), float) for data in found])
    assert len(pages[0]) == 4
    assert all(np.abs(first - second).max() <= 2 for first, second in zip(*pages, strict=True))


@pytest.mark.parametrize("name", ["SIGTERM", "SIGHUP"])
def test_a_signal_leaves_no_partial_file(name):
    frame = b"FRAME\n" + np.random.default_rng(0).bytes(64 * 64)
    Path("in.y4m").write_bytes(b"YUV4MPEG2 W64 H64 F25:1 Cmono\n" + frame * 2000)
    code = f"import signal, torchsim.cli; signal.signal(signal.{name}, signal.SIG_DFL); torchsim.cli.main()"
    with subprocess.Popen([sys.executable, "-c", code, "denoise", "in.y4m", "out.mkv", "--sigma", "9"]) as process:
        while len(os.listdir()) == 1 and process.poll() is None:
            time.sleep(0.05)
        process.send_signal(getattr(signal, name))
    assert process.returncode == -getattr(signal, name)
    assert os.listdir() == ["in.y4m"]


def test_only_results_go_to_standard_output():
    noise("a/1.png", "b/1.png")
    Path("chatty.py").write_text(
        "import ctypes, os\nprint('importing')\nos.system('echo building')\n"
        "def score(x, y):\n    ctypes.CDLL(None).puts(b'in C')\n    print('scoring')\n    return (x - y).abs().mean()"
    )
    words = [sys.executable, "-m", "torchsim", "compare", "a", "b", "-m", "L=chatty:score", "--json"]
    done = subprocess.run(words, capture_output=True, text=True, check=True)
    assert json.loads(done.stdout)["summary"]["L"]["pairs"] == 1
    assert all(word in done.stderr for word in ("importing", "building", "in C", "scoring"))
