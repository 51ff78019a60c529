"""The rows of every loss that needs no weights, and of the other scores."""

from functools import partial

import torch

import torchsim
from benchmarks.gpu.rows import Peer, Row, step
from benchmarks.gpu.structural import BATCH, FIVE_SCALES, FULL_HD
from torchsim import losses, perceptual, texture

piq = Peer("piq")


def by_definition(function, *inputs):
    with torchsim.backend("torch"):
        return function(*inputs)


def every_loss(bench):
    required = {"STSIMMLoss": {"variances": torch.ones(82)}}
    peers = {"VIFLoss": {"piq": lambda x, y: piq.vif_p(x, y)}}
    for name in losses.__all__:
        kind = getattr(losses, name)
        if hasattr(kind, "metric") and kind.metric not in perceptual.ON_NETWORKS:
            loss = kind(**required.get(name, {})).to(bench.device)
            pair = bench.images(*BATCH, least=FIVE_SCALES if name == "MSSSIMLoss" else 64)
            if kind in (losses.DiceLoss, losses.HausdorffLoss):
                continue  # They take labels, and have their rows among the segmentations.
            yield step(name, loss, pair, peers.get(name, {}), {"its definition": partial(by_definition, loss)})


def scores(bench):
    for name in ("lri_plus", "stsim2", "texture_distance", "cw_ssim"):
        yield Row(name, getattr(torchsim, name), bench.images(256, 3, 128, 128, least=64))
    for shape in (BATCH, FULL_HD):
        yield Row("flip", perceptual.flip, bench.images(*shape))
    image = bench.images(1, 3, 1024, 1024, count=1, least=128)
    yield Row("feature_map", texture.feature_map, image)
    yield Row("anomaly_map", texture.anomaly_map, image)
    yield Row("segment", partial(texture.segment, regions=4), image)
