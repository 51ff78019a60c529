"""Damaged videos and colours that cannot be compared are refused, and joined streams are not."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from torchsim.io.alignment import aligned_readings
from torchsim.io.clips.reading import read_clip, stream_frames
from torchsim.io.clips.writing import write_clip
from torchsim.io.options import ReadOptions
from torchsim.io.reading import read_picture

pytestmark = pytest.mark.skipif(not shutil.which("ffmpeg"), reason="needs ffmpeg")


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def ffmpeg(words):
    subprocess.run(["ffmpeg", "-v", "error", *words.split()], check=True)


def make(name, words="-c:v ffv1"):
    ffmpeg(f"-f lavfi -i testsrc2=s=128x96:r=10 -frames:v 10 {words} {name}")
    return name


def frames(name):
    return read_picture(name, ReadOptions()).bands


def assert_damage_is_refused(name):
    assert len(frames(name)) == 10
    whole = Path(name).read_bytes()
    for share in (0.3, 0.5, 0.7, 0.9):
        data = np.frombuffer(whole, np.uint8).copy()
        data[int(share * len(data)) :][:200] ^= 0x5A
        data.tofile(name)
        with pytest.raises(ValueError, match="damaged"):
            frames(name)


@pytest.mark.parametrize(
    ("name", "words"), [("a.mkv", "-c:v ffv1"), ("a.avi", "-c:v ffv1 -level 3"), ("a.mkv", "-c:v huffyuv")]
)
def test_corrupt_bytes_under_a_checksum_are_refused(name, words):
    assert_damage_is_refused(make(name, words))


def test_the_ffv1_that_is_written_shows_damage_in_any_container():
    clip = read_clip(make("a.y4m", ""), ReadOptions())
    write_clip("a.mkv", clip, stream_frames("a.y4m", ReadOptions(), clip), source=None, reading=ReadOptions())
    ffmpeg("-i a.mkv -c copy a.avi")
    assert_damage_is_refused("a.avi")


@pytest.mark.parametrize("size", ["5:7", "853:481"])
@pytest.mark.parametrize("layout", ["yuv420p", "yuv411p"])
def test_ffv1_of_an_odd_size_is_written_without_loss(size, layout):
    clip = read_clip(make("a.y4m", f"-vf scale={size},format={layout},noise=alls=50,trim=end_frame=1"), ReadOptions())
    write_clip("a.mkv", clip, stream_frames("a.y4m", ReadOptions(), clip), source=None, reading=ReadOptions())
    assert all(map(np.array_equal, read_clip("a.mkv", ReadOptions()).first.parts, clip.first.parts))


@pytest.mark.parametrize(("name", "words"), [("a.ts", "-qp 0"), ("a.ts", "-bf 2"), ("a.m2ts", "-qp 0")])
def test_joined_transport_streams_give_the_frames_of_each(name, words):
    Path(f"joined-{name}").write_bytes(3 * Path(make(name, f"-c:v libx264 {words}")).read_bytes())
    assert np.array_equal(frames(f"joined-{name}"), np.concatenate([frames(name)] * 3))


@pytest.mark.parametrize("words", ["-c:v libx264 -qp 0", "-c:v mpeg2video -g 1 -q 2"])
def test_a_transport_stream_that_lost_packets_is_refused(words):
    data = Path(make("a.ts", words)).read_bytes()
    middle = len(data) // 376 * 188
    Path("a.ts").write_bytes(data[:middle] + data[middle + 3 * 188 :])
    with pytest.raises(ValueError, match="damaged"):
        frames("a.ts")


@pytest.mark.parametrize(
    ("own", "theirs", "cause"),
    [
        ("-color_trc smpte2084", "-color_trc arib-std-b67", "transfer PQ and its reference HLG"),
        ("-color_primaries bt709 -color_trc bt709", "-color_primaries bt2020", "primaries BT.709"),
        ("-color_trc linear -pix_fmt bgr0", "-color_trc bt709", "transfer linear"),
    ],
)
def test_videos_of_different_colours_are_refused(own, theirs, cause):
    with pytest.raises(ValueError, match=cause):
        aligned_readings(
            make("a.mkv", f"-c:v ffv1 {own}"), make("b.mkv", f"-c:v ffv1 {theirs}"), ReadOptions(), ReadOptions()
        )


@pytest.mark.parametrize("theirs", ["-color_trc smpte170m", ""])
def test_an_equivalent_or_unnamed_transfer_is_accepted(theirs):
    files = make("a.mkv", "-c:v ffv1 -color_trc bt709"), make("b.mkv", f"-c:v ffv1 {theirs}")
    assert aligned_readings(*files, ReadOptions(), ReadOptions())[0].has_stored_luma


@pytest.mark.parametrize("matrix", ["ycgco", "bt2020c"])
def test_a_matrix_that_cannot_be_converted_leaves_only_luma(matrix):
    with pytest.raises(ValueError, match=r"colour matrix.*luma=True"):
        frames(make("a.mkv", f"-c:v ffv1 -colorspace {matrix}"))
    assert read_picture("a.mkv", ReadOptions(stored_luma=True)).bands.shape == (10, 1, 96, 128)
