"""The Triton kernels as the compiler leaves them, started by Triton's own launcher and run by `tests/ptx`."""

import json
import os
import re
from pathlib import Path

import pytest

import torchsim
from tests.helpers import run_python
from torchsim.kernels import devices

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not devices.has_triton(), reason="the kernels need Triton 3.5 or later"),
]


def without_the_interpreter(code):
    return run_python(code, timeout=900, env=os.environ | {"TRITON_INTERPRET": "0"}, cwd=Path(__file__).parents[2])


@pytest.mark.parametrize("target", [80, 120])
def test_every_kernel_equals_float64_with_no_bad_access_and_no_race(target):
    source = "".join(path.read_text() for path in Path(torchsim.__file__).parent.glob("kernels/*/cuda/*.py"))
    declared = set(re.findall(r"@launch\.entry\ndef _?(\w+)", source))
    assert len(declared) > 15
    assert set(without_the_interpreter(f"from tests.ptx.cases import main; main({target})").split()) >= declared


@pytest.fixture(scope="module", params=[80, 90])
def products(request):
    return json.loads(without_the_interpreter(f"from tests.ptx.products import main; main({request.param})"))


def test_tensor_cores_multiply_their_shortened_operands_as_numpy_does(products):
    assert [form for form, error in products["errors"].items() if not error < 2e-6] == []


def test_tensor_cores_round_their_sums_towards_zero(products):
    assert products["1 + ¾ ulp"] == 1


@pytest.fixture(scope="module", params=[75, 80, 90])
def all_pairs(request):
    return json.loads(without_the_interpreter(f"from tests.ptx.pairs import main; main({request.param})"))


def test_all_pairs_are_within_1e_6_of_float64_on_hard_blocks(all_pairs):
    assert [name for name, error in all_pairs["errors"].items() if not error <= 1e-6] == []


def test_equal_blocks_fit_each_other_exactly(all_pairs):
    assert all_pairs["twins"] == [0, 0, 0]


def test_the_histogram_of_pairs_is_that_of_float64(all_pairs):
    assert max(all_pairs["counts"]) < 1e-4


@pytest.fixture(scope="module")
def regression():
    return json.loads(without_the_interpreter("from tests.ptx.regression import main; main(90)"))


@pytest.mark.parametrize("case", ["1", "0.1", "scaled"])
def test_the_denoisers_fits_and_their_gradients_are_float64s(regression, case):
    sums, grad_values, grad_pilot, grad_variance = regression[case]
    assert (sums < 1e-5, grad_values < 2e-5, grad_pilot < 3e-4, grad_variance < 1e-2) == (True,) * 4


def test_the_denoisers_inverse_converges_at_its_worst_condition(regression):
    assert regression["0.001"][0] < 2e-3  # The definition in float32 is within 1e-2.


@pytest.mark.parametrize("case", ["whole window", "lower than a strip", "volume"])
def test_the_search_for_patches_finds_the_definitions_groups(regression, case):
    assert regression[case]


def test_the_distance_transform_is_scipys():
    assert without_the_interpreter("from tests.ptx.distances import main; main()") == "block_minima lower_envelope"


def test_far_from_its_source_the_distance_transform_reads_in_proportion_to_the_root_of_a_line():
    shapes = [(256, 1), (256, 32), (4096, 1)]
    printed = without_the_interpreter(
        f"from tests.ptx.distances import *; print(*[reads_with_one_source(*shape) for shape in {shapes}])"
    )
    for (length, _), reads in zip(shapes, map(float, printed.split()), strict=True):
        assert length**0.5 < reads <= 4 * length**0.5 + 17  # Itself, 16 neighbours, the minima twice and two blocks.


@pytest.fixture(scope="module")
def plain_sums():
    return json.loads(without_the_interpreter("from tests.ptx.plain_sums import main; main()"))


def test_a_loss_is_within_1e_5_of_float64_on_hard_images(plain_sums):
    assert [name for name, (value, _, _) in plain_sums.items() if not value <= 1e-5] == []


def test_its_gradient_is_within_1e_4_of_float64_on_hard_images(plain_sums):
    assert [name for name, (_, gradient, _) in plain_sums.items() if not gradient <= 1e-4] == []


def test_a_loss_repeats_bit_for_bit(plain_sums):
    assert all(repeats for _, _, repeats in plain_sums.values())


PLANTED = r"""
import re
from tests.ptx.cases import CASES
from tests.ptx.machine import Fault, emulated_gpu

def planted(case, pattern, replacement):
    with emulated_gpu(edit=lambda ptx: re.sub(pattern, replacement, ptx)):
        try:
            CASES[case].check()
        except Fault as fault:
            print(fault)

planted("SSIM", r"(ld\.global\S* .*\[ ?%rd\d+) \+ 0", r"\1 + 4")
planted("SSIM", r"(st\.global\S* \[ ?%rd\d+) \+ 0", r"\1 + 2")
planted("Soft LBP", r"bar\.sync\s+0;", "")
planted("Soft LBP", r"%ctaid\.x", "0")
"""


def test_the_executor_finds_planted_faults():
    found = without_the_interpreter(PLANTED).splitlines()
    expected = "outside the tensor", "misaligned", "race between warps in shared memory", "between programs"
    assert [bool(re.search(*pair)) for pair in zip(expected, found, strict=True)] == [True] * 4, found
