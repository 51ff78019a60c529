"""Reading the text of a PTX kernel."""

import re
from typing import NamedTuple


class Instruction(NamedTuple):
    """`@!%p1 ld.global.v2.b32 {%r1, %r2}, [%rd1 + 8]` has the guard %p1, negated, the name ld and three modifiers.

    An operand is a name or a literal, a list of them for a vector, or an `Address`.
    """

    guard: str | None
    negated: bool
    name: str
    modifiers: list[str]
    operands: list
    text: str


class Address(NamedTuple):
    base: str
    offset: int


class Parameter(NamedTuple):
    name: str
    size: int
    is_pointer: bool


class Program(NamedTuple):
    """`labels` gives the number of the instruction that follows each label, and `arrays` the bytes of static ones."""

    name: str
    parameters: list[Parameter]
    instructions: list[Instruction]
    labels: dict[str, int]
    arrays: dict[str, int]


_COMMENT_OR_DEBUG_LINE = re.compile(r"//.*|^\s*\.(loc|file|pragma)\b.*", re.MULTILINE)
_KERNEL = re.compile(r"\.entry\s+(\w+)\((.*?)\).*?\{(.*)\}", re.DOTALL)
_SHARED_ARRAY = re.compile(r"\.shared \.align \d+ \.b32 (\w+)\[(\d+)\]")
_LABEL = re.compile(r"([\w$]+):(?!:)")
_STATEMENT = re.compile(r"(?:@(!?)(\S+) )?(\S+) ?(.*)")
_OPERAND = re.compile(r"\{[^}]*\}|\[[^]]*\]|[^,\s]+")


def _operand(text):
    if text.startswith("{"):
        return text.strip("{}").replace(",", " ").split()
    if text.startswith("["):
        base, _, offset = text.strip("[]").replace(" ", "").partition("+")
        return Address(base, int(offset or "0", 0))
    return text


def _instruction(text):
    negation, guard, opcode, operands = _STATEMENT.fullmatch(text).groups()
    name, *modifiers = opcode.split(".")
    return Instruction(guard, bool(negation), name, modifiers, [*map(_operand, _OPERAND.findall(operands))], text)


def _parameter(declaration):
    _, kind, *hints, name = declaration.split()
    return Parameter(name, size=int(kind[2:]) // 8, is_pointer=".ptr" in hints)


def parse(ptx):
    """The one kernel in a module."""
    code = _COMMENT_OR_DEBUG_LINE.sub("", ptx.partition(".section")[0])
    name, declarations, body = _KERNEL.search(code).groups()
    instructions, labels = [], {}
    for statement in body.split(";"):
        labels |= dict.fromkeys(_LABEL.findall(statement), len(instructions))
        text = " ".join(_LABEL.sub("", statement).split()).lstrip("{} ")
        if text and not text.startswith("."):
            instructions.append(_instruction(text))
    arrays = {array: 4 * int(words) for array, words in _SHARED_ARRAY.findall(body)}
    return Program(name, [*map(_parameter, declarations.split(","))], instructions, labels, arrays)
