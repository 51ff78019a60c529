"""The executor's instructions on packed half floats, which only some versions of Triton emit."""

import operator

import numpy as np
import pytest
import torch

pytest.importorskip("triton")

from tests.ptx.machine import _Run
from tests.ptx.program import parse

KINDS = pytest.mark.parametrize(("kind", "dtype"), [("f16x2", torch.float16), ("bf16x2", torch.bfloat16)])


def operands(dtype):
    """Two registers of 32 threads, with ties and NaN."""
    a, b = (torch.randint(-2, 3, (2, 32, 2)) / 3).to(dtype)
    a[0, 0] = b[1, 1] = torch.nan
    return a, b


def registers_after(instruction, a, b):
    program = parse(f".entry one(.param .u32 unused) {{ {instruction}; ret; }}")
    run = _Run(program, programs=1, block=32, shared_bytes=0, parameters={}, memory=None)
    for name, halves in {"%r1": a, "%r2": b}.items():
        run.registers[name] = halves.view(torch.int32).numpy().view(np.uint32).ravel().astype(np.uint64)
    run.finish()
    return run.registers


@KINDS
@pytest.mark.parametrize(
    ("relation", "expected"),
    [("gt", operator.gt), ("leu", lambda a, b: ~(a > b)), ("nan", lambda a, b: a.isnan() | b.isnan())],
)
def test_a_comparison_gives_a_predicate_for_each_half(relation, expected, kind, dtype):
    a, b = operands(dtype)
    found = registers_after(f"setp.{relation}.{kind} %p1|%p2, %r1, %r2", a, b)
    assert [found["%p1"].tolist(), found["%p2"].tolist()] == expected(a, b).T.tolist()


@KINDS
@pytest.mark.parametrize(("name", "expected"), [("mul.rn", torch.mul), ("max", torch.fmax)])
def test_arithmetic_rounds_each_half_to_its_type(name, expected, kind, dtype):
    a, b = operands(dtype)
    found = registers_after(f"{name}.{kind} %r3, %r1, %r2", a, b)["%r3"].astype(np.uint32).view(np.int32)
    halves = torch.from_numpy(found).view(dtype).view(32, 2)
    torch.testing.assert_close(halves, expected(a, b), rtol=0, atol=0, equal_nan=True)
