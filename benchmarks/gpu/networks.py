"""The rows of the metrics on networks, whose trunks are random: those take as long, and need no download."""

import os
from contextlib import contextmanager
from functools import cache, partial
from unittest import mock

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


def _lpips(bench, pair, net):
    model = cache(lambda: authors.authors_lpips(net).to(bench.device))
    peers = {"lpips": lambda x, y: model()(x, y, normalize=True).mean()}
    yield step(f"LPIPSLoss, {net}", losses.LPIPSLoss(net=net), pair, peers)
    yield Row(f"lpips, {net}", partial(torchsim.lpips, net=net), pair, peers)


def rows(bench):
    dists = cache(lambda: authors.authors_dists().to(bench.device))
    peers = {"DISTS-pytorch": lambda x, y: dists()(x, y, require_grad=x.requires_grad).mean()}
    with random_trunks(bench):
        for shape in (BATCH, FULL_HD):
            pair = bench.images(*shape, least=32)
            for net in ("alex", "vgg"):
                yield from _lpips(bench, pair, net)
            yield step("DISTSLoss", losses.DISTSLoss(), pair, peers)
            yield Row("dists", torchsim.dists, pair, peers)
            yield step("WassersteinDistortionLoss", losses.WassersteinDistortionLoss(), bench.images(*shape, least=64))
