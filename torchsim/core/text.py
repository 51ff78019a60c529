"""Reading the text files that people write."""

import codecs
import os
from pathlib import Path

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_text(path: str | os.PathLike[str], encoding: str | None = None, advice: str = "save it as UTF-8") -> str:
    """The text of a file with "\\n" line ends. A byte-order mark decides the encoding, then `encoding`, then UTF-8."""
    content = Path(path).read_bytes()
    marked = (
        "utf-8-sig"
        if content.startswith(codecs.BOM_UTF8)
        else next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    )
    unmarked = "utf-16-le" if content[1:4:2] == b"\0\0" else "utf-16-be" if content[0:4:2] == b"\0\0" else "utf-8"
    try:
        text = content.decode(marked or encoding or unmarked)
    except LookupError as error:
        raise ValueError(f"encoding must be one that Python knows, such as 'cp1252', got {encoding!r}") from error
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise ValueError(f"line {line} of {path} is not {error.encoding} text; {advice}") from error
    return text.replace("\r\n", "\n").replace("\r", "\n")
