"""Errors as a person is told of them."""

from torchsim.core.extras import MissingExtraError
from torchsim.core.memory import is_out_of_memory


def describe_error(error: Exception) -> str:
    """One line."""
    if is_out_of_memory(error):
        return "there is not enough memory; use smaller images, or allow the process more"
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    text = " ".join(str(error).splitlines())
    return text if isinstance(error, (ValueError, OSError, MissingExtraError)) else f"{type(error).__name__}: {text}"


def is_bad_input(error: Exception) -> bool:
    """Whether one line says all that a person needs. Any other error is a fault, and keeps its traceback."""
    return isinstance(error, (ValueError, OSError, Warning, MissingExtraError)) or is_out_of_memory(error)
