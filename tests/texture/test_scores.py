import numpy as np
import pytest
import scipy.ndimage
import scipy.signal
import torch

import torchsim
from tests.helpers import all_close, close, flat, gradients, noisy_pair, photograph, ripple
from tests.reference import texture as reference
from torchsim import losses, texture
from torchsim.core import tiling
from torchsim.transforms import rfs_filters


def patch(name, side=32, start=0):
    return (photograph(name)[0, 0, start : start + side, :side].double() * 255).round()


@pytest.mark.parametrize("variant", "abc")
def test_lri_plus(variant, backend):
    x, y = patch("grass"), patch("gravel")
    expected = reference.lri_plus(x.numpy(), y.numpy(), variant)
    close(torchsim.lri_plus(x.byte(), y.byte(), variant=variant) / expected, 1, 2e-4)
    close(torchsim.lri_plus(x.byte(), y.byte(), variant=variant, log=True), np.log10(expected), 1e-4)


def test_the_logarithm_holds_where_the_product_does_not():
    far = torchsim.lri_plus(
        ripple(0.5, 0.5, 32) * torch.rand(32, 32).round(), flat(0, 32), variant="b", log=True, exponents=(1, 1, 3)
    )
    x = torch.rand(200, 200)
    y = x.clone()
    y[50, 50:60] += 0.5
    near = torchsim.lri_plus(x, y.clamp(0, 1), variant="b", log=True, exponents=(4, 4, 4))
    assert 45 < far < np.inf
    assert -np.inf < near < -45
    assert torchsim.lri_plus(x, x, log=True) == -np.inf


def test_ri_lri_plus():
    def deviations(image):
        unit = (image - image.mean()) / image.std()
        kinds = [
            [scipy.signal.fftconvolve(unit, kernel, "valid").std() for kernel in kind]
            for kind in rfs_filters().double().numpy()
        ]
        return np.sort(kinds).ravel()

    x, y = patch("grass", 60).numpy(), patch("brick", 60).numpy()
    agreement = reference.agreement(deviations(x), deviations(y), 0.001)
    expected = (
        reference.divergence(reference.ri_lri_histogram(x), reference.ri_lri_histogram(y)) ** 0.7
        * reference.divergence(reference.lbp_histogram(x), reference.lbp_histogram(y)) ** 0.4
        * (1 - agreement) ** 1.3
    )
    x, y = torch.tensor(x) / 255, torch.tensor(y) / 255
    close(texture.ri_scd(x, y) / agreement, 1, 1e-5)
    close(torchsim.ri_lri_plus(x, y), expected)
    close(torchsim.ri_lri_plus(0.1 + x.rot90() / 2, y), expected)
    close(texture.intensity_penalty(flat(0.2), flat(0.7)), [0.25])


@pytest.mark.parametrize("window", [None, 3])
def test_stsim(window):
    x, y = patch("grass"), patch("gravel")
    for between, metric in enumerate((torchsim.stsim, torchsim.stsim2)):
        close(metric(x.byte(), y.byte(), window_size=window), reference.stsim(x, y, between, window), 2e-5)
    inputs = [(image / 255).requires_grad_() for image in (x, y)]
    assert torch.autograd.gradcheck(lambda a, b: torchsim.stsim2(a, b, window_size=window), inputs, fast_mode=True)


def test_stsim_m():
    images = torch.stack([patch(name, 32, start) for name in ("grass", "brick") for start in (0, 50)])[:, None] / 255
    features, variances = texture.stsim_features(images), texture.stsim_variances(images)
    bands = reference.bands(images[0, 0], True)
    close(features[0, :56].view(14, 4)[:, :2], [[abs(band).mean(), band.var()] for band in bands])
    close(features[0, 56], np.corrcoef(abs(bands[1]).ravel(), abs(bands[2]).ravel())[0, 1], 1e-3)
    expected = ((features - features[0]) / features.std(0)).norm(dim=1)
    close(texture.stsim_m(images, images[:1], variances=variances), expected)
    close(losses.STSIMMLoss(variances=variances, guard=0)(images, images[:1]), expected.mean())


@pytest.mark.parametrize("orientation", ["pixel", "image"])
def test_lebc(orientation):
    def histogram(image):
        unit = (image - image.mean()) / image.std()
        kinds = [
            [scipy.signal.fftconvolve(np.pad(unit, 24, "reflect"), kernel, "valid") for kernel in kind]
            for kind in rfs_filters().double().numpy()
        ]
        responses = np.array(
            [np.abs(kind).max(0) if orientation == "pixel" else max(kind, key=np.var) for kind in kinds]
        )
        length = np.linalg.norm(responses, axis=0)
        planes = [unit, *(responses * np.log(1 + length / 0.03) / length)]
        codes = sum((plane >= plane.mean()) * 2**bit for bit, plane in enumerate(planes))[1:-1, 1:-1]
        return np.bincount((10 * codes + reference.lbp(image)).ravel(), minlength=1280) / codes.size

    x, y = patch("grass") / 255, patch("gravel") / 255
    p, q = histogram(x.numpy()), histogram(y.numpy())
    expected = ((p - q) ** 2 / np.maximum(p + q, 1e-30)).sum()
    close(texture.lebc_distance(x, y, orientation=orientation), expected)
    close(texture.lebc_distance(x, y, orientation=orientation, softness=1e-8), expected, 1e-3)


@pytest.mark.parametrize("turns", [1, 2, 3])
def test_lebc_ignores_quarter_turns(turns):
    brick = photograph("brick")[0, 0]
    patch, other = brick[:128, :128], brick[256:384, 256:384]
    assert texture.lebc_distance(patch.rot90(turns), patch) < 1e-3
    assert texture.lebc_distance(other, patch) > 0.05


@pytest.mark.parametrize("thresholds", [[], [torch.tensor([0.1, 0.2, 0.3])]], ids=["own", "learnt"])
def test_ri_lri_plus_trains_alike_an_image_at_a_time(thresholds, monkeypatch):
    def loss(x, y, threshold=None):
        return losses.RILRIPlusLoss(reduction="none")(x, y, threshold=threshold)

    inputs = [*noisy_pair(3, 1, 52, 55), *thresholds]
    together = gradients(loss, *inputs)
    monkeypatch.setitem(tiling.TILE_VALUES, "cpu", 1 << 15)
    all_close(gradients(loss, *inputs), together, 2e-5)
