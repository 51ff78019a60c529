"""Video, volumes and floats, each written by another library."""

import sys
from pathlib import Path

import av
import imagecodecs
import nibabel
import numpy as np
import OpenEXR
import pytest
import skimage.metrics
import tifffile
import torch

import torchsim
from tests.helpers import close
from torchsim.evaluate import Table, compare_methods
from torchsim.evaluate.preprocess import runs
from torchsim.io import read_image

RANDOM = np.random.default_rng(0)


@pytest.fixture(params=[1 << 21, 1000], ids=["whole", "in runs"])
def _runs(request, monkeypatch):
    monkeypatch.setattr(runs, "RUN_PIXELS", request.param)


def write_video(path, frames, layout="yuv420p", stored=None):
    with av.open(str(path), "w") as container:
        pictures = [av.VideoFrame.from_ndarray(frame, layout) for frame in frames]
        stream = container.add_stream(
            "ffv1", width=pictures[0].width, height=pictures[0].height, pix_fmt=stored or layout
        )
        for picture in [*pictures, None]:
            container.mux(stream.encode(picture))


def write_nifti(path, array):
    nibabel.save(nibabel.Nifti1Image(array, np.eye(4)), path)


def test_the_psnr_that_ffmpeg_gives(command, data):
    printed = command(
        "compare", *(data / f"files/video/carphone_{kind}.mp4" for kind in ("distorted", "pristine")), "--luma"
    )
    found = dict(line.split() for line in printed.splitlines())
    assert (found["frames"], f"{float(found['psnr_of_mean_error']):.4f}") == ("120", "24.7927")


@pytest.mark.usefixtures("_runs")
def test_each_frame_of_a_video_has_its_score(command, scores):
    x, y = RANDOM.integers(16, 235, (2, 5, 24, 22), np.uint8)
    x[[0, 1, 2, 4]] = x[[0, 1, 2, 4]] // 2 + y[[0, 1, 2, 4]] // 2
    write_video("x.mkv", x)
    write_video("y.avi", y)
    expected = torchsim.ssim(*(torch.tensor(planes[:, None, :16]) for planes in (x, y)))
    found = scores("x.mkv", "y.avi", "--luma", "-o", "frames.csv", "--map", "map.png")
    close(found["frames"]["scores"]["ssim"], expected)
    close(list(Table.load("frames.csv").column("ssim").values()), expected)
    assert "frame 4," in "".join(command.said)
    close(scores("x.mkv", "y.avi", "--luma", "--frame", 4)["ssim"], expected[3])
    assert len(command("compare", "x.mkv", "y.avi", "--each-frame").splitlines()) == 1 + 5 + 1 + 4


@pytest.mark.usefixtures("_runs")
def test_a_video_against_a_stack_and_one_that_ends_early(command):
    frames = RANDOM.integers(0, 255, (2, 7, 16, 22, 3), np.uint8)
    for folder in ("truth", "whole", "short", "long"):
        Path(folder).mkdir()
    tifffile.imwrite("truth/a.tif", frames[0, :6], photometric="rgb")
    for folder, count in (("whole", 6), ("short", 4), ("long", 7)):
        write_video(f"{folder}/a.mkv", frames[1, :count], "rgb24", stored="bgr0")
    with pytest.warns(UserWarning, match="several frames"):
        tables = compare_methods(["whole", "short", "long"], "truth", ["psnr"], luma=True).tables
    expected = torchsim.psnr(*torch.tensor(frames[:, :6]).movedim(-1, 2), luma=True).mean()
    close(tables["whole"].rows[0].scores["psnr"], expected, 1e-5)
    for name, count in (("short", 4), ("long", 7)):
        (row,) = tables[name].rows
        assert (row.scores, f"has {count} frames" in row.error) == ({}, True)


@pytest.mark.usefixtures("_runs")
@pytest.mark.parametrize("suffix", ["nii", "nii.gz", "tif"])
def test_volumes_by_slice_and_in_three_dimensions(command, scores, suffix):
    y = RANDOM.integers(100, 3000, (20, 22, 9)).astype(np.int16)
    x = (y + RANDOM.integers(-500, 500, y.shape)).astype(np.int16)
    for name, array in (("x", x), ("y", y)):
        if suffix == "tif":
            tifffile.imwrite(f"{name}.tif", array.transpose(2, 0, 1), metadata={"axes": "ZYX"})
        else:
            write_nifti(f"{name}.{suffix}", array)
    files, (x, y) = (f"x.{suffix}", f"y.{suffix}"), (x.astype(float), y.astype(float))
    ssim, options = skimage.metrics.structural_similarity, ("--preset", "scikit-image", "--data-range")
    assert "--data-range" in command("compare", *files, code=1)
    close(scores(*files, *options, 4000)["ssim"], ssim(x, y, data_range=4000, channel_axis=2), 1e-5)
    close(scores(*files, *options, "span", "--volume")["ssim"], ssim(x, y, data_range=np.ptp(y)), 1e-5)
    fastmri = scores(*files, "--preset", "fastmri")
    close(fastmri["ssim"], ssim(x, y, data_range=y.max(), channel_axis=2), 1e-5)
    close(fastmri["psnr"], skimage.metrics.peak_signal_noise_ratio(y, x, data_range=y.max()), 1e-4)


def test_real_volumes(scores, data):
    for path in (data / "files/volumes").glob("*.nii*"):
        image = nibabel.load(path)
        y = image.get_fdata()
        x = y + y.std() * RANDOM.normal(size=y.shape)
        nibabel.save(nibabel.Nifti1Image(x, image.affine), "x.nii.gz")
        options = {"data_range": np.ptp(y), "win_size": 3, "channel_axis": 3 if y.ndim == 4 else None}
        found = scores(
            "x.nii.gz", path, "--volume", "--data-range", "span", "--preset", "scikit-image", "--window-size", 3
        )
        close(found["ssim"], skimage.metrics.structural_similarity(x, y, **options), 1e-5)


@pytest.mark.usefixtures("_runs")
def test_a_mask_for_each_slice(command, scores):
    x, y = RANDOM.random((2, 20, 22, 5), np.float32)
    mask = (RANDOM.random(y.shape) > 0.5) * np.array([0, 1, 1, 0, 1], np.uint8)
    for name, array in (("x", x), ("y", y), ("mask", mask)):
        write_nifti(f"{name}.nii", array)
    slices = [torch.tensor(array).permute(2, 0, 1)[[1, 2, 4], None] for array in (x, y, mask)]
    found = scores("x.nii", "y.nii", "--data-range", 1, "--masks", "mask.nii")
    assert found["frames"]["numbers"] == [2, 3, 5]
    close(found["psnr"], torchsim.psnr(*slices[:2], mask=slices[2]).mean(), 1e-5)
    nibabel.save(nibabel.load("mask.nii").as_reoriented([[0, -1], [1, 1], [2, 1]]), "flipped.nii")
    assert scores("x.nii", "y.nii", "--data-range", 1, "--masks", "flipped.nii")["psnr"] == found["psnr"]


@pytest.mark.filterwarnings("ignore:.*tone mapping")
def test_floats_of_high_range():
    pixels = (RANDOM.random((9, 12, 3)) ** -1).astype(np.float16).astype(np.float32)
    expected = torch.tensor(pixels).movedim(2, 0)
    OpenEXR.File({}, {"RGB": pixels.astype(np.float16)}).write("a.exr")
    Path("a.hdr").write_bytes(imagecodecs.rgbe_encode(pixels))
    Path("little.pfm").write_bytes(b"PF\n12 9\n-1.0\n" + pixels[::-1].astype("<f4").tobytes())
    Path("big.pfm").write_bytes(b"Pf\n12 9\n1\n" + pixels[::-1, :, 0].astype(">f4").tobytes())
    for name in ("a.exr", "little.pfm"):
        assert torch.equal(read_image(name), expected)
    assert torch.equal(read_image("big.pfm"), expected[:1])
    assert ((read_image("a.hdr") - expected).abs() <= expected.amax(0) / 128).all()


@pytest.fixture(autouse=True)
def _in_an_empty_folder(command):
    pass


def write_one(name):
    planes = RANDOM.integers(16, 235, (9, 48, 32), np.uint8)
    if name.endswith("mkv"):
        write_video(name, planes)
    elif name.endswith("exr"):
        OpenEXR.File({}, {"Y": planes[0].astype(np.float32) / 255}).write(name)
    elif name.endswith("hdr"):
        Path(name).write_bytes(imagecodecs.rgbe_encode(planes[:3].T.astype(np.float32) / 255))
    else:
        write_nifti(name, planes.T)


@pytest.mark.parametrize("name", ["a.mkv", "a.exr", "a.hdr", "a.nii", "a.nii.gz"])
def test_a_file_that_is_cut_short_is_refused(command, name):
    write_one(name)
    Path(f"cut-{name}").write_bytes(Path(name).read_bytes()[: Path(name).stat().st_size * 2 // 3])
    assert f"cut-{name}" in command("compare", f"cut-{name}", name, code=1)


@pytest.mark.parametrize(("name", "module"), [("a.mkv", "av"), ("a.exr", "OpenEXR"), ("a.nii.gz", "nibabel")])
def test_a_missing_extra_is_named(command, monkeypatch, name, module):
    write_one(name)
    monkeypatch.setitem(sys.modules, module, None)
    (line,) = command("compare", name, name, code=1).splitlines()
    assert f"pip install {module}" in line
