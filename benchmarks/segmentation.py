"""HD95 and the losses beside MONAI's, and the distance transform beside SciPy's: python -m benchmarks.segmentation"""

import warnings
from functools import partial

import torch
from monai import losses as monai_losses
from monai.metrics import compute_hausdorff_distance
from scipy import ndimage
from torch.nn import functional

import torchsim
from benchmarks.harness import in_turns, peak_bytes, report, start
from torchsim import bilevel, losses

SIZE, SPACING = (128, 256, 256), (2.5, 0.8, 0.8)
IN_MONAI = {"softmax": True, "to_onehot_y": True, "include_background": True}
LOSSES = {
    "DiceLoss": (losses.DiceLoss, [(2, 4, 96, 96, 96)]),
    "DiceCELoss": (partial(losses.DiceLoss, cross_entropy=1), [(2, 4, 96, 96, 96), (4, 19, 256, 256)]),
    "HausdorffDTLoss": (losses.HausdorffLoss, [(2, 4, 48, 48, 48)]),
}
"""By MONAI's name: our loss, and the shapes of the logits."""


def blobs(size):
    """Two like masks, all over the volume."""
    shared, own = torch.randn(2, 1, 1, 8, 12, 12)
    return [functional.interpolate(field, size, mode="trilinear") > 0.7 for field in (shared + 0.3 * own, shared)]


def organ(size):
    """Two like ellipsoids in the middle of it."""
    places = torch.stack(torch.meshgrid(*[torch.linspace(-1, 1, side) for side in size], indexing="ij"))
    return [((places - shift).norm(dim=0) < radius)[None, None] for shift, radius in ((0.03, 0.5), (0, 0.55))]


def build_hd95(size):
    return partial(bilevel.hausdorff, *blobs(size), percentile=95, spacing=SPACING)


def build_step(name, shape, ours):
    loss = LOSSES[name][0]() if ours else getattr(monai_losses, name)(**IN_MONAI)
    coarse = 3 * torch.randn(*shape[:2], *[6] * len(shape[2:]))
    scores = functional.interpolate(coarse, shape[2:], mode="trilinear" if len(shape) == 5 else "bilinear")
    logits, labels = (scores + torch.randn(shape)).requires_grad_(), scores.max(1, keepdim=True).indices
    return lambda: torch.autograd.grad(loss(logits, labels), logits)


def compare_losses(rounds):
    sides = {"torchsim": True, "MONAI": False}
    for name, (_, shapes) in LOSSES.items():
        for shape in shapes:
            steps = {side: build_step(name, shape, ours) for side, ours in sides.items()}
            report(f"A step of {name} at {shape}", in_turns(steps, rounds))
            for side, ours in sides.items():
                peak = peak_bytes(build_step, (name, (1, 2, 8, 8), ours), (name, shape, ours))
                print(f"  {side}'s peak memory: {peak / (4 * torch.Size(shape).numel()):.1f} times the logits")


def main():
    rounds = start(__doc__).rounds
    warnings.simplefilter("ignore", FutureWarning)
    compare_losses(rounds)
    for make in (blobs, organ):
        pair = make(SIZE)
        ours = partial(bilevel.hausdorff, *pair, percentile=95, spacing=SPACING)
        theirs = partial(compute_hausdorff_distance, *pair, include_background=True, percentile=95, spacing=SPACING)

        def by_definition(ours=ours):
            with torchsim.backend("torch"):
                return ours()

        title = f"HD95 of {make.__name__} at {SIZE}: {float(ours()):.4f}, and MONAI's {float(theirs()):.4f}"
        report(
            title,
            in_turns({"torchsim": ours, "torchsim, torch ops": by_definition, "MONAI": theirs}, rounds, warm=False),
        )
    mask = ~blobs(SIZE)[0]
    ours, theirs = (
        partial(bilevel.distance_transform, mask),
        partial(ndimage.distance_transform_edt, mask[0, 0].numpy()),
    )
    report("The distance transform", in_turns({"torchsim": ours, "SciPy": theirs}, rounds))
    for size in (SIZE, (256, 512, 512)):
        peak = peak_bytes(build_hd95, ((16, 32, 32),), (size,))
        print(f"HD95 at {size}: {peak / torch.Size(size).numel():.1f} bytes a voxel")


if __name__ == "__main__":
    main()
