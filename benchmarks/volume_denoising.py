"""Volumes and clips, beside each slice alone and the `bm4d` package: python -m benchmarks.volume_denoising"""

import time
from functools import partial

import av
import nibabel
import skimage.data
import torch

from benchmarks.harness import data_folder, start
from torchsim import nl_regression, psnr


def brain():
    voxels = torch.from_numpy(nibabel.load(data_folder() / "files/volumes/someones_anatomy.nii.gz").get_fdata()).float()
    return (voxels / voxels.max()).permute(2, 0, 1).contiguous()


def panning():
    """A view that moves two pixels across and one down with each frame."""
    scene = torch.from_numpy(skimage.data.astronaut()).float().mean(-1) / 255
    return torch.stack([scene[40 + frame : 200 + frame, 120 + 2 * frame : 280 + 2 * frame] for frame in range(12)])


def talking():
    with av.open(data_folder() / "files/video/carphone_pristine.mp4") as container:
        frames = [frame.to_ndarray(format="gray") for frame in container.decode(video=0)]
    return torch.stack([*map(torch.from_numpy, frames[40:52])]) / 255


def peer(noisy, sigma):
    import bm4d

    return torch.tensor(bm4d.bm4d(noisy.numpy(), sigma)).float()


def whole(noisy, **options):
    return nl_regression(noisy[None, None], data_range=1, **options)[0, 0]


def main():
    start(__doc__)
    whole(torch.rand(4, 48, 48))
    for volume, sigma in (brain, 0.05), (panning, 0.1), (talking, 0.1):
        clean = volume()
        noisy = clean + sigma * torch.randn_like(clean)
        denoisers = {
            "each slice alone": lambda x, sigma=sigma: nl_regression(x[:, None], sigma=sigma, data_range=1)[:, 0],
            **{f"{effort} effort": partial(whole, sigma=sigma, effort=effort) for effort in ("low", "medium", "high")},
            "no arguments": whole,
            "bm4d": partial(peer, sigma=sigma),
        }
        print(f"\n{volume.__name__}, {tuple(clean.shape)}, σ = {sigma}")
        for name, denoiser in denoisers.items():
            before = time.perf_counter()
            result = denoiser(noisy)
            seconds = time.perf_counter() - before
            score = psnr(result[None, None], clean[None, None], data_range=1).item()
            print(f"  {name:20}{score:7.2f} dB{seconds:7.1f} s", flush=True)


if __name__ == "__main__":
    main()
