"""The PTX instructions that compute one register from others, for all threads at once.

A register is an array of uint64 with the bits of each thread's value.
"""

import operator
import re

import numpy as np

_TYPE = re.compile(r"pred|bf16|tf32|[bsuf](8|16|32|64)")
_KINDS = {"b": "u", "u": "u", "s": "i", "f": "f"}
_ORDERS = {name: getattr(operator, name) for name in ("eq", "ne", "lt", "le", "gt", "ge")}
_ORDERS |= {"lo": operator.lt, "ls": operator.le, "hi": operator.gt, "hs": operator.ge}
_ROUNDINGS = {"rni": np.rint, "rzi": np.trunc, "rmi": np.floor, "rpi": np.ceil}


def width_of(kind):
    """The bytes of a type such as "f32"."""
    return 1 if kind == "pred" else int(kind.lstrip("bsuf")) // 8


def values_of(bits, kind):
    """A register as NumPy's numbers of that type."""
    if kind == "pred":
        return bits != 0
    if kind == "bf16":
        return (bits << 16).astype(np.uint32).view(np.float32)
    width = width_of(kind)
    return bits.astype(f"u{width}").view(f"{_KINDS[kind[0]]}{width}")


def bits_of(values):
    """The inverse of `values_of`. The sign of an integer fills the upper bits."""
    return (values.view(f"u{values.itemsize}") if values.dtype.kind == "f" else values).astype(np.uint64)


def _whole_quotient(a, b):
    """Towards zero."""
    return (a - np.fmod(a, b)) // b


def _divide(modifiers, a, b):
    if a.dtype.kind != "f":
        return _whole_quotient(a, b)
    if "rn" in modifiers:
        return a / b
    # The quick division multiplies by a rounded reciprocal, so that even x / x need not be 1.
    mantissa, exponent = np.frexp(b)
    return np.ldexp(a.astype(np.float64) * (1 / mantissa), -exponent).astype(a.dtype)


def _multiply(modifiers, a, b):
    if "wide" in modifiers:
        return a.astype(f"{a.dtype.kind}{2 * a.itemsize}") * b
    if "hi" in modifiers:
        upper = (a.astype(object) * b.astype(object)) >> (8 * a.itemsize)
        return upper.astype(a.dtype)
    return a * b


def _fused(a, b, c):
    exact = np.float64 if a.itemsize < 8 else np.longdouble
    return (a.astype(exact) * b + c).astype(a.dtype)


def _extreme(modifiers, values, *, with_nan, without_nan):
    found = values[0]
    for other in values[1:]:
        found = (with_nan if "NaN" in modifiers else without_nan)(found, other)
    return np.maximum(found, 0) if "relu" in modifiers else found


def _compare(modifiers, a, b):
    relation = modifiers[0]
    if a.dtype.kind != "f":
        return _ORDERS[relation](a, b)
    unordered = np.isnan(a) | np.isnan(b)
    if relation in ("nan", "num"):
        return unordered == (relation == "nan")
    return np.where(unordered, relation.endswith("u"), _ORDERS[relation.removesuffix("u")](a, b))


def _shortened(modifiers, value, spare):
    """The bits of a float32, rounded so that the last `spare` are zero."""
    bits, half = value.astype(np.float32).view(np.uint32), 1 << spare - 1
    carry = half if "rna" in modifiers else 0 if "rz" in modifiers else half - 1 + (bits >> spare & 1)
    return np.where(np.isnan(value), np.uint32(0x7FFF_FFFF), bits + carry) >> spare << spare


def _convert(modifiers, value, to):
    for rounding in set(modifiers) & set(_ROUNDINGS):
        value = _ROUNDINGS[rounding](value)
    if to == "bf16":
        return (_shortened(modifiers, value, spare=16) >> 16).astype(np.uint16)
    if to == "tf32":
        return _shortened(modifiers, value, spare=13)
    dtype = values_of(np.zeros(1, np.uint64), to).dtype
    if value.dtype.kind == "f" and dtype.kind != "f":
        limits = np.iinfo(dtype)
        value = np.clip(np.nan_to_num(value.astype(np.longdouble)), limits.min, limits.max)
    if "sat" in modifiers:
        value = np.clip(np.nan_to_num(value), 0, 1)
    return value.astype(dtype)


def _field(value, start, length):
    """`bfe`: so many bits, extended by their sign if the type has one."""
    spare = (8 * value.itemsize - length).astype(value.dtype)
    return value << (spare - start.astype(value.dtype)) >> spare


def _with_field(field, value, start, length):
    place = ((1 << length) - 1 << start).astype(value.dtype)
    return value & ~place | field << start.astype(value.dtype) & place


def _permute(low, high, selectors):
    """`prmt`: each byte is one of the eight of two registers, or that byte's sign."""
    source, result = low.astype(np.uint64) | high.astype(np.uint64) << 32, np.zeros_like(low)
    for place in range(4):
        selector = selectors >> 4 * place
        byte = (source >> 8 * (selector & 7) & 0xFF).astype(np.uint32)
        result |= np.where(selector & 8, 0xFF * (byte >> 7), byte) << 8 * place
    return result


def _count_ones(value):
    return np.unpackbits(value[:, None].view(np.uint8), axis=1).sum(1, dtype=np.uint32)


_PLAIN = {
    "mov": lambda a: a,
    "cvta": lambda a: a,
    "add": operator.add,
    "sub": operator.sub,
    "neg": operator.neg,
    "abs": np.abs,
    "rem": np.fmod,
    "and": operator.and_,
    "or": operator.or_,
    "xor": operator.xor,
    "not": operator.invert,
    "fma": _fused,
    "rcp": np.reciprocal,
    "sqrt": np.sqrt,
    "rsqrt": lambda a: 1 / np.sqrt(a),
    "ex2": np.exp2,
    "lg2": np.log2,
    "copysign": lambda sign, size: np.copysign(size, sign),
    "popc": _count_ones,
    "prmt": _permute,
}
_MODIFIED = {
    "mul": _multiply,
    "div": _divide,
    "setp": _compare,
    "min": lambda modifiers, *values: _extreme(modifiers, values, with_nan=np.minimum, without_nan=np.fmin),
    "max": lambda modifiers, *values: _extreme(modifiers, values, with_nan=np.maximum, without_nan=np.fmax),
}


def _in_halves(name, modifiers, sources):
    """An instruction on two values that share a register. So do the two predicates of a comparison."""
    kind = modifiers[-1].removesuffix("x2")
    bits = 8 * width_of(kind)
    low, high = [compute(name, [*modifiers[:-1], kind], [source >> by for source in sources]) for by in (0, bits)]
    return low & (1 << bits) - 1 | high << bits


def compute(name, modifiers, sources):
    """The result of an instruction, from its source registers."""
    if name == "cvt" and modifiers[-2].endswith("x2"):
        single = [modifier.removesuffix("x2") for modifier in modifiers]
        high, low = [compute(name, single, [source]) for source in sources]
        return low | high << 16
    if modifiers[-1].endswith("x2"):
        return _in_halves(name, modifiers, sources)
    *other_kinds, kind = filter(_TYPE.fullmatch, modifiers)
    values = [values_of(source, kind) for source in sources]
    if name in _PLAIN:
        result = _PLAIN[name](*values)
    elif name in _MODIFIED:
        result = _MODIFIED[name](modifiers, *values)
    elif name == "mad":
        product = _multiply(modifiers, *values[:2])
        result = product + sources[2].astype(product.dtype)
    elif name == "cvt":
        result = _convert(modifiers, values[0], to=other_kinds[0])
    elif name == "selp":
        result = np.where(sources[2] != 0, *values[:2])
    elif name in ("shl", "shr"):
        by = np.minimum(values_of(sources[1], "u32"), 64).astype(values[0].dtype)
        result = values[0] << by if name == "shl" else values[0] >> by
    elif name == "bfe":
        result = _field(*values)
    elif name == "bfi":
        result = _with_field(*values)
    else:
        raise NotImplementedError(f"the instruction {name}")
    if kind == "bf16" and name not in ("cvt", "setp"):  # NumPy has worked in float32.
        result = _convert(modifiers, result, to=kind)
    return bits_of(result)
