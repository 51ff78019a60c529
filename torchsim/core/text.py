"""Reading the text files that people write."""

import codecs
import os
import unicodedata
from pathlib import Path

_MARKS = {
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def _marked_encoding(content: bytes) -> str | None:
    return next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)


def _unmarked_encoding(content: bytes) -> str:
    if content[1:4:2] == b"\0\0":
        return "utf-16-le"
    if content[0:4:2] == b"\0\0":
        return "utf-16-be"
    return "utf-8"


def describe_lookalike(text: str) -> str | None:
    """The first character of `text` that word processors put in place of a plain one, and what to do about it."""
    for character in text:
        category = unicodedata.category(character)
        if character.isascii() and (character.isprintable() or character.isspace()):
            continue
        if category in ("Cc", "Cf"):
            remedy = "delete it"
        elif category.startswith("Z"):
            remedy = "type a plain space in its place"
        elif category in ("Pi", "Pf") or character in "„‚":
            remedy = "type a plain quote in its place"
        elif category == "Pd" or character == "−":
            remedy = "type a plain hyphen in its place"
        elif unicodedata.decomposition(character).startswith("<wide>"):
            remedy = f"type {unicodedata.normalize('NFKC', character)} in its place"
        else:
            continue
        return f"a {unicodedata.name(character, 'control character').lower()} (U+{ord(character):04X}); {remedy}"
    return None


def read_text(path: str | os.PathLike[str], encoding: str | None = None, advice: str = "save it as UTF-8") -> str:
    """The text of a file with "\\n" line ends. A byte-order mark decides the encoding, then `encoding`, then UTF-8."""
    content = Path(path).read_bytes()
    try:
        text = content.decode(_marked_encoding(content) or encoding or _unmarked_encoding(content))
    except LookupError as error:
        raise ValueError(f"encoding must be one that Python knows, such as 'cp1252', got {encoding!r}") from error
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise ValueError(f"line {line} of {path} is not {error.encoding} text; {advice}") from error
    return text.replace("\r\n", "\n").replace("\r", "\n")


def printable(text: str) -> str:
    """Text on one line, with escapes for its control characters and for a name's bytes that were not UTF-8."""
    if text.isprintable():
        return text
    shown = text.encode(errors="surrogateescape").decode(errors="backslashreplace")
    return "".join(repr(sign)[1:-1] if unicodedata.category(sign) in ("Cc", "Zl", "Zp") else sign for sign in shown)
