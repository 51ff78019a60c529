"""`python -m tests.ptx.products TARGET` runs `tl.dot` on tensor cores as PTX, and prints its errors against NumPy."""

import json
import sys

import numpy as np
import torch
import triton.language as tl

from tests.ptx.machine import emulated_gpu
from torchsim.kernels.toolkit import launch


@launch.entry
def _product(a, b, out, steps, SIZE: tl.constexpr, DEPTH: tl.constexpr, FORM: tl.constexpr, TURNS: tl.constexpr):
    """The sum of a[i] b[i], through a pipeline. With `TURNS` the operands are stored transposed."""
    line, k = tl.arange(0, SIZE), tl.arange(0, DEPTH)
    total = tl.zeros((SIZE, SIZE), tl.float32)
    for step in tl.range(steps, num_stages=3):
        left = line[:, None] + k * SIZE if TURNS else line[:, None] * DEPTH + k
        right = k[:, None] + line * DEPTH if TURNS else k[:, None] * SIZE + line
        first = step * SIZE * DEPTH
        total = tl.dot(tl.load(a + first + left), tl.load(b + first + right), total, input_precision=FORM)
    tl.store(out + line[:, None] * SIZE + line, total)


def product(a, b, form="tf32", turns=False):
    out = torch.empty(a.shape[1], a.shape[1])
    a, b = [(operand.mT if turns else operand).contiguous() for operand in (a, b)]
    depth = a[0].numel() // len(out)
    launch.launch(_product, 1, a=a, b=b, out=out, steps=len(a), SIZE=len(out), DEPTH=depth, FORM=form, TURNS=turns)
    return out.numpy()


def error(dtype, form, size, depth, turns):
    a, b = torch.randn(4, size, depth).to(dtype), torch.randn(4, depth, size).to(dtype)
    seen = [operand.float().numpy() for operand in (a, b)]
    if dtype == torch.float32 and form == "tf32":
        seen = [(operand.view(np.uint32) & 0xFFFF_E000).view(np.float32) for operand in seen]
    expected = (seen[0].astype(np.float64) @ seen[1]).sum(0)
    return float(np.abs(product(a, b, form, turns) - expected).max() / np.abs(expected).max())


def main(target):
    torch.manual_seed(0)
    forms = (torch.float16, "tf32"), (torch.bfloat16, "tf32"), (torch.float32, "tf32"), (torch.float32, "tf32x3")
    shapes = (64, 64, False), (64, 16, True), (16, 32, True)
    a, b = torch.zeros(1, 64, 16).half(), torch.zeros(1, 16, 64).half()
    a[0, 0, :2], b[0, :2, 0] = torch.tensor([1, 0.75 * 2**-11]), torch.tensor([1, 2**-12])
    with emulated_gpu(int(target)):
        errors = {str((*form, *shape)): error(*form, *shape) for form in forms for shape in shapes}
        print(json.dumps({"errors": errors, "1 + ¾ ulp": float(product(a, b)[0, 0])}))


if __name__ == "__main__":
    main(*sys.argv[1:])
