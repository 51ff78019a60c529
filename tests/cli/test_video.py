"""Videos that FFmpeg wrote, against what FFmpeg makes of them."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import av
import numpy as np
import pytest
import torch
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import torchsim
from tests.helpers import close
from torchsim import metrics
from torchsim.evaluate import Table, compare_methods
from torchsim.io import read_image, read_pair, write_image

pytestmark = pytest.mark.skipif(not shutil.which("ffmpeg"), reason="needs ffmpeg")
WIDTH, HEIGHT = 64, 48
INFINITY = "Infinity"


def ffmpeg(words):
    done = subprocess.run(["ffmpeg", "-y", "-hide_banner", *words.split()], capture_output=True)
    assert done.returncode == 0, done.stderr
    return done


def make(name, words="", frames=6):
    source = f"testsrc2=s={WIDTH}x{HEIGHT}:r=10,scroll=h=0.07,format=yuv420p"
    ffmpeg(f"-f lavfi -i {source} -frames:v {frames} -strict -1 {words} {name}")
    return name


def decoded(name, layout="rgb24", words=""):
    return np.frombuffer(ffmpeg(f"{words} -i {name} -vsync 0 -pix_fmt {layout} -f rawvideo -").stdout, np.uint8)


def ffmpegs_psnr_of_y(input, target):
    graph = "[0]settb=1,setpts=N[a];[1]settb=1,setpts=N[b];[a][b]psnr"
    return float(re.search(rb"PSNR y:(\S+)", ffmpeg(f"-i {input} -i {target} -lavfi {graph} -f null -").stderr)[1])


@pytest.fixture
def scores(command):
    return lambda *words: json.loads(command("compare", *words, "-m", "psnr", "--json"))


def write_planes(stem, luma, kind):
    """Eight-bit luma and even chroma, shifted to a depth, as a file with some tags."""
    bits, chroma, level, matrix, is_interlaced, suffix = kind
    pixels = HEIGHT * WIDTH // {"420": 4, "422": 2, "444": 1}[chroma]
    planes = np.concatenate([luma, np.full((len(luma), pixels), 100), np.full((len(luma), pixels), 150)], 1)
    (planes << (bits - 8)).astype("<u2" if bits > 8 else "u1").tofile("planes.raw")
    layout = f"yuv{chroma}p" + (f"{bits}le" if bits > 8 else "")
    tags = f"-color_range {level} " * bool(level) + f"-colorspace {matrix} " * bool(matrix)
    codec = {"y4m": "", "mp4": "-c:v libx265 -x265-params lossless=1 -preset ultrafast"}.get(suffix, "-c:v ffv1")
    fields = "-vf setfield=tff" * is_interlaced
    source = f"-f rawvideo -pix_fmt {layout} -s {WIDTH}x{HEIGHT} {tags} -i planes.raw"
    ffmpeg(f"{source} {fields} {tags} {codec} -strict -1 {stem}.{suffix}")
    return f"{stem}.{suffix}"


@settings(max_examples=20, phases=[Phase.generate])
@given(choices=st.data(), level=st.sampled_from(["tv", "pc"]), matrix=st.sampled_from(["bt709", "bt470bg", "bt2020nc"]))
def test_the_psnr_of_y_is_ffmpegs_and_equal_samples_are_equal(scores, choices, level, matrix):
    # At full range another depth is no shift, so there the samples would not be equal.
    depths = [8, 10, 12] if level == "tv" else [choices.draw(st.sampled_from([8, 10]))]
    kinds = st.tuples(
        *map(st.sampled_from, [depths, ["420", "422", "444"], [level, None], [matrix, None], [False, True]]),
        st.sampled_from(["y4m", "mkv", "nut", "avi", "mp4"]),
    )
    own, other = sorted(choices.draw(st.tuples(kinds, kinds)), key=lambda kind: -kind[0])  # FFmpeg follows the first.
    generator = np.random.default_rng(0)
    luma = generator.integers(30, 220, (3, HEIGHT * WIDTH))
    target, same = write_planes("target", luma, other), write_planes("same", luma, own)
    assert [scores(same, target, *flags)["psnr"] for flags in ([], ["--luma"])] == [INFINITY] * 2
    if level == "pc":  # FFmpeg does not take one side's range for the other, and limits it when it changes layout.
        own, other = [(kind[0], own[1], level, *kind[3:5], "mkv") for kind in (own, other)]
        target = write_planes("target", luma, other)
    noisy = write_planes("noisy", luma + generator.integers(-9, 10, luma.shape), own)
    expected = ffmpegs_psnr_of_y(noisy, target)
    for pair in ((noisy, target), (target, noisy)):
        close(scores(*pair, "--luma")["frames"]["psnr_of_mean_error"], expected, 1e-4)


@pytest.mark.parametrize("level", ["tv", "pc"])
def test_ffmpegs_lossless_deeper_copy_is_equal(scores, command, level):
    make("a.mkv", f"-color_range {level} -c:v ffv1")
    same_range = f"-vf scale=in_range={level}:out_range={level} -color_range {level}"
    ffmpeg(f"-i a.mkv {same_range} -pix_fmt yuv420p10le -c:v ffv1 b.mkv")
    assert [scores("a.mkv", "b.mkv", *flags)["psnr"] for flags in ([], ["--luma"])] == [INFINITY] * 2
    assert "differ in depth" in command.said[0]
    with pytest.warns(UserWarning, match="differ in depth|first of"):
        assert torch.equal(*read_pair("a.mkv", "b.mkv"))


def test_methods_of_two_depths_rank_as_they_are(scores):
    make("truth.y4m")
    ffmpeg("-i truth.y4m -c:v libx264 -qp 1 -pix_fmt yuv420p10le better.mp4")
    ffmpeg("-i truth.y4m -c:v libx264 -qp 2 worse.mp4")
    for luma in (False, True):
        with pytest.warns(UserWarning, match="depth|frames"):
            standings = compare_methods(["better.mp4", "worse.mp4"], "truth.y4m", ["psnr"], luma=luma)
        assert standings.best("psnr") == ["better.mp4"]
        close(standings.means("psnr")["worse.mp4"], scores("worse.mp4", "truth.y4m", *["--luma"] * luma)["psnr"], 1e-5)


@pytest.mark.parametrize("tags", ["-colorspace bt709", "-color_range pc", "-colorspace bt709 -color_range pc"])
def test_the_tagged_sides_matrix_and_range_are_taken_and_told(command, scores, tags):
    make("plain.nut", "-c:v ffv1")
    ffmpeg(f"-i plain.nut -c copy {tags} tagged.mkv")
    assert scores("plain.nut", "tagged.mkv")["psnr"] == INFINITY
    assert "only one video names" in command.said[0]
    how = f"in_color_matrix={'bt709' if '709' in tags else 'bt601'}:in_range={'pc' if 'pc' in tags else 'tv'}"
    shown = ffmpeg(f"-i plain.nut -frames:v 1 -vf scale={how} -pix_fmt rgb24 -f rawvideo -").stdout
    with pytest.warns(UserWarning, match="only one video"):
        actual, _ = read_pair("plain.nut", "tagged.mkv", frame=1)
    close(actual.movedim(0, 2).flatten(), np.frombuffer(shown, np.uint8).copy(), 3)


def test_full_range_against_limited_is_brought_to_the_references(command, scores):
    make("limited.mkv", "-color_range tv -c:v ffv1")
    ffmpeg("-i limited.mkv -vf scale=out_range=pc -color_range pc -c:v ffv1 full.mkv")
    assert float(scores("full.mkv", "limited.mkv", "--luma")["psnr"]) > 50
    assert "one video is of full range" in command.said[0]


def test_vp9_keeps_its_alpha():
    ramp = np.broadcast_to(np.arange(0, 256, 4, np.uint8), (4, HEIGHT, WIDTH))
    write_image("a.png", torch.tensor(ramp))
    ffmpeg("-i a.png -pix_fmt yuva420p -c:v libvpx-vp9 -lossless 1 a.webm")
    close(read_image("a.webm")[3].flatten(), decoded("a.webm", "rgba", "-c:v libvpx-vp9")[3::4].copy(), 0)
    close(read_image("a.webm")[3], ramp[3].copy(), 1)


@pytest.mark.parametrize(
    "corner", [(-1, 0, 0, 1), (1, 0, 0, -1), (0, 1, 1, 0), (0, 1, -1, 0), (0, -1, -1, 0), (0, -1, 1, 0)]
)
def test_a_display_matrix_turns_and_mirrors_as_in_ffmpeg(corner):
    def matrix(a, b, c, d):
        return (np.array([a, b, 0, c, d, 0, 0, 0, 1 << 14]) << 16).astype(">i4").tobytes()

    content = Path(make("plain.mov", "-c:v png -pix_fmt rgb24", frames=1)).read_bytes()
    before, _, after = content.rpartition(matrix(1, 0, 0, 1))
    Path("turned.mov").write_bytes(before + matrix(*corner) + after)
    assert np.array_equal(read_image("turned.mov").movedim(0, 2).flatten(), decoded("turned.mov"))


@pytest.mark.parametrize(
    "recipe",
    ["-c:v ffv1 a.mkv", "-c:v libvpx a.webm", "a.y4m", "-c:v ffv1 a.avi", "-movflags faststart a.mp4", "a.ts", "a.ivf"],
)
def test_a_video_that_is_cut_is_refused_even_against_itself(command, recipe):
    *words, name = recipe.split()
    content = Path(make(name, " ".join(words), frames=21)).read_bytes()
    command("compare", name, name)
    Path(name).write_bytes(content[: len(content) * 6 // 10 + 1])
    assert re.search(f"{name}: it is (damaged|cut short)", command("compare", name, name, code=1))


@pytest.mark.parametrize(
    "recipe",
    [
        "-ss 2.35 -i open.mp4 -c copy cut.mp4",
        "-ss 2.35 -i open.mp4 -c copy cut.mkv",
        "-itsoffset -2.5 -i closed.mp4 -c copy -avoid_negative_ts disabled hidden.mp4",
        "-i closed.mp4 -c copy -metadata title=caf\udce9 -metadata:s:v title=caf\udce9 latin.mkv",
        *[f"-i closed.mp4 -c copy other.{suffix}" for suffix in ("ts", "flv", "h264", "nut")],
        *[f"-i closed.mp4 -r 25 other.{suffix}" for suffix in ("mpg", "ivf", "ogv", "wmv")],
    ],
)
def test_the_frames_are_those_that_ffmpeg_gives(scores, recipe):
    gop = "keyint=10:min-keyint=10:scenecut=0:bframes=3:b-adapt=0"
    source = recipe.split("-i ")[1].split()[0]
    make(source, f"-c:v libx264 -x264-params {gop}:open-gop={int(source == 'open.mp4')}", frames=45)
    ffmpeg(recipe)
    name = recipe.split()[-1]
    decoded(name, "yuv420p").tofile("frames.yuv")
    for flags in ([], ["--luma"]):
        found = scores(name, "frames.yuv", "--raw", f"{WIDTH}x{HEIGHT}:yuv420p", *flags)["psnr"]
        assert found == INFINITY or (name[-3:] in ("mpg", "wmv") and found > 55)  # Their transforms are not exact.


def test_a_matrix_that_ffmpeg_cannot_convert_is_scored_only_as_luma(command, scores):
    decoded(make("odd.mkv", "-c:v ffv1 -colorspace ycgco"), "yuv420p").tofile("frames.yuv")
    files = "odd.mkv", "frames.yuv", "--raw", f"{WIDTH}x{HEIGHT}:yuv420p"
    assert "--luma" in command("compare", *files, code=1)
    assert scores(*files, "--luma")["psnr"] == INFINITY


def test_a_playlist_opens_no_other_file(command):
    make("a.mp4")
    Path("list.ffconcat").write_text("ffconcat version 1.0\nfile a.mp4\n")
    Path("notes.txt").write_text("Some words.\n" * 200)
    for name in ("list.ffconcat", "notes.txt"):
        assert "it is not a PNG" in command("compare", name, "a.mp4", code=1)


def test_raw_files_of_two_formats(command, scores):
    decoded(make("a.y4m"), "yuv420p").tofile("narrow.yuv")
    decoded("a.y4m", "yuv420p10le").tofile("wide.yuv")
    assert "--raw" in command("compare", "narrow.yuv", "a.y4m", code=1)
    assert (
        scores("wide.yuv", "narrow.yuv", "--raw", "64x48:yuv420p10le", "--target-raw", "64x48:yuv420p")["psnr"]
        == INFINITY
    )
    decoded("a.y4m", "gray").tofile("grey.yuv")
    scores("grey.yuv", "a.y4m", "--raw", "64x48:gray", "--luma")
    assert "grey and names no range" in "".join(command.said)
    assert "whole number of frames" in command("compare", "narrow.yuv", "narrow.yuv", "--raw", "64x50:yuv420p", code=1)
    assert "no_such" in command("compare", "narrow.yuv", "a.y4m", "--raw", "64x48:no_such", code=1)


def test_a_side_that_starts_late_gets_a_hint_that_works(command, scores):
    make("whole.y4m", frames=12)
    ffmpeg("-i whole.y4m -vf trim=start_frame=1 -vsync 0 -c:v libx264 -qp 10 late.mp4")
    assert "--target-frames 2:" in command("compare", "late.mp4", "whole.y4m", code=1)
    assert scores("late.mp4", "whole.y4m", "--target-frames", ":11")["psnr"] < 25
    assert "--target-frames 2:" in "".join(command.said)
    found = scores("late.mp4", "whole.y4m", "--target-frames", "2:", "--luma")
    assert (found["psnr"] > 40, found["frames"]["count"], "out of step" in "".join(command.said)) == (True, 11, False)
    assert "has no frame 13" in command("compare", "whole.y4m", "whole.y4m", "--input-frames", "2:13", code=1)
    assert "FIRST:LAST" in command("compare", "whole.y4m", "whole.y4m", "--input-frames", "3:2", code=1)


def test_a_video_against_a_folder_of_frames(command, scores):
    Path("frames").mkdir()
    make("a.mkv", "-c:v ffv1 -pix_fmt bgr0", frames=12)
    ffmpeg("-i a.mkv frames/f%d.png")
    for pair in (("a.mkv", "frames"), ("frames", "a.mkv")):
        found = scores(*pair, "-o", "each.csv")
        assert (found["psnr"], found["frames"]["count"], len(Table.load("each.csv").rows)) == (INFINITY, 12, 12)
    shutil.copy("frames/f1.png", "frames/preview.png")
    assert "no frames of one video" in command("compare", "a.mkv", "frames", code=1)


def test_under_luma_a_plug_in_gets_a_videos_colours(command, scores, monkeypatch):
    monkeypatch.setattr(metrics, "_TABLE", dict(metrics._TABLE))
    monkeypatch.setattr(sys, "path", list(sys.path))
    pair = make("a.mp4", "-qp 30"), make("b.y4m")
    both, alone = [
        json.loads(command("compare", *pair, "--json", "-m", "L1=torch.nn:L1Loss", *more))
        for more in (["psnr", "--luma"], [])
    ]
    assert (both["L1"], both["psnr"]) == (alone["L1"], scores(*pair, "--luma")["psnr"])


def test_eight_bit_colours_are_pyavs(scores):
    def frames(name):
        with av.open(name) as container:
            return torch.tensor(np.stack([frame.to_ndarray(format="rgb24") for frame in container.decode()]))

    pair = make("a.mp4", "-qp 30"), make("b.y4m")
    close(scores(*pair)["psnr"], torchsim.psnr(*[frames(name).movedim(3, 1) for name in pair]).mean(), 1e-5)


@pytest.mark.parametrize("layout", ["rgb24", "rgb48be"])
def test_equal_videos_of_two_depths_score_alike_against_frames(command, scores, layout):
    Path("frames").mkdir()
    ffmpeg(f"-i {make('narrow.y4m')} -pix_fmt yuv420p10le -c:v ffv1 wide.mkv")
    source, other = ("narrow.y4m", "wide.mkv") if layout == "rgb24" else ("wide.mkv", "narrow.y4m")
    ffmpeg(f"-i {source} -pix_fmt {layout} frames/%d.png")
    for flags in ([], ["--luma"]):
        expected = scores(source, "frames", *flags)["psnr"]
        assert [scores(*pair, *flags)["psnr"] for pair in ((other, "frames"), ("frames", other))] == [expected] * 2
        assert "to meet the depth" in "".join(command.said)


def test_an_rgb_video_equals_its_deeper_copy(scores):
    ffmpeg(f"-i {make('a.mkv', '-c:v ffv1 -pix_fmt bgr0')} -c:v ffv1 -pix_fmt gbrp10le b.mkv")
    assert scores("a.mkv", "b.mkv")["psnr"] == scores("b.mkv", "a.mkv")["psnr"] == INFINITY


def test_a_stream_of_jpegs_is_all_its_frames(scores):
    found = scores(make("a.mjpeg", "-q:v 9"), make("b.mjpeg", "-q:v 2"), "--luma")["frames"]
    assert found["count"] == 6
    close(found["psnr_of_mean_error"], ffmpegs_psnr_of_y("a.mjpeg", "b.mjpeg"), 1e-4)
