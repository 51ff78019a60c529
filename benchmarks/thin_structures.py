"""A small network that finds thin curves, trained with each of three losses: python -m benchmarks.thin_structures"""

import torch
from torch import nn

from benchmarks.harness import start
from torchsim import bilevel, losses
from torchsim.transforms.windows import blur, gaussian_taps

DICE = {"window_size": None, "foreground": 1}
LOSSES = {"Dice": losses.OverlapLoss(**DICE), "APE": losses.APELoss(), "APE and GH²": losses.APEGHLoss()}


def batch(count):
    """The zero crossings of a smooth random field, under noise."""
    inside = blur(torch.randn(count, 1, 104, 104), (gaussian_taps(41, 7),) * 2) > 0
    curves = bilevel.dilate(inside) & ~inside
    return curves + 0.6 * torch.randn(curves.shape), curves


def main():
    start(__doc__)
    images, truth = batch(64)
    print(
        f"{'':14}{'Dice':>8}{'APE':>8}{'GH²':>8}{'CC¹':>8}{'width':>8}   (means of 2 seeds; "
        f"width is marked over true pixels)"
    )
    for name, loss in LOSSES.items():
        rows = []
        for seed in range(2):
            torch.manual_seed(seed)
            layers = [
                nn.Conv2d(1, 8, 5, padding=2),
                nn.ReLU(),
                nn.Conv2d(8, 8, 5, padding=2),
                nn.ReLU(),
                nn.Conv2d(8, 1, 3, padding=1),
            ]
            network = nn.Sequential(*layers, nn.Sigmoid())
            optimizer = torch.optim.Adam(network.parameters(), 5e-3)
            for _ in range(300):
                x, y = batch(4)
                optimizer.zero_grad()
                loss(network(x), y).backward()
                optimizer.step()
            guess = network(images) > 0.5
            scores = [
                bilevel.overlap(guess, truth, **DICE),
                bilevel.ape(guess, truth),
                bilevel.gradient_histogram(guess, truth),
            ]
            scores += [bilevel.connected_components(guess, truth, variant="count"), guess.sum() / truth.sum()]
            rows.append(torch.stack([score.mean() for score in scores]))
        print(f"{name:14}", *(f"{value:7.3f}" for value in torch.stack(rows).mean(0)), flush=True)


if __name__ == "__main__":
    main()
