"""What a forked process may not do."""

import os

_IMPORTING_PROCESS = os.getpid()


def is_forked() -> bool:
    """Whether this process is a fork of the one that imported torchsim. GNU OpenMP would then hang."""
    return os.getpid() != _IMPORTING_PROCESS
