"""Segmentation and inspection by texture: their accuracy, time and memory: python -m benchmarks.texture_maps"""

from functools import partial
from statistics import fmean

import torch

from benchmarks import texture_sets as sets
from benchmarks.harness import in_turns, peak_bytes, report, start
from benchmarks.losses import build_step
from benchmarks.ssim import SMALL
from torchsim import texture
from torchsim.bilevel import distance_transform

FUNCTIONS = ("feature_map", "segment", "anomaly_map")
SEEDS = (2, 3, 4)  # The settings were chosen on the mosaics of seeds 0 and 1.


def one_mark_each(truth):
    """The pixel that lies deepest in each region."""
    marks = torch.zeros_like(truth)
    for region in truth.unique():
        inside = torch.nn.functional.pad(truth == region, (1,) * 4)
        marks.view(-1)[distance_transform(inside)[1:-1, 1:-1].argmax()] = region + 1
    return marks


def score_mosaics(title, mosaics):
    rows = []
    for image, truth in mosaics:
        count = len(truth.unique())
        found = (
            texture.segment(image, count),
            texture.segment(image),
            texture.segment(image, marks=one_mark_each(truth)),
        )
        rows.append([*(sets.accuracy(labels, truth) for labels in found), len(found[1].unique()) == count])
    told, estimated, marked, counted = (100 * fmean(column) for column in zip(*rows, strict=True))
    print(f"{title}: told {told:.1f}%, estimated {estimated:.1f}% (right in {counted:.0f}%), marked {marked:.1f}%")


def score_verdicts(title, inspector, good, bad):
    """Print and give the shares of good and of bad tiles that are rejected."""
    threshold = inspector.threshold()
    maps = [(inspector(image), mask) for image, mask in bad]
    peaks = torch.stack([inspector(image).max() for image in good] + [oddness.max() for oddness, _ in maps])
    is_bad = torch.arange(len(peaks)) >= len(good)
    alarms, rejected = (int((peaks[chosen] > threshold).sum()) for chosen in (~is_bad, is_bad))
    found = sum(bool(texture.find_anomalies(oddness * mask, threshold)) for oddness, mask in maps)
    print(
        f"Tiles, {title}: at {threshold:.2f}, {alarms} of {len(good)} good and {rejected} of {len(bad)} bad rejected, "
        f"{found} at the defect; AUROC {sets.auroc(peaks, is_bad):.3f} by image, "
        f"{fmean(sets.auroc(*each) for each in maps):.3f} by pixel"
    )
    return alarms / len(good), rejected / len(bad)


def score_tiles(draws=5):
    good, bad = sets.good_tiles(), sets.magnetic_tiles()
    score_verdicts("alone", texture.Inspector(), good, bad)
    for seed in range(draws):
        drawn = [good[number] for number in torch.randperm(len(good), generator=torch.Generator().manual_seed(seed))]
        score_verdicts("20 references", texture.Inspector(drawn[:20]), drawn[20:], bad)


def score_plain_surfaces():
    kinds = {}, {"falloff": 0.5}, {"colour": True}, {"quality": 75}, {"falloff": 0.4, "colour": True, "quality": 85}
    peaks = [texture.anomaly_map(sets.plain_surface(noise, **kind)).max() for kind in kinds for noise in (1, 2, 3, 4)]
    print(f"Plain surfaces: peaks from {min(peaks):.2f} to {max(peaks):.2f}")
    for noise in (1, 2, 4):
        peaks = [texture.anomaly_map(sets.plain_surface(noise, scratch=times * noise)).max() for times in (2, 3, 4)]
        print(f"  Scratches of 2, 3 and 4 times a noise of {noise}:", *[f"{peak:.2f}" for peak in peaks])


def score_defects():
    clean = sets.clean_textures()
    for seed, kind in enumerate(sets.DEFECTS):
        cases = [sets.planted(image, kind, 1000 + 10 * number + seed) for number, image in enumerate(clean)]
        maps = [(texture.anomaly_map(image), mask) for image, mask in cases]
        found = sum(bool(texture.find_anomalies(oddness * mask)) for oddness, mask in maps)
        print(f"Planted, {kind}: AUROC {fmean(sets.auroc(*each) for each in maps):.3f}, found {found} of {len(maps)}")
    for title, maps in {
        "alone": [texture.anomaly_map(image) for image in clean],
        "a half against the other": [texture.anomaly_map(*image.chunk(2)) for image in clean],
    }.items():
        alarms = [len(texture.find_anomalies(oddness)) for oddness in maps]
        print(f"Clean, {title}: {sum(alarms)} false alarms, in {sum(map(bool, alarms))} of {len(alarms)} images")


def build_call(name, height, width):
    image = sets.brodatz_mosaic(5, seed=2)[0].repeat(-(-height // 512), -(-width // 512))[:height, :width]
    return partial(getattr(texture, name), (255 * image).byte().expand(3, -1, -1).contiguous())


def measure_cost(rounds):
    calls = {name: partial(getattr(texture, name), sets.brodatz_mosaic(5, seed=2)[0]) for name in FUNCTIONS}
    report("512², grey", in_turns({"A step of STSIM-2 at 8×3×256²": build_step("stsim2", SMALL), **calls}, rounds))
    for name in FUNCTIONS:
        sizes = {f"{height}×{width}": build_call(name, height, width) for height, width in ((2000, 1200), (4000, 6000))}
        report(f"{name}, RGB", in_turns(sizes, rounds=1, warm=False))
        print(f"  24 megapixels need {peak_bytes(build_call, (name, 64, 64), (name, 4000, 6000)) / 1e6:.0f} MB")


def score_all():
    score_mosaics("Outex", sets.outex_mosaics())
    score_mosaics("Brodatz", [sets.brodatz_mosaic(count, seed) for count in range(3, 13) for seed in SEEDS])
    whole = sum(int(texture.segment(image).max()) == 0 for image in sets.clean_textures())
    print(f"Single textures left whole: {whole} of {len(sets.clean_textures())}")
    score_tiles()
    score_plain_surfaces()
    score_defects()


if __name__ == "__main__":
    rounds = start(__doc__).rounds
    score_all()
    measure_cost(rounds)
