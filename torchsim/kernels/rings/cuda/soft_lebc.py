"""Soft LEBC for CUDA: the chances of LBP's codes, jointly with those of the 128 patterns of seven more bits."""

from typing import Any

import triton
import triton.language as tl
from triton.language import tensor as Value
from triton.language import tuple as Values

from torchsim.kernels.rings import ops as op
from torchsim.kernels.rings.cuda.soft_lbp import added
from torchsim.kernels.rings.cuda.soft_lri import sigmoid

BITS = tl.constexpr(op.BITS)
LANES = tl.constexpr(32)
_LANE_BITS = tl.constexpr(5)
_UNROLLED_BITS = tl.constexpr(3)
_SUREST = tl.constexpr(12.0)


@triton.jit
def read_logits(margins: Value, area: Value, inside: Value, sharpness: Value) -> Any:
    """Those of the bits, whose planes lie `area` apart."""
    logits = ()
    for bit in tl.static_range(BITS):
        logits = logits + (tl.load(margins + bit * area, inside, 0) * sharpness,)
    return logits


@triton.jit
def _ones(logits: Values) -> Any:
    ones = ()
    for bit in tl.static_range(BITS):
        ones = ones + (sigmoid(tl.clamp(logits[bit], -_SUREST, _SUREST, propagate_nan=tl.PropagateNan.ALL)),)
    return ones


@triton.jit
def _pattern_chances(ones: Values, pattern: Value, GIVEN: tl.constexpr) -> Any:
    """The chances of all patterns whose lowest `GIVEN` bits are those of `pattern`, in order."""
    chance = tl.zeros_like(ones[0]) + 1
    for bit in tl.static_range(GIVEN):
        is_set = (pattern >> bit & 1).to(tl.float32)
        chance *= (1 - is_set) + (2 * is_set - 1) * ones[bit]
    chances = (chance,)
    for bit in tl.static_range(GIVEN, BITS):
        when_clear, when_set = (), ()
        for index in tl.static_range(len(chances)):
            when_clear = when_clear + (chances[index] * (1 - ones[bit]),)
            when_set = when_set + (chances[index] * ones[bit],)
        chances = when_clear + when_set
    return chances


@triton.jit
def _of_lane(values: Values, lane: Value) -> Any:
    found = ()
    for index in tl.static_range(len(values)):
        found = found + (tl.gather(values[index], tl.zeros((LANES,), tl.int32) + lane, 0),)
    return found


@triton.jit
def add_joint_sums(totals: Values, codes: Values, logits: Values, inside: Value) -> Any:
    """Add a warp's pixels to the sums for each pattern and code.

    A lane keeps the sums of the patterns whose lowest bits are its number, so nothing is summed across lanes.
    """
    ones = _ones(logits)
    counted = ()
    for code in tl.static_range(len(codes)):
        counted = counted + (tl.where(inside, codes[code], 0.0),)
    sums = (tl.zeros((LANES,), tl.float32),) * len(totals)
    for pixel in range(LANES):
        chances = _pattern_chances(_of_lane(ones, pixel), tl.arange(0, LANES), _LANE_BITS)
        shares = _of_lane(counted, pixel)
        more = ()
        for index in tl.static_range(len(sums)):
            more = more + (sums[index] + chances[index // len(codes)] * shares[index % len(codes)],)
        sums = more
    return added(totals, sums)


@triton.jit
def write_joint_sums(totals: Values, out: Value) -> None:
    """Write what `add_joint_sums` has kept, with the codes of each pattern together."""
    codes: tl.constexpr = len(totals) >> (BITS - _LANE_BITS)
    for index in tl.static_range(len(totals)):
        tl.store(out + (index // codes * LANES + tl.arange(0, LANES)) * codes + index % codes, totals[index])


@triton.jit
def joint_backward(codes: Values, logits: Values, grad_output: Value) -> Any:
    """From the gradients of the joint sums, those of the codes' chances and of the logits."""
    LOOPED: tl.constexpr = BITS - _UNROLLED_BITS
    ones = _ones(logits)
    zero = tl.zeros_like(codes[0])
    grad_chances = (zero,) * len(codes)
    when_set = (zero,) * BITS
    whole = zero
    for lowest in range(1 << LOOPED):
        chances = _pattern_chances(ones, lowest, LOOPED)
        grad_gaps = grad_output + lowest * len(codes)
        gains = ()
        gain = zero
        for highest in tl.static_range(len(chances)):
            worth = zero
            more_grads = ()
            for code in tl.static_range(len(codes)):
                grad_gap = tl.load(grad_gaps + ((highest << LOOPED) * len(codes) + code))
                worth += grad_gap * codes[code]
                more_grads = more_grads + (grad_chances[code] + grad_gap * chances[highest],)
            grad_chances = more_grads
            gains = gains + (worth * chances[highest],)
            gain += gains[highest]
        more_when_set = ()
        for bit in tl.static_range(BITS):
            total = when_set[bit]
            if bit < LOOPED:
                total += (lowest >> bit & 1).to(tl.float32) * gain
            else:
                for highest in tl.static_range(len(gains)):
                    if highest >> (bit - LOOPED) & 1:
                        total += gains[highest]
            more_when_set = more_when_set + (total,)
        when_set = more_when_set
        whole = whole + gain
    grad_logits = ()
    for bit in tl.static_range(BITS):
        grad_logits = grad_logits + (tl.where(tl.abs(logits[bit]) > _SUREST, 0.0, when_set[bit] - ones[bit] * whole),)
    return grad_chances, grad_logits
