"""The Triton kernels, on a GPU if there is one and otherwise in Triton's interpreter."""

import json
import math
import os
import threading
import warnings
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
from torch.utils.checkpoint import checkpoint

import torchsim
from tests import helpers
from tests.helpers import all_close, close, flat, gradients, noisy_pair, photograph, ripple, run_python
from tests.reference import structural as reference
from torchsim import affine, denoise, losses, texture
from torchsim.core import constants
from torchsim.denoise.groups import Grouping, find_groups, regress
from torchsim.evaluate.diagnostics import doctor
from torchsim.kernels import devices
from torchsim.kernels.bands.ops import Region, Windowing
from torchsim.kernels.operation import OPERATIONS, Operation
from torchsim.kernels.ssim.ops import ssim_mean
from torchsim.kernels.texture.slabs import Slabs
from torchsim.structural import dispatch
from torchsim.texture.artefacts import roughness
from torchsim.texture.patterns import pattern_shares
from torchsim.texture.whole_bands import whole_bands

pytestmark = pytest.mark.skipif(not devices.has_triton(), reason="the kernels need Triton 3.5 or later")
DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
ON_TRITON = {name: operation for name, operation in OPERATIONS.items() if operation.cuda}


@pytest.fixture(autouse=True)
def _triton(monkeypatch, triton_kernels):
    for operation in ON_TRITON.values():
        monkeypatch.setattr(operation.cuda, "passed", set())
        monkeypatch.setattr(operation.cuda, "failed", {})
    if DEVICE == "cpu":  # Lower tiles, so that small images have several.
        monkeypatch.setattr("torchsim.kernels.ssim.cuda.plans._STRIP_ROWS", (3, 4))
        monkeypatch.setattr("torchsim.kernels.nl_means.cuda.sums._LEAST_SIDE", 8)
        patch_the_language_once_a_launch(monkeypatch)
    forget_plans()


def forget_plans():
    from torchsim.kernels.ssim.cuda import plans

    plans._plan.cache_clear()
    plans._plan_scales.cache_clear()
    dispatch._plans.clear()


def patch_the_language_once_a_launch(monkeypatch):
    """The interpreter does it again for every call of a helper, which takes most of its time."""
    interpreter = pytest.importorskip("triton.runtime.interpreter")
    launch, patch, patched = interpreter.GridExecutor.__call__, interpreter._patch_lang, set()

    def launch_afresh(*args, **options):
        patched.clear()
        return launch(*args, **options)

    def patch_once(function):
        if function.__module__ not in patched:
            patched.add(function.__module__)
            return patch(function)

    monkeypatch.setattr(interpreter.GridExecutor, "__call__", launch_afresh)
    monkeypatch.setattr(interpreter, "_patch_lang", patch_once)


def strided(image):
    return helpers.strided(image.to(DEVICE))


def on_both(function, *names):
    """The results of kernel and definition. The first-use check is left out, as the interpreter is slow."""
    with mock.patch.object(Operation, "check"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*does not serve cuda tensors")  # Some steps have no Triton kernel.
        return helpers.on_both(function, *names)


@pytest.mark.parametrize(
    ("function", "shape"),
    [
        (partial(torchsim.ssim, window_size=(2, 3)), (1, 1, 6, 70)),
        (torchsim.ssim, (1, 1, 11, 13)),
        (partial(torchsim.ssim_map, window_size=(3, 4), data_range=(-1, 2)), (2, 2, 3, 9)),
        (partial(torchsim.ssim, window_size=(1, 2), data_range=torch.tensor([0.5, 3])), (2, 2, 1, 9)),
        (partial(torchsim.ssim, window_size=(3, 2, 3)), (1, 1, 4, 2, 6)),
        (partial(torchsim.ssim_map, window_size=2, border="zeros", mask=torch.rand(2, 2, 5) > 0.3), (1, 1, 2, 2, 5)),
        (partial(torchsim.ssim, window_size=(1, 2, 3), border="reflect"), (1, 1, 2, 2, 5)),
        (partial(torchsim.ssim, window_size=3, mask=torch.rand(4, 9) * (torch.arange(9) > 3)), (1, 1, 4, 9)),
        (lambda x, y: torch.stack(torchsim.ssim_terms(x, y, window_size=(2, 3))), (1, 1, 3, 7)),
        (partial(torchsim.psnr, data_range=2), (2, 2, 19, 131)),
        *[
            (partial(torchsim.ssim, window_size=(2, 7), border=border, data_range=(-1, 2)), (1, 1, 2, 2))
            for border in ("reflect", "symmetric", "replicate", "circular", "zeros")
        ],
        *[
            (partial(torchsim.ms_ssim, window_size=2, scales=2, preset=preset, border="valid"), (1, 1, 5, 9))
            for preset in (None, "torchmetrics", "pytorch-msssim")
        ],
        *[
            (partial(torchsim.ssim_distance, window_size=2, p=p, weights=(4, 1)), (1, 1, 3, 9))
            for p in (1, 2, math.inf)
        ],
    ],
)
def test_ssim(function, shape):
    x, y = map(strided, noisy_pair(*shape))
    options = getattr(function, "keywords", {})
    function = partial(
        function, **{name: value.to(DEVICE) for name, value in options.items() if torch.is_tensor(value)}
    )
    all_close(*on_both(lambda: gradients(function, x, y)), 1e-4)


@pytest.mark.parametrize(
    ("options", "shape"),
    [
        ({"window_size": (2, 3)}, (1, 1, 7, 63)),
        ({"window_size": (3, 4), "border": "zeros", "data_range": (-1, 2)}, (2, 1, 3, 9)),
        ({"window_size": (2, 2, 3)}, (1, 1, 3, 2, 6)),
        ({"window_size": (3, 1, 2), "border": "reflect"}, (1, 1, 2, 2, 5)),
    ],
)
def test_l1_and_ssim(options, shape):
    (x, y), loss = map(strided, noisy_pair(*shape)), torchsim.losses.L1SSIMLoss(weight=0.3, **options)
    all_close(*on_both(lambda: [loss(x, y), *gradients(loss, x, y)], "ssim_mean"), 1e-4)


def test_ssim_for_one_input_other_types_and_far_from_zero():
    (x, y), call = map(strided, noisy_pair(1, 1, 2, 9)), partial(torchsim.ssim, window_size=2)
    all_close(*on_both(lambda: gradients(partial(call, x), y)), 1e-4)
    all_close(*on_both(lambda: gradients(partial(call, target=y.bfloat16()), x.half())), 2e-3)
    close(*on_both(lambda: call((255 * x).byte(), (255 * y).byte())), 1e-5)
    with helpers.fused("ssim_mean"):
        close(torchsim.ssim(ripple(1000, 1 / 32).to(DEVICE), flat(1000).to(DEVICE), data_range=1), [0.4796], 5e-5)


@pytest.mark.parametrize(
    ("fit", "criterion", "aggregate"),
    [
        ("identity", "rmse", "patch"),
        ("identity", "ssim", "pixel"),
        ("shift", "ssim", "pixel"),
        ("affine", "rmse", "pixel"),
        ("affine", "ssim", "pixel"),
    ],
)
def test_nl_means(fit, criterion, aggregate):
    def call(image, guide, h, sigma):
        options = {"fit": fit, "criterion": criterion, "aggregate": aggregate}
        return torchsim.nl_means(image, guide=guide, h=h, sigma=sigma, patch=3, search=3, **options)

    # Four tiles, two groups of channels, or two images. An image of one row has just two offsets.
    batch, height, width = (1, 7, 8) if aggregate == "patch" else (2, 1, 5) if fit == "affine" else (1, 2, 3)
    shapes = [(batch, channels, height, width) for channels in ((5, 2) if fit == "shift" else (2, 1)) + (1, 1)]
    image, guide, h, sigma = (strided(torch.rand(shape)) for shape in shapes)
    all_close(*on_both(lambda: gradients(call, image, guide, 0.3 + h, sigma / 4)), 2e-4)


@pytest.mark.parametrize(("shape", "patch"), [((1, 1, 26, 27), 5), ((2, 3, 2, 30), 3), ((1, 4, 4, 5), 7)])
def test_plain_nl_means(shape, patch):
    image, h = strided(torch.rand(shape)), strided(0.2 + torch.rand(shape[0], 1, *shape[2:]) / 9)
    call = partial(torchsim.nl_means, image, h=h, sigma=0.2, patch=patch, search=3)
    close(*on_both(call, "plain_nl_means"), 1e-6)


def test_plain_nl_means_returns_a_constant_exactly():
    image = torch.full((1, 1, 5, 6), 0.37, device=DEVICE)
    with helpers.running("plain_nl_means"):
        assert torch.equal(torchsim.nl_means(image, h=0.1, sigma=0.1, search=3), image)


@pytest.mark.parametrize(
    "feature",
    [
        texture.lri_histogram,
        partial(texture.lri_histogram, kind="d", radius=3),
        texture.ri_lri_histogram,
        texture.lbp_histogram,
    ],
)
def test_histograms(feature):
    image = strided(torch.randint(6, (2, 1, 41, 43)) / 255)
    assert torch.equal(*on_both(lambda: feature(image)))


@pytest.mark.parametrize(
    ("feature", "shape"),
    [
        (partial(texture.lri_histogram, radius=2, softness=0.1), (1, 1, 6, 9)),
        (partial(texture.lri_histogram, kind="d", radius=3, softness=0.1), (1, 1, 8, 9)),
        (partial(texture.ri_lri_histogram, radius=1, softness=0.1), (2, 1, 4, 9)),
        (partial(texture.lbp_histogram, points=5, radius=1.5, interpolate=True, softness=0.1), (1, 1, 6, 9)),
        (lambda image: roughness(image[:, 0]), (1, 1, 12, 13)),
        (
            lambda image: torch.cat([part.flatten() for part in whole_bands(image[:, 0], 2, 2, between=True)]),
            (1, 1, 11, 13),
        ),
    ],
    ids=["LRI-A", "LRI-D", "RI-LRI", "LBP", "roughness", "STSIM"],
)
def test_smooth_features(feature, shape):
    image = strided(torch.rand(shape))
    all_close(*on_both(lambda: gradients(feature, image)), 1e-4)


@pytest.mark.parametrize(
    ("fit", "criterion"), [("identity", "rmse"), ("identity", "ssim"), ("affine", "rmse"), ("affine", "ssim")]
)
def test_all_pairs(fit, criterion):
    options = {"fit": fit, "criterion": criterion, "max_alpha": 1.1}
    # More than one square each way, two images, or more than one stretch of values.
    batch, count, values = (1, 35, 5) if criterion == "rmse" else (2, 4, 5) if fit == "affine" else (1, 4, 35)
    x, y = strided(torch.rand(batch, count, values)), strided(torch.rand(batch, 37, values))
    all_close(
        *on_both(lambda: gradients(lambda a, b: torch.stack(affine.fit_statistics(a, b, **options)[:2]), x, y)), 1e-4
    )
    all_close(*on_both(lambda: affine.fit_statistics(y, of="beta", limits=(-1.01, 2), **options)[:4]), 1e-4)
    all_close(*on_both(lambda: affine.best_matches(y, k=3, **options)[1:]), 1e-4)
    all_close(*on_both(lambda: [affine.weighted_average(x, y, h=0.2, sigma=0.1, **options)]), 1e-5)
    image, other = map(strided, noisy_pair(1, 3, 6, 9))
    all_close(
        *on_both(lambda: gradients(partial(affine.self_similarity_distance, block=3, **options), image, other)), 1e-4
    )
    all_close(*on_both(lambda: [denoise.block_nl_means(image, block=3, h=0.3, sigma=0.1, **options)]), 1e-5)


def test_all_pairs_are_within_1e_6_of_float64():
    image = photograph()[:1, :1, : 512 if DEVICE == "cuda" else 64, :80].float()

    def results(image):
        return [affine.self_similarity_map(image, reduce="best"), *affine.self_similarity(image)[:2]]

    with helpers.running("pair_best", "pair_statistics"):
        found = results(image.to(DEVICE))
    with torchsim.backend("torch"):
        all_close([part.cpu() for part in found], results(image.double()), 1e-6)


@pytest.mark.parametrize("programs", [1, 512])
def test_all_pairs_do_not_depend_on_how_programs_share_the_columns(programs, monkeypatch):
    monkeypatch.setattr("torchsim.kernels.pairs.cuda.products._LEAST_PROGRAMS", programs)
    x, y = torch.rand(1, 3, 5, device=DEVICE), torch.rand(1, 70, 5, device=DEVICE)

    def results():
        return [affine.best_matches(x, y).domain, affine.weighted_average(x, y, h=0.05)]

    all_close(*on_both(results, "pair_best", "pair_average"), 1e-5)


@pytest.mark.parametrize("name", ["hausdorff", "surface_distance", "surface_dice"])
def test_the_surface_scores_take_the_distance_kernel(name):
    x, y = torch.zeros(2, 1, 1, 3, 4, 19, dtype=torch.int64, device=DEVICE)
    x[..., :2, :3], y[..., 1:, 15:] = 1, 1
    score = partial(getattr(torchsim.bilevel, name), x, y, classes=3, spacing=(2, 1, 0.7))
    close(*on_both(score, "lower_envelope"), 1e-5)


def test_an_axis_too_long_for_the_distance_kernel_takes_the_definition(monkeypatch):
    monkeypatch.setattr("torchsim.kernels.distances.ops._LONGEST", 4)
    with pytest.warns(UserWarning, match="an axis of over 4 pixels"), torchsim.backend("fused"):
        close(torchsim.bilevel.distance_transform(torch.arange(5, device=DEVICE)[None]), [[0, 1, 2, 3, 4]])


def test_sound_kernels_pass_their_check():
    image = torch.rand(1, 1, 9, 9, device=DEVICE)
    gradients(partial(torchsim.nl_means, h=0.3, sigma=0.1, patch=1, search=1, aggregate="pixel"), image)
    torchsim.nl_means(image, h=0.3, sigma=0.1, patch=1, search=1)
    torchsim.lri_plus(image, image, radius=1), texture.ri_lri_histogram(image, radius=1)
    gradients(lambda x: texture.lri_histogram(x, radius=1, softness=0.1), image)
    gradients(lambda x: texture.lbp_histogram(x, points=2, softness=0.1).sum() + roughness(x[0]), image)
    gradients(lambda x: whole_bands(x[0], 1, 1, between=False).variance, image)
    gradients(lambda x: affine.fit_statistics(x).mean, image)
    affine.best_matches(image), affine.weighted_average(image, h=0.1)
    find_groups(image, Grouping(patch=2, stride=2, search=3, members=2))
    gradients(torchsim.psnr, image, image), torchsim.ssim(image, image, window_size=2)
    torchsim.ssim_map(image, image, window_size=2)
    gradients(partial(torchsim.ms_ssim, scales=2, window_size=2), image, image)
    gradients(partial(torchsim.cw_ssim, scales=1, orientations=2, window_size=2), image, image)
    gradients(lambda x: OPERATIONS["projected_slabs"](x, x[..., :3, :3].detach(), Slabs((0.0, 0.4, 1.0))), image)
    gradients(partial(torchsim.bilevel.gradient_histogram, softness=0.2), image, image)
    pattern_shares(image[0], image[0])
    torchsim.bilevel.distance_transform(image > 0.5)
    gradients(partial(torchsim.losses.DiceLoss(activation="sigmoid"), target=image > 0.5), image)
    bands, region = torch.rand(1, 2, 5, 5, 2, device=DEVICE), Region(margin=1, rows=3, columns=3)
    gradients(lambda x: OPERATIONS["part_moments"](x, region).sum() + OPERATIONS["part_peaks"](x, region).sum(), bands)
    grouping = Grouping(patch=5, stride=4, search=3, members=3)
    gradients(lambda x: regress(x, x, x, find_groups(x, grouping), grouping, damping=1.0), image)
    gradients(lambda x: doctor._network(x, x.detach() / 2), image.expand(-1, 3, -1, -1))
    gradients(partial(torchsim.perceptual.wasserstein_distortion, net=lambda x: x, sigma=2), image, image)
    slow = ["soft_lebc", "soft_lebc_backward"]  # In the interpreter. `test_ptx.py` runs them.
    assert [name for name, operation in ON_TRITON.items() if not operation.cuda.passed or operation.cuda.failed] == slow


def wrong(kernel, *args):
    result = kernel(*args)
    return 1.1 * result if torch.is_tensor(result) else [1.1 * part for part in result]


def wrong_gradient(kernel, *args):
    *rest, last = kernel(*args)
    return [*rest, 1.1 * last]


def broken(kernel, *args):
    raise RuntimeError("no compiler")


@pytest.mark.parametrize("fault", [wrong, wrong_gradient, broken])
def test_a_faulty_kernel_warns_once_and_the_definition_takes_over(fault, monkeypatch):
    monkeypatch.setattr(ssim_mean.cuda, "run", partial(fault, ssim_mean.cuda.run))
    (x, y), call = map(strided, noisy_pair(1, 1, 2, 9)), partial(torchsim.ssim, window_size=2)
    with torchsim.backend("torch"):
        expected = gradients(call, x, y)
    with warnings.catch_warnings(record=True, action="always") as caught:
        for _ in range(2):
            all_close(gradients(call, x, y), expected, 1e-5)
    assert ["SSIM kernel failed" in str(warning.message) for warning in caught] == [True]
    with pytest.raises(RuntimeError, match="has failed"), torchsim.backend("fused"):
        call(x, y)


def test_the_check_notices_a_kernel_without_the_luminance_term(monkeypatch):
    def structure_alone(*args, run=ssim_mean.cuda.run):
        return run(*args[:-1], args[-1]._replace(form="structure"))

    monkeypatch.setattr(ssim_mean.cuda, "run", structure_alone)
    with pytest.warns(UserWarning, match="disagrees"):
        torchsim.ssim(*map(strided, noisy_pair(1, 1, 11, 11)))


@pytest.mark.parametrize("reentrant", [False, True])
def test_the_check_works_inside_a_checkpoint(reentrant):
    (x, y), loss = map(strided, noisy_pair(1, 1, 2, 9)), torchsim.losses.SSIMLoss(window_size=2)
    with helpers.running("ssim_mean"):
        checkpoint(loss, x.requires_grad_(), y, use_reentrant=reentrant).backward()
    with torchsim.backend("torch"):
        all_close([x.grad], gradients(loss, x, y)[1:2], 1e-4)


def test_the_check_works_inside_autocast():
    image = torch.rand(1, 1, 9, 9, device=DEVICE)
    with (
        torch.autocast(DEVICE, dtype=torch.bfloat16),
        helpers.running("band_sums_backward", "pair_deviations_backward"),
    ):
        gradients(lambda x: whole_bands(x[0], 1, 2, between=True).between, image)
        gradients(lambda x: affine.fit_statistics(x).mean, image)


@pytest.mark.parametrize("values", [1, 2])
def test_numpy_numbers_and_tiny_blocks_keep_the_all_pairs_kernels(values):
    blocks = torch.rand(5, values, device=DEVICE)
    with helpers.running("pair_best", "pair_statistics", "pair_average", "lri_counts"):
        affine.best_matches(blocks, k=np.int64(1), max_alpha=np.float32(2))
        affine.fit_statistics(blocks, bins=np.int32(5), limits=(np.float32(0), np.float64(1)))
        affine.weighted_average(blocks, h=np.float32(0.1))
        texture.lri_histogram(torch.rand(5, 5, device=DEVICE), radius=np.int64(1))


def test_one_variants_failure_costs_only_that_variant(monkeypatch):
    kernel, image = OPERATIONS["lri_counts"].cuda, torch.rand(5, 5, device=DEVICE)
    monkeypatch.setattr(kernel, "run", lambda *args, run=kernel.run: run(*args) + (args[-1] == "d"))
    with pytest.warns(UserWarning, match="LRI kernel failed"):
        texture.lri_histogram(image, radius=1, kind="d")
    with helpers.running("lri_counts"):
        texture.lri_histogram(image, radius=1)


@pytest.mark.parametrize(("function", "name"), [(torchsim.ssim, "ssim_mean"), (torchsim.ssim_map, "ssim_maps")])
def test_windows_with_almost_no_weight_stay_finite(function, name):
    mask = torch.tensor([0, 1e-44, 1e-44, 1e-39, 1e-39, 1, 1], device=DEVICE).expand(2, 7)
    step = partial(gradients, partial(function, window_size=2, mask=mask), *map(strided, noisy_pair(1, 1, 2, 7)))
    assert all(part.isfinite().all() for results in on_both(step, name) for part in results)


@pytest.mark.parametrize("options", [{"border": "reflect"}, {"border": "zeros", "mask": torch.arange(9) > 2}])
def test_borders_and_masks_pass_the_check_and_the_definition_can_stand_in(options, monkeypatch):
    if "mask" in options:
        options = options | {"mask": options["mask"].expand(2, 9).to(DEVICE)}
    step = partial(gradients, partial(torchsim.ssim, window_size=2, **options), *map(strided, noisy_pair(1, 1, 2, 9)))
    with helpers.running("ssim_mean"):
        expected = step()
    monkeypatch.setattr(ssim_mean.cuda, "passed", set())
    monkeypatch.setattr(ssim_mean.cuda, "is_ready", lambda *_: False)
    all_close(step(), expected, 1e-4)


def test_equal_images_have_a_complex_wavelet_index_of_exactly_1():
    image = torch.rand(1, 1, 9, 11, device=DEVICE)
    assert on_both(lambda: torchsim.cw_ssim(image, image, scales=1, orientations=2), "window_deficits")[0] == 1


@pytest.mark.parametrize(("side", "by_energy"), [(2, False), (3, True), (12, False)])
def test_complex_wavelet_windows_stay_within_their_band(side, by_energy):
    """The bands share a warp, and the middle one is NaN. The pairs of floats start at an odd place."""
    x, y = [torch.randn(1 + 3 * 18 * 15 * 2, device=DEVICE)[1:].view(1, 3, 18, 15, 2) for _ in range(2)]
    x[:, 1] = math.nan
    down, across = [torch.rand(length - side + 1, device=DEVICE) for length in (18, 15)]
    windows = Windowing(side, constant=1e-3, phase=0.2, by_energy=by_energy)

    def outer_bands():
        leaf = x.detach().requires_grad_()
        deficits = OPERATIONS["window_deficits"](leaf, y, down, across, windows)[:, ::2]
        return [deficits.detach(), torch.autograd.grad(deficits.sum(), leaf)[0][:, ::2]]

    all_close(*on_both(outer_bands, "window_deficits", "window_deficits_backward"), 1e-5)


def test_a_deterministic_regression_takes_the_definition():
    image, grouping = torch.rand(1, 1, 5, 5, device=DEVICE), Grouping(patch=3, stride=2, search=3, members=2)
    corners = find_groups(image, grouping)
    torch.use_deterministic_algorithms(True)
    try:
        with pytest.warns(UserWarning, match="does not serve deterministic"), torchsim.backend("fused"):
            regress(image, image, image, corners, grouping, damping=1.0)
    finally:
        torch.use_deterministic_algorithms(False)


def test_a_long_compile_is_announced_while_it_runs(monkeypatch):
    from torchsim.kernels.toolkit import launch

    said = threading.Event()
    monkeypatch.setattr(launch._log, "warning", lambda *_: said.set())
    with launch._announced("quick"):
        pass
    assert not said.is_set()
    monkeypatch.setattr(launch, "_PATIENCE", 0)
    with launch._announced("slow"):
        assert said.wait(30)


def test_without_triton_the_definition_runs_silently(monkeypatch):
    monkeypatch.setattr(devices, "_TRITON_FOUND", False)
    monkeypatch.setattr(ssim_mean.cuda, "run", None)
    close(torchsim.ssim(flat(0.25).to(DEVICE), flat(0.5).to(DEVICE)), [0.800064])


def counted(code):
    root = Path(__file__).parents[2]
    return run_python(
        f"from benchmarks.gpu_counts import *\n{code}",
        timeout=900,
        env=os.environ | {"TRITON_INTERPRET": "0"},
        cwd=root,
    )


def test_the_search_for_patches():
    grouping = Grouping(patch=3, stride=3, search=7, members=9)
    guide = torch.randint(3, (2, 2, 8, 10)).float()  # With many ties.
    guide[1, 0, 4, 4] = torch.nan
    with torchsim.backend("torch"):
        expected = find_groups(guide, grouping)
    with helpers.fused("nearest_patches"):
        assert torch.equal(find_groups(strided(guide), grouping).sort().values.cpu(), expected)


@pytest.mark.slow
@pytest.mark.parametrize("target", [75, 80, 89, 90, 120])
def test_no_default_variant_spills(target):
    printed = counted(f"""
from benchmarks.gpu_kernels import default_launches
launches = default_launches({target})
if {target} != 80:  # To save time. The kernels of formulas take few registers.
    launches = [(name, each) for name, each in launches if "table" not in each.kernel.parameters]
print(len(launches) > 50, *[name for name, each in launches if build(each, {target}, reads_code=False).spilled])
""")
    assert printed in ("True", "True SSIMLoss, volumes" if target == 120 else "True")


@pytest.mark.slow
def test_the_counts_of_a_step():
    printed = counted("print(*ssim_counts(SSIMLoss(), SHAPE), *ssim_counts(losses.L1SSIMLoss(), SHAPE))")
    moved, _, instructions, launches, moved_with_l1, _, _, launches_with_l1 = map(float, printed.split())
    assert 300 < instructions <= 540
    assert 20 <= moved <= moved_with_l1 <= 21  # It counts a pass of backward, which a factor of 1 skips.
    assert launches_with_l1 == launches == 3


@pytest.mark.slow
def test_a_small_image_fills_a_gpu_with_block_nl_means():
    code = "print(counted(DENOISERS['block_nl_means'], image(1, 3, 256, 256, grad=False))[0].launches[-1].programs)"
    assert int(counted(code)) >= 132


@pytest.mark.slow
def test_a_small_batch_fills_a_gpu_and_ms_ssim_takes_few_launches():
    printed = counted("""
x = image(*SHAPE, grad=False)
print(counted(SSIMLoss(), image(*SMALL), image(*SMALL, grad=False))[0].launches[0].programs)
print(totals(losses.MSSSIMLoss(), image(*SHAPE), x)[0])
""")
    programs, launches = map(int, printed.split())
    assert programs >= 400
    assert launches <= 13


@pytest.mark.slow
def test_the_counts_of_every_loss_and_of_the_denoiser():
    printed = counted("""
import json
found = {name: totals(loss, image(*BATCH), target_for(loss)) for name, loss in every_loss().items()}
denoised = [totals(denoise.nl_regression, image(*BATCH, grad=grad)) for grad in (False, True)]
print(json.dumps([found, *denoised, totals(lambda x: torchsim.self_similarity(x).mean, image(1, *SHAPE[1:]))]))
""")
    losses, forward, trained, self_similarity = json.loads(printed)
    most_moved = {"LEBCLoss": 3500, "LRILoss": 600, "LBPLoss": 600, "FLIPLoss": 3000}
    most_launches = {"FLIPLoss": 350, "VIFLoss": 520}  # These two have no kernel of their own.
    for name, (launches, moved, saved) in losses.items():
        assert 0 < launches <= most_launches.get(name, 250), name
        assert (moved <= most_moved.get(name, 2500), saved <= 130) == (True, True), name
    assert forward[1] <= 3000
    assert trained[2] <= 500
    assert 0 < self_similarity[1] <= 5000


def test_the_strips_change_an_images_result_only_by_rounding(monkeypatch):
    (x, y), call = map(strided, noisy_pair(1, 1, 8, 9)), partial(torchsim.ssim, window_size=2)
    in_strips = on_both(lambda: gradients(call, x, y))[0]
    monkeypatch.setattr("torchsim.kernels.ssim.cuda.plans._STRIP_ROWS", (50, 50))
    forget_plans()
    score, *slopes = on_both(lambda: gradients(call, x, y))[0]
    close(score, in_strips[0], 1.2e-7)
    assert all(map(torch.equal, slopes, in_strips[1:]))


@pytest.mark.parametrize("masked", [False, True])
def test_float32_is_exact_in_the_triton_kernel(masked):
    y = photograph()[..., 100:113, 200:240]
    x = (y + 0.05 * torch.randn(y.shape)).where(torch.arange(40) < 20, y)
    mask = torch.rand(13, 40) > 0.2 if masked else None
    call = partial(torchsim.ssim_map, mask=mask if mask is None else mask.to(DEVICE))
    index = on_both(lambda: call(x.to(DEVICE), y.to(DEVICE)))[0]
    close(index.mean(), reference.ssim_map(x, y, mask=mask).mean(), 1e-6)
    assert (index[..., 20:] == 1).all()


@pytest.mark.slow
def test_the_check_on_first_use_runs_the_machine_code_that_it_vouches_for():
    code = """
import torch, torchsim
from benchmarks import gpu_counts
from torchsim import affine, texture
from torchsim.texture.artefacts import roughness
from torchsim.evaluate.diagnostics import doctor
from torchsim.kernels import devices
from torchsim.kernels import operation

def binaries(kernel, args):
    launches = []
    with gpu_counts.mock.patch.object(gpu_counts.Launch, "start", lambda launch, _: launches.append(launch)):
        kernel.run(*args)
    return {(launch.kernel, launch.variant) for launch in launches}

def compare(own, *args):
    real, checked = binaries(own.cuda, args), binaries(own.cuda, own.cuda.sample(*args))
    print(own.name, real == checked and (bool(real) or own.name.startswith("convolution")))  # That one is cuDNN's.
    return False  # The definition answers.

devices.TRITON_DEVICES = {"cpu"}
for own in operation.OPERATIONS.values():
    if own.cpu:
        own.cpu.is_ready = lambda *_: False
    if own.cuda:
        own.cuda.is_ready = lambda key, *args, own=own: compare(own, *args)
for x in torch.rand(1, 1, 16, 32), torch.rand(2, 3, 17, 19)[..., 1:], torch.rand(2, 17, 19, 3).movedim(3, 1):
    x.requires_grad_()
    (torchsim.ssim(x, x / 2) + torchsim.nl_means(x, h=0.1, sigma=0.1, search=3).mean()).sum().backward()
    torchsim.psnr(x, x / 2).sum().backward(), torchsim.nl_means(x.detach(), h=0.1, sigma=0.1, search=3)
    torchsim.lri_plus(x, x), torchsim.ms_ssim(x, x, scales=2, window_size=3, border="zeros")
    torchsim.ssim_map(x[None], x[None], mask=x[None] > 0.5, border="reflect", window_size=(3, 3, 3)).sum().backward()
    torchsim.losses.L1SSIMLoss()(x, x).backward(), torchsim.losses.SSIMLoss(constants=(0, 0))(x, x).backward()
    (torchsim.losses.LRIPlusLoss()(x, x) + roughness(x[0]).sum() + torchsim.stsim2(x, x)).sum().backward()
    affine.self_similarity_distance(x, x).sum().backward()
    texture.ri_lri_histogram(x), affine.self_similarity(x.detach())
    affine.best_matches(x, k=2), affine.weighted_average(x, h=1)
    torchsim.nl_regression(x, sigma=1, effort='low').sum().backward()
    for loss in torchsim.losses.RISCDLoss(), torchsim.losses.LEBCLoss(), torchsim.losses.APEGHLoss():
        loss(x.repeat(1, 1, 2, 2), x.repeat(1, 1, 2, 2)).backward()
    (torchsim.cw_ssim(x, x, scales=1) + texture.sliced_wasserstein(x, x, scales=1)).sum().backward()
    texture.texture_distance(x.repeat(1, 1, 2, 2), x.repeat(1, 1, 2, 2))
    torchsim.bilevel.distance_transform(x > 0.5, spacing=(1, 0.7))
    torchsim.losses.DiceLoss(activation="sigmoid", cross_entropy=1)(x, x.argmax(1)).backward()
    rgb = x.expand(-1, 3, -1, -1)
    doctor._network(rgb, rgb / 2).sum().backward()
    torchsim.perceptual.wasserstein_distortion(x, x / 2, net=lambda x: x).sum().backward()
"""
    printed = run_python(code, env=os.environ | {"TRITON_INTERPRET": "0"}, cwd=Path(__file__).parents[2])
    assert set(printed.splitlines()) == {f"{name} True" for name in ON_TRITON}


def test_an_op_keeps_no_memory_even_when_it_checks_itself():
    constants._small.cache_clear()
    gradients(partial(torchsim.ssim, window_size=2), *map(strided, noisy_pair(1, 1, 2, 9)))
    assert ssim_mean.cuda.passed
    assert constants._small.cache_info().currsize == 0


def loss_step(loss, x, y, factor=1.0, **options):
    x = x.detach().requires_grad_()
    value = loss(x, y, **options)
    return value.detach(), *torch.autograd.grad(factor * value, x)


def without_choices():
    """A block in which no call may come to an operation's choice of a kernel."""
    return mock.patch.object(Operation, "_run", side_effect=AssertionError("the call left its plan"))


@pytest.mark.parametrize("factor", [1.0, -2.5])
@pytest.mark.parametrize(
    ("loss", "shape"),
    [
        (losses.L1SSIMLoss(window_size=3, border="zeros"), (2, 4, 9)),
        (losses.SSIMLoss(window_size=2, border="reflect"), (1, 1, 2, 9)),
        (losses.SSIMLoss(window_size=2, mask=torch.arange(18).view(2, 9) > 2), (2, 1, 2, 9)),
        (losses.SSIMDistanceLoss(window_size=2), (2, 9)),
        (losses.MSSSIMLoss(window_size=2, scales=2, border="replicate"), (1, 2, 3, 9)),
    ],
)
def test_a_repeated_loss_goes_straight_to_its_kernels(loss, shape, factor):
    step = partial(loss_step, loss.to(DEVICE), *[image.to(DEVICE) for image in noisy_pair(*shape)], factor)
    with mock.patch.object(Operation, "check", lambda _, kernel, key, *args: kernel.passed.add(key)):
        step()
    with without_choices(), helpers.running():
        actual = step()
    with torchsim.backend("torch"):
        all_close(actual, step(), 1e-4)


@pytest.fixture
def planned_loss():
    """A loss that has its plan, and its two images."""
    (x, y), loss = map(strided, noisy_pair(1, 1, 2, 9)), losses.L1SSIMLoss(window_size=2)
    loss_step(loss, x, y)
    return loss, x.detach().requires_grad_(), y


def twice_backward(loss, x, y):
    value = loss(x, y)
    return [torch.autograd.grad(factor * value, x, retain_graph=factor == 2)[0] for factor in (2, 3)]


def second_derivative(loss, x, y):
    return torch.autograd.grad(torch.autograd.grad(loss(x, y), x, create_graph=True)[0].square().sum(), x)


def in_a_checkpoint(loss, x, y):
    return torch.autograd.grad(2 * checkpoint(loss, x, y, use_reentrant=False), x)


def under_autocast(loss, x, y):
    with torch.autocast(DEVICE, dtype=torch.bfloat16):
        return loss_step(loss, x, y)


def with_another_weight(loss, x, y):
    loss.options["weight"] = 0.9
    return loss_step(loss, x, y)


def in_another_layout(loss, x, y):
    return loss_step(loss, x.contiguous(), y)


def compiled(loss, x, y):
    return loss_step(torch.compile(loss, fullgraph=True, backend="aot_eager"), x, y)


@pytest.mark.parametrize(
    "use",
    [
        twice_backward,
        second_derivative,
        in_a_checkpoint,
        under_autocast,
        with_another_weight,
        in_another_layout,
        pytest.param(compiled, marks=helpers.compiles_whole),
    ],
)
def test_a_planned_loss_equals_the_definition(use, planned_loss):
    with helpers.running("ssim_mean"):
        actual = use(*planned_loss)
    with torchsim.backend("torch"):
        all_close(actual, use(*planned_loss), 1e-4)


def test_a_planned_loss_works_under_torch_func(planned_loss):
    loss, x, y = planned_loss
    all_close([torch.func.grad(loss)(x, y)], loss_step(loss, x, y)[1:], 1e-4)


def test_a_planned_loss_obeys_the_backend_torch(planned_loss):
    loss, x, y = planned_loss
    before = ssim_mean.runs
    with torchsim.backend("torch"):
        loss(x, y)
    assert ssim_mean.runs == before


def test_a_planned_launch_that_fails_leaves_the_call_to_the_definition(planned_loss, monkeypatch):
    expected = loss_step(*planned_loss)
    monkeypatch.setattr("torchsim.kernels.toolkit.launch.Launch.start", mock.Mock(side_effect=RuntimeError("no room")))
    with pytest.warns(UserWarning, match="no room"):
        all_close(loss_step(*planned_loss), expected, 1e-4)


def test_batched_gradients_of_ms_ssim_start_no_check():
    """Its sample is random, which their `vmap` forbids, so the kernel would count as failed."""
    x, y = [image.to(DEVICE) for image in noisy_pair(2, 1, 3, 9)]

    def jacobian():
        scores = partial(torchsim.ms_ssim, target=y, window_size=2, scales=2, border="zeros")
        return torch.autograd.functional.jacobian(scores, x, vectorize=True)

    with torchsim.backend("torch"):
        expected = jacobian()
    with torchsim.backend("fused"), helpers.running("ms_ssim"):
        all_close([jacobian()], [expected], 1e-4)


@pytest.mark.parametrize("preset", [None, "pytorch-msssim"])
def test_ms_ssim_leads_out_of_a_negative_term(preset):
    x = strided(torch.rand(1, 1, 5, 9))
    call = partial(torchsim.ms_ssim, scales=2, window_size=2, preset=preset)
    all_close(*on_both(lambda: gradients(call, x, 1 - x), "ms_ssim"), 1e-4)


@pytest.mark.parametrize(("registers", "warps"), [(255, 8), (169, 8), (168, 12), (128, 16)])
def test_a_multiprocessor_holds_as_many_warps_as_have_registers(registers, warps):
    from torchsim.kernels.toolkit.launch import resident_warps

    assert resident_warps(registers) == warps


@pytest.mark.parametrize("wave", [320, 864, 1056, 1584])
@pytest.mark.parametrize(("height", "bands"), [(256, 144), (1080, 132), (2160, 264)])
def test_strips_fill_their_last_wave(height, bands, wave, monkeypatch):
    from torchsim.kernels.ssim.cuda import plans

    monkeypatch.setattr(plans, "_STRIP_ROWS", (4, 1024))
    waves = bands * math.ceil(height / plans._strip_rows(height, bands, 15, wave)) / wave
    assert waves / math.ceil(waves) > 0.8


def test_a_wave_follows_from_the_devices_processors_and_the_kernels_registers(monkeypatch):
    from torchsim.kernels.toolkit.launch import Launch

    kernel = mock.Mock(parameters=[], kind_readers=[], **{"compiled.return_value.n_regs": 160})
    monkeypatch.setattr(torch.cuda, "device", mock.MagicMock())
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda _: mock.Mock(multi_processor_count=132))
    assert Launch(kernel, 1, device=torch.device("cuda", 0), warps=1).wave() == 132 * 12
