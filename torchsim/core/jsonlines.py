"""The JSON that the library writes."""

import json
import math
from typing import Any

_VERSION = 1


def _portable(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _portable(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        return _portable(value.tolist())
    if isinstance(value, (list, tuple)):
        return [_portable(item) for item in value]
    return json.dumps(value) if isinstance(value, float) and not math.isfinite(value) else value


def json_line(result: dict[str, Any]) -> str:
    """One versioned line of strict JSON. Infinity and NaN, which it lacks, become the strings "Infinity" and "NaN"."""
    return json.dumps(_portable({"version": _VERSION, **result}))
