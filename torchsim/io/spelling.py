"""Messages name options by their flags. A caller in Python is told the keywords instead."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

_KEYWORDS = {
    "--alpha last": 'alpha="last"',
    "--modcrop": 'sizes="modcrop"',
    "--resize": 'sizes="resize"',
    "--threshold": 'options={"threshold": ...}',
    "--data-range": "data_range",
    **{f"--{name}": f"{name}=True" for name in ("luma", "volume", "resume", "clip")},
    "--ignore-rotation": "ignore_rotation=True",
}
_WITH_VALUES = "axes|frame|background|raw|pattern|target-pattern|input-frames|target-frames|workers"
_FLAG = re.compile(rf"(?<![^\s(])(?:{'|'.join(_KEYWORDS)}|--(?:{_WITH_VALUES}))(?![\w-])")


def for_python(message: str) -> str:
    """A message with keywords in place of flags."""
    return _FLAG.sub(lambda flag: _KEYWORDS.get(flag[0], flag[0][2:].replace("-", "_") + "="), message)


@contextmanager
def errors_for_python() -> Iterator[None]:
    """Respell the refusals that are raised inside."""
    try:
        yield
    except (ValueError, ChildProcessError) as error:
        if len(error.args) == 1 and isinstance(error.args[0], str):
            error.args = (for_python(error.args[0]),)
        raise
