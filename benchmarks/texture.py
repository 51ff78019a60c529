"""The speed of texture features and of a search: python -m benchmarks.texture"""

from functools import partial

import plenoptic
import torch
from skimage.feature import local_binary_pattern

import torchsim
from benchmarks.harness import data_folder, in_turns, report, start
from torchsim.demo.experiments import photograph
from torchsim.texture import FeatureIndex


def fitted():
    """Fit on every other class of Outex, and query with the rest; then the other way round."""
    lights = [sorted((data_folder() / "outex" / light).glob("*/*.png")) for light in ("inca", "horizon")]
    gallery, others = [torch.stack([torchsim.io.read_image(path) for path in paths]) for paths in lights]
    names = sorted({path.parent.name for path in lights[0]})
    labels = torch.tensor([names.index(path.parent.name) for path in lights[0]])
    index, shares = FeatureIndex("texture_distance"), []
    index.add(gallery)
    queries = index.extract(others)
    for half in (0, 1):
        index.fit([label if label % 2 == half else None for label in labels.tolist()])
        unseen, costs = labels % 2 != half, index.scores(index.features).fill_diagonal_(torch.inf)
        searches = costs, costs.masked_fill(~unseen, torch.inf), index.scores(queries)
        shares.append([(labels[scores.argmin(1)] == labels)[unseen].float().mean() for scores in searches])
    whole, alone, light = 100 * torch.tensor(shares).mean(0)
    print(f"Fitted on other classes: P@1 {whole:.1f}, among the unseen alone {alone:.1f}, other light {light:.1f}")


def main():
    rounds = start(__doc__).rounds
    patches = torchsim.transforms.extract_blocks((photograph()[0] * 255).byte(), 128, stride=25).reshape(
        256, 1, 128, 128
    )
    index = FeatureIndex("lri_plus", variant="b")

    def by_definition():
        with torchsim.backend("torch"):
            index.extract(patches)

    features = {
        "LRI+b": partial(index.extract, patches),
        "scikit-image, LBP alone": lambda: [local_binary_pattern(p[0].numpy(), 8, 1, "uniform") for p in patches],
        "LRI+b, torch definition": by_definition,
        "LRI+a": partial(FeatureIndex("lri_plus").extract, patches),
        "texture_distance": partial(FeatureIndex("texture_distance").extract, patches),
        "STSIM-2": partial(FeatureIndex("stsim2").extract, patches),
    }
    report("Features of 256 patches of 128×128", in_turns(features, rounds))
    floats = patches / 255
    peer = plenoptic.process.SteerablePyramidFreq((128, 128), height=3, order=3, is_complex=True)
    pyramids = {
        "torchsim": partial(torchsim.transforms.to_pyramid, floats, complex=True),
        "plenoptic": partial(peer, floats),
    }
    report("Their complex pyramids, 3 scales and 4 orientations", in_turns(pyramids, rounds))
    while len(index) < 100_000:
        index.add(torch.randint(256, (5000, 1, 16, 16), dtype=torch.uint8))
    searches = {f"{count} queries": partial(index.search, patches[:count]) for count in (1, 100)}
    report("A search of 100,000 LRI+b features", in_turns(searches, rounds))


if __name__ == "__main__":
    main()
    fitted()
