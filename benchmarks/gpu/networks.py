"""The rows of the metrics on networks, whose trunks are random: those take as long, and need no download."""

import os
from contextlib import contextmanager
from functools import cache, partial
from unittest import mock

import torch

import torchsim
from benchmarks.gpu.rows import Peer, Row, step
from benchmarks.gpu.structural import BATCH, FULL_HD
from tests import trunks
from torchsim import losses

authors = Peer("tests.perceptual.peers")


@contextmanager
def random_trunks(bench):
    """Within it torch's cache holds them, here and in any process that is started."""
    if not trunks.file_of("vgg", bench.folder).exists():
        trunks.save_random(bench.folder)
    with mock.patch.dict(os.environ, TORCH_HOME=str(bench.folder)):
        yield


def _peer(bench, build, **options):
    """A model that is made on its first call."""
    model = cache(lambda: build().to(bench.device))
    return lambda x, y: model()(x, y, **options).mean()


def _steps(bench, name, loss, pair, peers):
    """A step in float32, and one under autocast beside the same peers in float32."""
    yield step(name, loss, pair, peers)
    yield step(f"{name}, bfloat16", torch.autocast(bench.device.type, torch.bfloat16)(loss), pair, peers)


def rows(bench):
    with random_trunks(bench):
        for shape in (BATCH, FULL_HD):
            pair = bench.images(*shape, least=32)
            for net in ("alex", "vgg"):
                peers = {"lpips": _peer(bench, lambda net=net: authors.authors_lpips(net), normalize=True)}
                yield from _steps(bench, f"LPIPSLoss, {net}", losses.LPIPSLoss(net=net), pair, peers)
                yield Row(f"lpips, {net}", partial(torchsim.lpips, net=net), pair, peers)
            peers = {"DISTS-pytorch": _peer(bench, lambda: authors.authors_dists(), require_grad=True)}
            yield from _steps(bench, "DISTSLoss", losses.DISTSLoss(), pair, peers)
            yield Row("dists", torchsim.dists, pair, peers)
            peers = {"plain torch": _peer(bench, lambda: authors.PlainVGGLoss())}
            yield from _steps(bench, "VGGLoss", losses.VGGLoss(), pair, peers)
            pair = bench.images(*shape, least=64)
            yield from _steps(bench, "WassersteinDistortionLoss", losses.WassersteinDistortionLoss(), pair, {})
