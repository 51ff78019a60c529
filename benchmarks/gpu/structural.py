"""The rows of the SSIM family and of PSNR."""

from functools import cache

import torch
from torch.nn.functional import l1_loss, mse_loss

import torchsim
from benchmarks.gpu.rows import Peer, Row, step
from torchsim import losses

fused, litegs, analytics, msssim = map(Peer, ["fused_ssim", "litegs_ssim", "frame_analytics", "pytorch_msssim"])

BATCH, FULL_HD, LARGE = (8, 3, 256, 256), (1, 3, 1080, 1920), (8, 3, 1080, 1920)
SIZES = (16, 3, 64, 64), BATCH, FULL_HD, (1, 3, 2160, 3840), LARGE
ODD = (3, 3, 255, 257), (1, 3, 840, 1297)
FIVE_SCALES = 162  # A side that MS-SSIM takes.

MSE = {"torch's MSE": mse_loss}
SSIM = {
    "fused-ssim": lambda x, y: 1 - fused.fused_ssim(x, y),
    "frame-analytics": lambda x, y: 1 - analytics.ssim(x, y, data_range=1.0),
    "pytorch-msssim": lambda x, y: 1 - msssim.ssim(x, y, data_range=1.0),
}
WITH_L1 = {
    "LiteGS": lambda x, y: litegs.fused_l1_ssim_loss(x, y),
    "L1 + fused-ssim": lambda x, y: 0.8 * l1_loss(x, y) + 0.2 * (1 - fused.fused_ssim(x, y)),
}
SSIM_SCORE = {
    "fused-ssim": lambda x, y: fused.fused_ssim(x, y, train=False),
    "frame-analytics": lambda x, y: analytics.ssim(x, y, data_range=1.0),
    "pytorch-msssim": lambda x, y: msssim.ssim(x, y, data_range=1.0),
}
MS_SSIM = {
    "frame-analytics": lambda x, y: 1 - analytics.ms_ssim(x, y, data_range=1.0),
    "pytorch-msssim": lambda x, y: 1 - msssim.ms_ssim(x, y, data_range=1.0),
}


def family(bench):
    for shape in (*SIZES, *ODD):
        pair = bench.images(*shape)
        yield step("SSIMLoss", losses.SSIMLoss(), pair, SSIM, MSE)
        yield step("SSIMLoss, zeros", losses.SSIMLoss(preset="3dgs"), pair, SSIM, MSE)
        yield step("L1SSIMLoss", losses.L1SSIMLoss(), pair, WITH_L1, MSE)
        yield step("L1SSIMLoss, zeros", losses.L1SSIMLoss(preset="3dgs"), pair, WITH_L1, MSE)
        yield Row("ssim", torchsim.ssim, pair, SSIM_SCORE)


def _masked(pair):
    """A loss under a mask that is made once, outside the timing."""
    loss, mask = losses.SSIMLoss(), cache(lambda: pair()[1][:, :1] > 0.2)
    return lambda x, y: loss(x, y, mask=mask())


def forms(bench):
    plain = {"plain SSIMLoss": losses.SSIMLoss()}
    for shape in (BATCH, FULL_HD):
        pair = bench.images(*shape)
        yield step("MSSSIMLoss", losses.MSSSIMLoss(), bench.images(*shape, least=FIVE_SCALES), MS_SSIM)
        yield step("PSNRLoss", losses.PSNRLoss(), pair, yardsticks=MSE)
        yield step("SSIMLoss, reflect", losses.SSIMLoss(border="reflect"), pair, yardsticks=plain)
        yield step("SSIMLoss, mask", _masked(pair), pair, yardsticks=plain)
        yield step("ssim_map", lambda x, y: torchsim.ssim_map(x, y).mean(), pair, yardsticks=plain)
        for dtype in (torch.float16, torch.bfloat16):
            yield step("SSIMLoss", losses.SSIMLoss(), bench.images(*shape, dtype=dtype), yardsticks=MSE)
    for shape in (BATCH, FULL_HD, ODD[1]):
        pair = bench.images(*shape, channels_last=True)
        yield step("SSIMLoss", losses.SSIMLoss(), pair, SSIM, MSE)
        yield step("L1SSIMLoss, zeros", losses.L1SSIMLoss(preset="3dgs"), pair, WITH_L1, MSE)
    for name in ("ssim", "psnr", "ms_ssim"):
        peers = {"frame-analytics": lambda x, y, name=name: getattr(analytics, name)(x, y)}
        for shape in (LARGE, ODD[0]):
            yield Row(name, getattr(torchsim, name), bench.images(*shape, dtype=torch.uint8, least=FIVE_SCALES), peers)
    volume = bench.images(2, 1, 128, 128, 128, least=16)
    peers = {"fused-ssim": lambda x, y: 1 - fused.fused_ssim3d(x, y)}
    yield step("SSIMLoss, zeros", losses.SSIMLoss(border="zeros"), volume, peers, MSE)
