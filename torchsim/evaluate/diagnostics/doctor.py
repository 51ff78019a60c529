"""Trying every kernel and every loss on a device: whether it runs, how far it is from float64, and its time."""

import importlib
import importlib.util
import statistics
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchsim import affine, bilevel, denoise, losses, structural, texture
from torchsim.core.backends import Backend, backend
from torchsim.kernels.devices import uses_triton
from torchsim.kernels.networks import ops as layers
from torchsim.kernels.operation import OPERATIONS
from torchsim.perceptual import ON_NETWORKS, heads, wasserstein_distortion
from torchsim.structural.with_l1 import l1_and_ssim
from torchsim.texture.artefacts import roughness

Function = Callable[[Tensor, Tensor], Tensor]

_CHECKED_SHAPE = 1, 3, 168, 176
_SECONDS = 0.15


class Case(NamedTuple):
    """One use of a kernel.

    Attributes:
        trains: Whether the gradient is taken too.
        tolerance: The largest sound error, as a share of the largest value.
        operation: The op that the case is about, if the backend "fused" would let its definition answer.
        peers: Calls that do the same, by the module that each needs and takes as its first argument.
    """

    name: str
    function: Function
    trains: bool = True
    tolerance: float = 1e-3
    operation: str | None = None
    peers: dict[str, Callable[[Any, Tensor, Tensor], Tensor]] = {}  # noqa: RUF012


def _as_volumes(images: Tensor) -> Tensor:
    """The same pixels as volumes, 24 deep."""
    return images.unflatten(2, (8, -1)).flatten(1, 2)[:, None]


def _as_bytes(images: Tensor) -> Tensor:
    return (255 * images).round().byte()


def _blocks(images: Tensor) -> Tensor:
    return images[:1, :1, :128, :128]


def _network(x: Tensor, y: Tensor) -> Tensor:
    """A layer, its pooling and two heads, with no weights to fetch. TF32 would not round these values."""
    kernel = torch.arange(64 * 27, device=x.device).remainder(17).sub(8).view(64, 3, 3, 3).to(x.dtype)
    features = []
    for images in (x, y):
        levels = (images + ((16 * images).round() - images).detach()).permute(0, 2, 3, 1)
        convolved = layers.convolution(levels, kernel, kernel.new_full((64,), 0.5), layers.Convolution(1, relu=True))
        features.append(layers.max_pool(convolved, layers.MaxPooling(relu=False)))
    distances = heads.distances(features[0], features[1], "lpips", kernel.new_ones((64,)))
    return distances.mean((1, 2)) + heads.channel_moments(*features).mean((1, 2)) / 1e4


CASES = (
    Case(
        "SSIM",
        structural.ssim,
        peers={
            "pytorch_msssim": lambda peer, x, y: peer.ssim(x, y, data_range=1),
            "fused_ssim": lambda peer, x, y: peer.fused_ssim(x, y, padding="valid"),
        },
    ),
    Case(
        "SSIM, border",
        partial(structural.ssim, border="reflect"),
        peers={
            "kornia.metrics": lambda peer, x, y: peer.ssim(x, y, 11),
            "torchmetrics.functional.image": lambda peer, x, y: peer.structural_similarity_index_measure(
                x, y, data_range=1.0
            ),
        },
    ),
    Case("SSIM, mask", lambda x, y: structural.ssim(x, y, mask=y > 0.25)),
    Case(
        "SSIM, volume",
        lambda x, y: structural.ssim(_as_volumes(x), _as_volumes(y)),
        peers={"pytorch_msssim": lambda peer, x, y: peer.ssim(_as_volumes(x), _as_volumes(y), data_range=1)},
    ),
    Case("SSIM, terms", lambda x, y: structural.ssim_terms(x, y).structure),
    Case("L1 and SSIM", l1_and_ssim),
    Case("SSIM distance", structural.ssim_distance),
    Case("MS-SSIM", structural.ms_ssim, peers={"pytorch_msssim": lambda peer, x, y: peer.ms_ssim(x, y, data_range=1)}),
    Case("PSNR", structural.psnr),
    Case("PSNR of bytes", lambda x, y: structural.psnr(_as_bytes(x), _as_bytes(y)), trains=False),
    Case("NL-means", lambda x, _: denoise.nl_means(x, sigma=0.05, h=0.3, search=5)),
    Case("NL-means, forward", lambda x, _: denoise.nl_means(x, sigma=0.05, h=0.3, search=5), trains=False),
    # Two neighbours can tie in float32, and then a group has another member.
    Case(
        "NL-regression",
        lambda x, _: denoise.nl_regression(x[..., :96, :96], sigma=0.1, effort="low"),
        tolerance=0.05,
        operation="nearest_patches",
    ),
    Case("Self-similarity", lambda x, _: affine.self_similarity(_blocks(x)).mean, trains=False),
    Case("Best match", lambda x, _: affine.self_similarity_map(_blocks(x), reduce="best"), trains=False),
    Case(
        "Self-similarity distance",
        lambda x, y: affine.self_similarity_distance(_blocks(x), _blocks(y)),
        operation="pair_deviations",
    ),
    Case(
        "Block NL-means",
        lambda x, _: denoise.block_nl_means(x, sigma=0.1, h=0.2),
        trains=False,
        operation="pair_average",
    ),
    Case("LRI", lambda x, _: texture.lri_histogram(x), trains=False),
    Case("LBP", lambda x, _: texture.lbp_histogram(x), trains=False),
    Case("RI-LRI", lambda x, _: texture.ri_lri_histogram(x), trains=False, operation="ri_lri_counts"),
    Case("Texture distance", texture.texture_distance, trains=False, tolerance=0.01, operation="pattern_counts"),
    Case("Soft LRI", partial(texture.lri_distance, softness=0.1), tolerance=0.01, operation="soft_lri"),
    Case("Soft RI-LRI", partial(texture.ri_lri_distance, softness=0.1), tolerance=0.01, operation="soft_lri"),
    Case("Soft LBP", partial(texture.lbp_distance, softness=0.1), tolerance=0.01, operation="soft_lbp"),
    Case("Texture guard", lambda x, _: roughness(x[:, 0]), operation="roughness"),
    # Two orientations can tie in float32, and then the gradient of a pixel goes to the other.
    Case("Soft LEBC", partial(texture.lebc_distance, softness=0.1), tolerance=0.1, operation="soft_lebc"),
    Case("STSIM", lambda x, _: texture.stsim_features(x), operation="band_sums"),
    Case("CW-SSIM", partial(structural.cw_ssim, bands="complete", orientations=4), operation="window_deficits"),
    Case("RI-SCD", lambda x, y: texture.ri_scd(x, y.sort().values).log(), operation="part_moments"),
    Case("SCD", partial(texture.scd, estimated=True), trains=False),
    # A value at the edge of a slab can fall on its other side in float32, and take that slab's gradient.
    Case("Sliced Wasserstein", partial(texture.sliced_wasserstein, directions=8), tolerance=0.1),
    Case("Network", _network, tolerance=0.01, operation="convolution"),
    Case("Wasserstein distortion", partial(wasserstein_distortion, net=lambda x: x), operation="local_moments"),
    Case("Contours", partial(bilevel.gradient_histogram, softness=0.1), tolerance=0.01, operation="contour_counts"),
    Case(
        "Distance transform",
        lambda x, _: bilevel.distance_transform(x * (x > 0.125)),
        trains=False,
        operation="lower_envelope",
    ),
    Case("Dice", lambda x, y: losses.DiceLoss(cross_entropy=1)(x + y, y.detach().argmax(1)), operation="class_sums"),
)


@dataclass
class KernelResult:
    """What came of a case. The errors are shares of the largest value, and the times are seconds by contender."""

    name: str
    status: str = "ok"
    cause: str | None = None
    value_error: float | None = None
    gradient_error: float | None = None
    first_call: float | None = None
    times: dict[str, float] = field(default_factory=dict)


def sample_pair(shape: tuple[int, ...], device: torch.device) -> tuple[Tensor, Tensor]:
    """Two batches of noise that are alike, and the same on every device."""
    generator = torch.Generator().manual_seed(0)
    target, noise = torch.rand((2, *shape), generator=generator, dtype=torch.float32, device="cpu")
    return (0.8 * target + 0.2 * noise).to(device), target.to(device)


def _results(function: Function, trains: bool, x: Tensor, y: Tensor) -> list[Tensor]:
    x = x.detach().requires_grad_(trains)
    value = function(x, y)
    return [value.detach(), *torch.autograd.grad(value.sum(), x)] if trains else [value]


def _on(name: Backend, case: Case, x: Tensor, y: Tensor) -> list[Tensor]:
    with backend(name), warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*does not serve")  # The case's other steps need have no kernel.
        return _results(case.function, case.trains, x, y)


def median_seconds(call: Callable[[], object], device: torch.device) -> float:
    """The median time of a call, after one to warm up."""
    times: list[float] = []
    while len(times) < 3 or sum(times[1:]) < _SECONDS:
        start = time.perf_counter()
        call()
        if device.type != "cpu":
            torch.accelerator.synchronize(device)
        times.append(time.perf_counter() - start)
    return statistics.median(times[1:])


def _error(actual: Tensor, expected: Tensor) -> float:
    return float((actual.cpu().double() - expected).abs().max() / expected.abs().max())


def _time_peers(case: Case, x: Tensor, y: Tensor) -> dict[str, float]:
    times = {}
    for module, call in case.peers.items():
        package = module.partition(".")[0]
        if importlib.util.find_spec(package) is None:
            continue
        try:
            function = partial(call, importlib.import_module(module))
            times[package.replace("_", "-")] = median_seconds(partial(_results, function, case.trains, x, y), x.device)
        except Exception:  # A peer that does not work on this device is no fault of the kernel.
            continue
    return times


def _check(case: Case, device: torch.device, finding: KernelResult) -> None:
    x, y = sample_pair(_CHECKED_SHAPE, device)
    operation = OPERATIONS[case.operation] if case.operation else None
    runs = operation.runs if operation else 0
    start = time.perf_counter()
    actual = _on("fused", case, x, y)
    is_needless = operation is not None and operation.cpu is None and not uses_triton(x)
    if operation and operation.runs == runs and not is_needless:
        raise RuntimeError(f"the fused {operation.title} kernel does not serve {device.type} tensors on this machine")
    finding.first_call = time.perf_counter() - start
    expected = _on("torch", case, x.cpu().double(), y.cpu().double())
    errors = [_error(*pair) for pair in zip(actual, expected, strict=True)]
    finding.value_error = errors[0]
    finding.gradient_error = errors[1] if case.trains else None
    if not all(error <= case.tolerance for error in errors):
        finding.status = "wrong"
        finding.cause = f"it is further than {case.tolerance:g} from float64"


def examine(case: Case, device: torch.device, *, timed: bool = True) -> KernelResult:
    """Try one case, which also compiles its kernel. Nothing is raised: the finding says what went wrong."""
    finding = KernelResult(case.name)
    try:
        _check(case, device, finding)
        if timed and finding.status == "ok":
            x, y = sample_pair(timed_shape(device), device)
            finding.times["kernel"] = median_seconds(partial(_on, "fused", case, x, y), device)
            finding.times["definition"] = median_seconds(partial(_on, "torch", case, x, y), device)
            finding.times |= _time_peers(case, x, y)
    except Exception as error:  # Whatever it is, it belongs in the report.
        cause = " ".join(str(error).split())[-300:]
        is_absent = isinstance(error, RuntimeError) and "does not serve" in cause
        finding.status = "no kernel" if is_absent else "failed"
        finding.cause = cause.partition(";")[0] if is_absent else f"{type(error).__name__}: {cause}"
    return finding


def timed_shape(device: torch.device) -> tuple[int, ...]:
    """The batch on which the cases are timed."""
    return (2, 3, 192, 192) if device.type == "cpu" else (8, 3, 512, 512)


@dataclass
class LossTiming:
    """The seconds that forward and backward took at first, with any compiling, and from then on; or why they failed."""

    name: str
    cause: str | None = None
    first_call: float | None = None
    seconds: float | None = None


def _losses() -> Iterator[tuple[str, nn.Module]]:
    yield "torch's MSELoss", nn.MSELoss()
    for name in losses.__all__:
        kind = getattr(losses, name)
        if hasattr(kind, "metric") and kind.metric not in ON_NETWORKS:
            yield name, kind(variances=torch.ones(82)) if kind is losses.STSIMMLoss else kind()


def time_steps(device: torch.device) -> Iterator[LossTiming]:
    """A step of torch's mean squared error, and then one of each loss that needs no weights. Nothing is raised."""
    x, y = sample_pair(timed_shape(device), device)
    x.requires_grad_()
    labels = y.argmax(1)

    def gradient(loss: nn.Module) -> torch.Tensor:
        target = labels if isinstance(loss, (losses.DiceLoss, losses.HausdorffLoss)) else y
        return torch.autograd.grad(loss(x, target), x)[0]

    for name, loss in _losses():
        try:
            start = time.perf_counter()
            if not gradient(loss.to(device)).isfinite().all():
                raise ArithmeticError("its gradient is not finite")
            first_call = time.perf_counter() - start
            step = LossTiming(name, first_call=first_call, seconds=median_seconds(partial(gradient, loss), device))
        except Exception as error:  # Whatever it is, it belongs in the report.
            step = LossTiming(name, cause=f"{type(error).__name__}: {' '.join(str(error).split())[-300:]}")
        yield step
