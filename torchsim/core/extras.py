"""Packages that only some files need."""

import importlib
from typing import Any


class MissingExtraError(ModuleNotFoundError):
    """An optional package is not installed."""


def import_extra(module: str, *, extra: str, purpose: str) -> Any:
    """Import a module, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise MissingExtraError(
            f'{purpose} needs the package {module}, from the extra "{extra}"; pip install {module}', name=module
        ) from error
