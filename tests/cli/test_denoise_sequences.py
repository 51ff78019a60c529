"""`torchsim denoise` of volumes, videos and folders."""

import tracemalloc
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image

from tests.helpers import photograph
from torchsim import nl_regression
from torchsim.denoise.pieces import runs

av = pytest.importorskip("av")


def panning(frames, side=48):
    """A clean and a noisy clip of bytes, with noise of 15."""
    scene = 40 + 170 * photograph("chelsea")[0, 1].numpy()
    clean = np.stack([scene[80 : 80 + side, 100 + step : 100 + step + side] for step in range(frames)])
    return clean, np.random.default_rng(0).normal(clean, 15).round().clip(0, 255).astype(np.uint8)


def decibels(result, clean):
    return 10 * np.log10(255**2 / np.mean((result.astype(float) - clean) ** 2))


def write_video(name, lumas, layout="yuv420p", *, codec="ffv1", times=None, sound=None, **tags):
    with av.open(name, "w") as output:
        output.metadata["title"] = "Cat"
        video = output.add_stream(codec, rate=Fraction(30000, 1001))
        video.height, video.width = lumas.shape[1:]
        video.pix_fmt = layout
        video.codec_context.time_base = Fraction(1, 1000) if times else Fraction(1001, 30000)
        for key, value in tags.items():
            setattr(video.codec_context, key, value)
        audio = sound and output.add_stream(sound, rate=8000, layout="mono")
        for index, luma in enumerate(lumas):
            frame = av.VideoFrame.from_ndarray(np.dstack([luma, luma[::-1], luma[:, ::-1]]), "rgb24")
            frame = frame.reformat(format=layout)
            frame.pts = times[index] if times else index
            output.mux(video.encode(frame))
        output.mux(video.encode(None))
        if audio:
            tone = av.AudioFrame.from_ndarray((9000 * np.sin(np.arange(4000)))[None].astype(np.int16), "s16", "mono")
            tone.sample_rate, tone.pts = 8000, 0
            output.mux(audio.encode(tone) + audio.encode(None))


def decoded(name, layout=None):
    """The samples and the times of the frames, and the stream's rate, layout and colour tags."""
    with av.open(name) as container:
        video = container.streams.video[0]
        frames = list(container.decode(video))
        keys = "pix_fmt", "color_range", "colorspace", "color_primaries", "color_trc"
        tags = {key: getattr(video.codec_context, key) for key in keys} | {"rate": video.guessed_rate}
    return np.array([samples_of(frame, layout) for frame in frames]), [frame.time for frame in frames], tags


def samples_of(frame, layout):
    if layout:
        return frame.to_ndarray(format=layout)
    dtype = np.uint8 if frame.format.components[0].bits == 8 else np.uint16
    step = 4 if frame.format.name == "bgra" else 1
    rows = [np.frombuffer(plane, dtype).reshape(plane.height, -1)[:, : step * plane.width] for plane in frame.planes]
    return np.concatenate([plane.ravel() for plane in rows])


def sound_of(name):
    with av.open(name) as container:
        return [bytes(packet) for stream in container.streams.audio for packet in container.demux(stream)]


@pytest.mark.parametrize("margin", [0, 1, 3])
@pytest.mark.parametrize("length", [1, 2, 5])
def test_runs_give_each_frame_once_with_its_context(length, margin):
    for count in range(14):
        found = list(runs(range(count), length, margin))
        assert [index for run, kept in found for index in run[kept]] == list(range(count))
        for run, kept in found:
            assert run == list(range(max(run[kept][0] - margin, 0), min(run[kept][-1] + 1 + margin, count)))
            assert len(run) <= length + 2 * margin


def test_a_stack_is_a_volume_unless_each_frame_is_asked_for(command):
    clean, noisy = panning(8)
    tifffile.imwrite("in.tif", noisy, imagej=True, metadata={"axes": "TYX"})
    assert "one volume" in command("denoise", "in.tif", "volume.tif")
    assert "volume" not in command("denoise", "in.tif", "apart.tif", "--each-frame")
    apart = tifffile.imread("apart.tif")
    assert np.abs(apart[3] - nl_regression(torch.from_numpy(noisy[3])).numpy()).max() < 0.51
    assert decibels(tifffile.imread("volume.tif"), clean) > decibels(apart, clean) + 1


def test_runs_and_pieces_leave_no_seams(command, monkeypatch):
    clean, noisy = panning(14)
    np.save("in.npy", noisy[:, None])
    command("denoise", "in.npy", "whole.npy", "--sigma", 15)
    monkeypatch.setattr("torchsim.denoise.pieces._MOST_SIDE", 90)
    monkeypatch.setattr("torchsim.denoise.pieces.FRAMES_OF_A_RUN", 4)
    command("denoise", "in.npy", "parts.npy", "--sigma", 15)
    for whole, parts, truth in zip(np.load("whole.npy"), np.load("parts.npy"), clean, strict=True):
        assert decibels(parts, truth) > decibels(whole, truth) - 0.5


@pytest.mark.parametrize("kind", ["tif", "nii"])
def test_time_points_are_separate_volumes(command, kind):
    nibabel = pytest.importorskip("nibabel")
    stack = panning(8, side=32)[1].reshape(2, 4, 32, 32)
    tifffile.imwrite("in.tif", stack, imagej=True, metadata={"axes": "TZYX"})
    nibabel.Nifti1Image(stack.transpose(2, 3, 1, 0), np.eye(4)).to_filename("in.nii")
    assert "2 volumes" in command("denoise", f"in.{kind}", "out.npy", "--sigma", 15)
    alone = nl_regression(torch.from_numpy(stack[1])[None, None], sigma=15)[0, 0].numpy()
    assert np.abs(np.load("out.npy")[4:, 0] - alone).max() < 0.51


TAGS = {"color_range": 2, "colorspace": 9, "color_primaries": 9, "color_trc": 18}


@pytest.mark.parametrize(
    "layout", ["yuv420p", "yuv422p10le", "yuva444p", "yuv444p16le", "gray", "gray12le", "bgra", "gbrp10le"]
)
def test_mkv_loses_nothing(command, layout):
    tags = TAGS if layout.startswith("yuv") else {}
    write_video("in.mkv", panning(4, side=21)[1], layout, times=[0, 33, 100, 400], sound="pcm_s16le", **tags)
    command("denoise", "in.mkv", "out.mkv", "--sigma", 0)
    assert command.said == []
    before, after = decoded("in.mkv"), decoded("out.mkv")
    assert np.array_equal(after[0], before[0])
    assert after[1] == before[1]
    assert after[2] == before[2] if tags else after[2]["pix_fmt"] == layout
    assert sound_of("out.mkv") == sound_of("in.mkv")


@pytest.mark.parametrize("layout", ["yuv420p", "yuv422p10le", "gray"])
def test_y4m_keeps_the_samples_and_names_the_rest(command, layout):
    write_video("in.mkv", panning(4, side=21)[1], layout, sound="pcm_s16le", **TAGS)
    command("denoise", "in.mkv", "out.y4m", "--sigma", 0)
    (line,) = command.said
    assert all(name in line for name in ("primaries", "the sound (pcm_s16le)", "title"))
    assert "uneven" not in line
    before, after = decoded("in.mkv"), decoded("out.y4m")
    assert np.array_equal(after[0], before[0])
    assert all(after[2][key] == before[2][key] for key in ("pix_fmt", "color_range", "rate"))


def test_mp4_keeps_depth_tags_times_and_sound(command):
    clean = panning(20)[0].astype(np.uint8)
    write_video(
        "in.mp4", clean, "yuv420p10le", codec="libx264", sound="aac", sample_aspect_ratio=Fraction(4, 3), **TAGS
    )
    command("denoise", "in.mp4", "out.mp4", "--sigma", 0)
    assert command.said == []
    before, after = decoded("in.mp4"), decoded("out.mp4")
    assert decibels(after[0] / 4, before[0] / 4) > 42
    assert after[1:] == before[1:]
    assert sound_of("out.mp4") == sound_of("in.mp4")
    with av.open("out.mp4") as container:
        assert container.metadata["title"] == "Cat"
        assert container.streams.video[0].sample_aspect_ratio == Fraction(4, 3)


def test_a_video_is_denoised_across_its_runs(command):
    clean, noisy = panning(24)
    Path("in.y4m").write_bytes(b"YUV4MPEG2 W48 H48 F25:1 Cmono\n" + b"".join(b"FRAME\n" + x.tobytes() for x in noisy))
    assert "the mean over 24 frames" in command("denoise", "in.y4m", "volume.mkv")
    command("denoise", "in.y4m", "apart.mkv", "--each-frame")
    volume, apart = (decoded(name)[0].reshape(clean.shape) for name in ("volume.mkv", "apart.mkv"))
    assert all(decibels(a, truth) > decibels(b, truth) + 0.5 for a, b, truth in zip(volume, apart, clean, strict=True))


def test_memory_does_not_grow_with_the_length(command, monkeypatch):
    monkeypatch.setattr("torchsim.denoise.nl_regression", lambda image, **_: image.float())
    peaks = []
    for count in (60, 60, 600):
        Path("in.y4m").write_bytes(b"YUV4MPEG2 W96 H96 F25:1 Cmono\n" + (b"FRAME\n" + bytes(96 * 96)) * count)
        tracemalloc.start()
        command("denoise", "in.y4m", "out.mkv", "--sigma", 1)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < peaks[1] + 100 * 96 * 96


@pytest.mark.parametrize(("output", "least"), [("out.mkv", 99), ("out.mp4", 36)])
def test_an_animation_becomes_a_video(command, output, least):
    pixels = (panning(3)[0][..., None] * [1, 0.7, 0.3]).astype(np.uint8)
    first, *rest = map(Image.fromarray, pixels)
    first.save("in.png", save_all=True, append_images=rest, duration=[40, 200, 80])
    command("denoise", "in.png", output, "--sigma", 0)
    command("denoise", output, "back.npy", "--sigma", 0)
    assert decibels(np.load("back.npy").transpose(0, 2, 3, 1), pixels + 1e-4) > least
    assert decoded(output)[1] == [0, 0.04, 0.24]


@pytest.mark.parametrize(
    ("layout", "output", "lost"),
    [("yuv444p16le", "o.mp4", "frames of yuv444p16le"), ("bgra", "o.y4m", "frames of"), ("yuv420p", "o.mp4", "an odd")],
)
def test_a_format_that_cannot_hold_the_frames_is_refused(command, layout, output, lost):
    write_video("in.mkv", panning(2, side=21)[1], layout)
    (line,) = command("denoise", "in.mkv", output, code=1).splitlines()
    assert f"would not keep {lost}" in line
    assert line.endswith("use .mkv")


@pytest.mark.parametrize("output", ["out.mkv", "out.mp4", "out.y4m"])
def test_a_video_that_is_cut_short_leaves_the_output_as_it_was(command, output):
    Path("in.y4m").write_bytes((b"YUV4MPEG2 W16 H16 F25:1 Cmono\n" + (b"FRAME\n" + bytes(256)) * 40)[:-9])
    Path(output).write_bytes(b"precious")
    assert "cannot read in.y4m" in command("denoise", "in.y4m", output, "--sigma", 0, code=1)
    assert Path(output).read_bytes() == b"precious"
    assert len(list(Path().iterdir())) == 2


@pytest.fixture
def folder():
    Path("in/deep").mkdir(parents=True)
    noisy = panning(2, side=24)[1]
    for name in ("a.png", "deep/b.jpg", "c.gif"):
        Image.fromarray(noisy[0]).save(f"in/{name}")
    write_video("in/d.mkv", noisy)


def files_in(folder):
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in Path(folder).rglob("*.*")}


def test_a_folder_goes_on_after_a_bad_file(command, folder):
    Path("in/bad.png").write_bytes(b"\x89PNG\r\n\x1a\n")
    Path("in/notes.txt").touch()
    said = command("denoise", "in", "out", code=1)
    assert all(words in said for words in ("bad.png: it is cut short", "notes.txt", "1 of 5 files"))
    assert files_in("out").keys() == {"a.png", "deep/b.jpg", "c.gif.png", "d.mkv"}


def test_a_folder_never_overwrites_its_input(command, folder):
    Path("in/deep/deep").mkdir()
    Image.new("L", (8, 8)).save("in/deep/deep/b.jpg")
    before = files_in("in")
    assert "would overwrite" in command("denoise", "in", "in/.", code=1)
    assert "must be one" in command("denoise", "in", "in/a.png", code=1)
    assert "must be one" in command("denoise", "in", "out.png", code=1)
    assert files_in("in") == before
    inner = files_in("in/deep")
    assert "would overwrite" in command("denoise", "in/deep", "in", "--sigma", 5, code=1)
    assert files_in("in/deep") == inner


def test_results_inside_the_folder_are_not_denoised_again(command, folder):
    for _ in range(2):
        assert command("denoise", "in", "in/clean", "--sigma", 5).count("Wrote") == 4
