"""Retrieval and classification by the texture metrics: python -m benchmarks.texture_quality"""

import torch

import torchsim
from benchmarks.harness import data_folder, start
from torchsim.evaluate import classify, retrieval_scores
from torchsim.texture import FeatureIndex

METRICS = {
    "LBP": ("lbp_distance", {}),
    "LRI-A": ("lri_distance", {}),
    "LRI-D": ("lri_distance", {"kind": "d"}),
    "SCD": ("scd", {}),
    **{f"LRI+{variant}": ("lri_plus", {"variant": variant, "log": True}) for variant in "abc"},
    "RI-LRI": ("ri_lri_distance", {}),
    "RI-LRI+": ("ri_lri_plus", {"log": True}),
    "STSIM": ("stsim", {}),
    "STSIM-2": ("stsim2", {}),
    "STSIM-M": ("stsim_m", {}),
    "LEBC": ("lebc_distance", {}),
}
NOISE = (10, 25, 50)


def read(paths):
    """Tiles of 128×128, each labelled by its file's folder."""
    tiles = {
        path: torchsim.transforms.extract_blocks(torchsim.io.read_image(path)[0], 128).flatten(0, 1)
        for path in sorted(paths)
    }
    return torch.cat(list(tiles.values()))[:, None], [path.parent.name for path, part in tiles.items() for _ in part]


def indexed(metric, images):
    index = FeatureIndex(metric[0], **metric[1])
    for part in images.split(128):
        index.add(part)
    return index


def retrieved(index, labels):
    return retrieval_scores(index.scores(index.features), labels, higher_is_better=index.higher_is_better)


def accuracy(index, labels, metric, queries):
    scores = index.scores(indexed(metric, queries[0]).features)
    guesses = classify(scores, labels, higher_is_better=index.higher_is_better)
    return sum(guess == truth for guess, truth in zip(guesses, queries[1], strict=True)) / len(guesses)


def main():
    start(__doc__)
    data = data_folder()
    inca, horizon = (read((data / "outex" / light).glob("*/*.png")) for light in ("inca", "horizon"))
    upright = read((data / "rotated").glob("*/000.png"))
    turned = read(path for path in (data / "rotated").glob("*/*.png") if path.stem != "000")
    noisy = [(inca[0] + level * torch.randn(inca[0].shape)).round().clamp(0, 255).byte() for level in NOISE]
    print("| | P@1 | MAP | Other light | Rotated |", *(f"P@1, σ = {level} |" for level in NOISE))
    for label, metric in METRICS.items():
        index = indexed(metric, inca[0])
        result = retrieved(index, inca[1])
        cells = [result.precision_at_1, result.map, accuracy(index, inca[1], metric, horizon)]
        cells.append(accuracy(indexed(metric, upright[0]), upright[1], metric, turned))
        cells += [retrieved(indexed(metric, images), inca[1]).precision_at_1 for images in noisy]
        print(f"| {label} |", *(f"{100 * cell:.1f} |" for cell in cells), flush=True)


if __name__ == "__main__":
    main()
