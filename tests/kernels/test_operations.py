"""Every op of the CPU: that its kernel runs and is right, warm and as a first call, and that its schema holds."""

import pickle
from functools import partial
from typing import NamedTuple

import pytest
import torch

import torchsim
from tests.helpers import ON_THE_CPU, all_close, gradients, noisy_pair, run_python, running, threads
from torchsim import affine, bilevel, denoise, texture
from torchsim.denoise.groups import Grouping, find_groups, regress
from torchsim.kernels.devices import Numba
from torchsim.kernels.operation import OPERATIONS, Operation
from torchsim.kernels.toolkit.samples import agree
from torchsim.texture.artefacts import roughness
from torchsim.texture.patterns import pattern_shares


class Use(NamedTuple):
    """A call that needs some ops, at a size that their kernels split between threads."""

    function: object
    ops: str
    trains: bool = True
    shape: tuple = (2, 1, 70, 72)

    def results(self, dtype=torch.float64):
        torch.manual_seed(0)
        pair = noisy_pair(*self.shape, dtype=dtype)
        return gradients(self.function, *pair) if self.trains else [self.function(*pair)]


def one_pass(x, y):
    grouping = Grouping(patch=4, stride=3, search=7, members=6)
    corners = find_groups((64 * y).round(), grouping)
    return regress(x, y, torch.full_like(x, 0.01), corners, grouping, damping=1.0)


SOFT = 0.4  # So no sigmoid reaches its floor of e⁻²⁰, where the kernels keep a slope and the definitions do not.
USES = [
    Use(partial(torchsim.ms_ssim, scales=2, border="reflect"), "ssim_mean ssim_mean_backward", shape=(2, 1, 270, 260)),
    Use(partial(torchsim.ssim_map, border="reflect"), "ssim_maps", shape=(2, 1, 270, 260)),
    Use(torchsim.psnr, "squared_error", shape=(2, 3, 300, 300)),
    Use(lambda x, y: torchsim.nl_means(x, guide=y, sigma=0.1, h=0.3, search=3), "nl_sums nl_sums_backward"),
    Use(one_pass, "nearest_patches regression_sums regression_sums_backward"),
    Use(lambda x, _: affine.self_similarity(x, block=4).histogram, "pair_statistics", trains=False),
    Use(lambda x, y: affine.best_matches(x, y, k=2).domain, "pair_best", trains=False),
    Use(lambda x, _: denoise.block_nl_means(x, sigma=0.1, h=0.2), "pair_average", trains=False),
    Use(affine.self_similarity_distance, "pair_deviations pair_deviations_backward"),
    Use(lambda x, _: texture.lri_histogram(x), "lri_counts", trains=False),
    Use(lambda x, _: texture.ri_lri_histogram(x), "ri_lri_counts", trains=False),
    Use(lambda x, _: texture.lbp_histogram(x), "lbp_counts", trains=False),
    Use(lambda x, y: pattern_shares(x[:, 0] - 0.5, y[:, 0] - 0.5), "pattern_counts", trains=False),
    Use(partial(texture.scd, estimated=True), "difference_variances", trains=False),
    Use(partial(texture.lri_distance, softness=SOFT), "soft_lri soft_lri_backward"),
    Use(partial(texture.lbp_distance, softness=SOFT), "soft_lbp soft_lbp_backward"),
    Use(partial(texture.lebc_distance, softness=SOFT), "soft_lebc soft_lebc_backward part_peaks part_peaks_backward"),
    Use(lambda x, y: roughness((x * y)[:, 0]), "roughness roughness_backward"),
    Use(texture.stsim2, "masked masked_backward band_sums band_sums_backward"),
    Use(partial(torchsim.cw_ssim, scales=2, orientations=2), "window_deficits window_deficits_backward"),
    Use(texture.ri_scd, "part_moments part_moments_backward"),
    Use(partial(texture.sliced_wasserstein, directions=8, scales=1), "projected_slabs projected_slabs_backward"),
    Use(lambda x, _: bilevel.distance_transform(x * (x > 0.1), spacing=(1, 0.7)), "lower_envelope", trains=False),
]
USE_OF = {name: use for use in USES for name in use.ops.split()}
every_op = pytest.mark.parametrize("name", ON_THE_CPU)


@every_op
def test_the_kernel_answers_and_equals_the_definition(name):
    with running(name):
        actual = USE_OF[name].results()
    with torchsim.backend("torch"):
        all_close(actual, USE_OF[name].results(), 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("switch", [(Operation, "_takes_op"), (Numba, "is_ready")], ids=["choice", "readiness"])
@every_op
def test_that_test_fails_with_the_kernels_off(name, switch, monkeypatch):
    monkeypatch.setattr(*switch, lambda *_: False)
    with pytest.raises(AssertionError, match=f"no kernel ran for .*{name}"):
        test_the_kernel_answers_and_equals_the_definition(name)


@pytest.mark.parametrize("use", USES, ids=lambda use: use.ops.split()[0])
def test_the_definition_stands_in_for_a_kernel_that_is_not_ready(use, monkeypatch):
    expected = use.results()
    monkeypatch.setattr(Numba, "is_ready", lambda *_: False)
    monkeypatch.setattr(Numba, "run", None)
    all_close(use.results(), expected, 1e-7)


@every_op
def test_opcheck(name):
    operation = OPERATIONS[name]
    args, fields = operation.op.unpacked(operation.cpu.example(*operation.cpu.variants[0]))
    if hasattr(operation, "backward"):
        args = [tensor.requires_grad_(tensor.is_floating_point()) for tensor in args]
    assert set(torch.library.opcheck(operation.op.overload, tuple(args), fields).values()) == {"SUCCESS"}


@every_op
def test_the_check_notices_an_error_of_one_percent(name):
    operation = OPERATIONS[name]
    for variant in operation.cpu.variants:
        example = operation.cpu.example(*variant)
        results = operation.comparable(operation._by_definition(*example), *example)
        results = [results] if torch.is_tensor(results) else results
        assert any(result.any() for result in results)
        for result in filter(torch.any, results):
            assert not agree(result * 1.01 if result.is_floating_point() else result + 1, result)


FIRST_CALL = """
import copy, pickle, sys, torch
from torchsim.kernels.operation import OPERATIONS
from torchsim.kernels.toolkit import threads
from tests.helpers import ON_THE_CPU, all_close

name, args = pickle.loads(open(sys.argv[1], "rb").read())
operation, shared = OPERATIONS[name], []
torch.set_num_threads(3)
for way in "_in_team", "_in_pool":
    real = getattr(threads, way)
    setattr(threads, way, lambda *a, real=real, **k: (shared.append(checked), real(*a, **k)))
checked, check = False, operation.check
operation.check = lambda *a: (check(*a), globals().update(checked=True))
actual, expected = operation.op(*copy.deepcopy(args)), operation._by_definition(*args)
as_list = lambda results: [results] if torch.is_tensor(results) else results
all_close(*[as_list(operation.comparable(results, *args)) for results in (actual, expected)], 1e-7)
print(operation.runs, True in shared)
"""


@pytest.mark.slow
@every_op
def test_as_the_first_call_of_a_process_on_several_threads(name, monkeypatch, tmp_path):
    calls, kernel = [], OPERATIONS[name].cpu
    run = kernel.run
    monkeypatch.setattr(kernel, "run", lambda *args: calls.append(pickle.dumps((name, args))) or run(*args))
    with threads(1):
        USE_OF[name].results()
    (tmp_path / "call").write_bytes(max(calls, key=len))
    assert run_python(f"import sys; sys.argv.append({str(tmp_path / 'call')!r})\n{FIRST_CALL}") == "1 True"
