"""What the denoiser does when it is left alone with a picture: python -m benchmarks.blind_denoising [PART ...]

The parts are clean, noisy, photons and cameras. With --held-out it takes the third on which nothing was tuned.
"""

import statistics
import sys
from functools import partial

import torch

from benchmarks import noisy_pictures as pictures
from benchmarks.harness import start
from torchsim import nl_regression, psnr
from torchsim.denoise.photons import Photons

HELD_OUT = "--held-out" in sys.argv
NOISES = {
    "white, 4": partial(pictures.white, sigma=4),
    "white, 15": partial(pictures.white, sigma=15),
    "white, 40": partial(pictures.white, sigma=40),
    "white and clipped, 25": partial(pictures.clipped, sigma=25),
    "correlated, 3": partial(pictures.correlated, sigma=3),
    "correlated, 10": partial(pictures.correlated, sigma=10),
    "compressed, 6": partial(pictures.compressed, sigma=6),
    "compressed, 20": partial(pictures.compressed, sigma=20),
}
denoised = partial(nl_regression, data_range=1)


def decibels(image, truth):
    return min(float(psnr(image, truth, data_range=1)), 99)


def worst(by_name, count=3):
    return ", ".join(f"{name} {value:.2f}" for (_, name), value in sorted(by_name.items(), key=lambda x: x[1])[:count])


def some_of(every, start, step=5):
    """Each kind of noise gets other pictures, and all the drawn ones."""
    chosen = [*list(every)[start % step :: step], *[key for key in every if key[0] not in ("photographs", "textures")]]
    return {key: every[key] for key in chosen}


def clean(every):
    scores = {key: decibels(denoised(image), image) for key, image in every.items()}
    under = [sum(score < bound for score in scores.values()) for bound in (36, 40)]
    print(
        f"Of {len(scores)} clean pictures, {under[0]} come back under 36 dB and {under[1]} under 40: {worst(scores, 8)}"
    )


def noisy(every):
    for number, (name, noise) in enumerate(NOISES.items()):
        gains, losses = {}, {}
        for key, image in some_of(every, number).items():
            damaged = noise(image)
            blind = decibels(denoised(damaged), image)
            gains[key] = blind - decibels(damaged, image)
            if noise.func in (pictures.white, pictures.clipped):
                losses[key] = blind - decibels(denoised(damaged, sigma=noise.keywords["sigma"] / 255), image)
        print(f"{name}: gains {statistics.mean(gains.values()):.2f} dB; least {worst(gains)}", flush=True)
        if losses:
            print(f"  Against being told: {statistics.mean(losses.values()):.2f} dB; least {worst(losses)}")


def photons(every):
    for number, peak in enumerate((3, 10, 40, 200)):
        losses = {}
        for key, image in some_of(every, number, step=8).items():
            read_noise = 0.75 * (len(losses) % 2)
            damaged, deviation = pictures.photons(image, peak, read_noise)[None], torch.tensor([0.1])
            known = Photons(
                torch.tensor([True]), torch.full((1, len(image)), 1 / peak), torch.tensor([-(read_noise**2) / peak])
            )
            told = known.restored(denoised(known.stabilised(damaged, deviation), sigma=0.1), deviation, damaged)
            losses[key] = decibels(denoised(damaged), image) - decibels(told, image)
        print(
            f"{peak} photons, against being told: {statistics.mean(losses.values()):.2f} dB; least {worst(losses, 5)}"
        )


def cameras(_):
    pairs = pictures.camera_pairs(HELD_OUT).values()
    kinds = {
        "Real noise, 2.5 times as strong": lambda real, mean: pictures.in_levels(mean + 2.5 * (real - mean)),
        "A simulated camera": lambda _, mean: pictures.camera(mean, sigma=10),
    }
    for name, noise in kinds.items():
        damaged = [(noise(real, mean), mean) for real, mean in pairs]
        before = statistics.mean(decibels(image, mean) for image, mean in damaged)
        after = statistics.mean(decibels(denoised(image), mean) for image, mean in damaged)
        print(f"{name}: from {before:.2f} to {after:.2f} dB", flush=True)


if __name__ == "__main__":
    known = clean, noisy, photons, cameras
    parts = [part for part in known if part.__name__ in sys.argv] or known
    every = pictures.clean_pictures(HELD_OUT)
    sys.argv = [word for word in sys.argv if word not in ("--held-out", *[part.__name__ for part in known])]
    start(__doc__)
    for part in parts:
        torch.manual_seed(0)
        part(every)
