"""Products of matrices on tensor cores: where their operands lie, and how their sums are rounded.

The rounding is that measured by Fasi, Higham, Mikaitis and Pranesh (2021) and by Khattak and Mikaitis (2025). Products
are exact. So many of them and the running sum are cut to a multiple of a power of two, added, and cut to float32.
"""

from typing import NamedTuple

import numpy as np

from tests.ptx.arithmetic import values_of

_GROUP, _MEMBER = np.divmod(np.arange(32), 4)
_SWIZZLES = np.array([16, 128, 64, 32])  # The bytes of a row, by the two top bits of a descriptor.


class Adder(NamedTuple):
    """It takes the products of `span` bytes of a row at once, and keeps `bits` below the largest one's first."""

    span: int
    bits: int


AMPERE, HOPPER = Adder(span=16, bits=24), Adder(span=32, bits=25)


def width_of(kind):
    return 4 if kind in ("tf32", "f32") else 2


def operand_values(bits, kind):
    """As float64. The cores do not look at the last 13 bits of a tf32."""
    return (values_of(bits & 0xFFFF_E000, "f32") if kind == "tf32" else values_of(bits, kind)).astype(np.float64)


def _tiles(registers, kind):
    """Each register of a warp is a tile of 8 rows of 16 bytes: (registers, warps, 8, values)."""
    bits = np.stack(registers)
    if width_of(kind) == 2:
        bits = np.stack([bits & 0xFFFF, bits >> 16 & 0xFFFF], -1)
    return operand_values(bits, kind).reshape(len(registers), -1, 8, 16 // width_of(kind))


def left_operand(registers, kind):
    """(warps, 16, k)."""
    tiles = _tiles(registers, kind)
    return np.concatenate([np.concatenate(tiles[half::2], -1) for half in (0, 1)], 1)


def right_operand(registers, kind):
    """Transposed: (warps, 8, k)."""
    return np.concatenate(_tiles(registers, kind), -1)


def _places_of_sums(count):
    index = np.arange(count)[:, None]
    return _GROUP + 8 * (index // 2 % 2), 8 * (index // 4) + 2 * _MEMBER + index % 2


def sums_in(registers):
    """(warps, 16, n)."""
    values = values_of(np.stack(registers), "f32").reshape(len(registers), -1, 32).swapaxes(0, 1)
    matrix = np.empty((len(values), 16, 2 * len(registers)))
    matrix[:, *_places_of_sums(len(registers))] = values
    return matrix


def registers_of(sums):
    """The inverse of `sums_in`, as float32."""
    count = sums.shape[-1] // 2
    return sums[:, *_places_of_sums(count)].swapaxes(0, 1).reshape(count, -1).astype(np.float32)


def described_places(descriptors, rows, kind, is_transposed):
    """The addresses in shared memory, (warps, rows, k), of an operand of `wgmma`. Each warp has its own `rows`."""
    fields = [(descriptors >> first & 0x3FFF).astype(np.int64)[:, None, None] << 4 for first in (0, 16, 32)]
    start, leading, stride = fields
    pitch = _SWIZZLES[descriptors >> 62][:, None, None]
    across, along = rows[..., None], np.arange(32 // width_of(kind))
    if is_transposed:
        across, along = along, across
        leading, stride = np.where(pitch == 16, stride, leading), np.where(pitch == 16, leading, stride)
    along = along * width_of(kind)
    places = start + across // 8 * stride + across % 8 * pitch + along // pitch * leading + along % pitch
    return places ^ (places >> 7 & pitch // 16 - 1) << 4


def _exponent(values):
    return np.where(values == 0, -500, np.frexp(values)[1] - 1)


def _cut(values, exponent):
    return np.ldexp(np.trunc(np.ldexp(values, -exponent)), exponent)


def multiply_add(left, right, sums, kind, adder):
    """`sums + left @ right.mT`."""
    count = adder.span // width_of(kind)
    for first in range(0, left.shape[-1], count):
        a, b = left[:, :, None, first : first + count], right[:, None, :, first : first + count]
        last_bit = np.maximum((_exponent(a) + _exponent(b)).max(-1), _exponent(sums)) - adder.bits
        sums = _cut(a * b, last_bit[..., None]).sum(-1) + _cut(sums, last_bit)
        sums = _cut(sums, np.maximum(_exponent(sums) - 23, -149))
    return sums


def transposed(register):
    """Of the 8×8 matrix of 16 bits that a register of a warp holds."""
    halves = np.stack([register & 0xFFFF, register >> 16 & 0xFFFF], -1).reshape(-1, 8, 8).swapaxes(1, 2).reshape(-1, 2)
    return halves[:, 0] | halves[:, 1] << 16
