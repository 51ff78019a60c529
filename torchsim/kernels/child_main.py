"""The script of the process that compiles CPU kernels. It starts by its path, and needs no `__main__` of the caller."""

import json
import os
import sys
import threading
from contextlib import suppress


def _end_with_parent() -> None:
    """The parent holds the other end of standard input, which closes even if it is killed."""
    pipe = os.dup(0)
    # On Windows, a read that waits on it would keep libraries from loading.
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)

    def watch() -> None:
        with suppress(OSError):
            os.read(pipe, 1)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _compile(paths: list[str], jobs: list[tuple[str, int, str]]) -> int:
    sys.path[:] = paths
    from torchsim.kernels.child import BUSY, locked
    from torchsim.kernels.operation import OPERATIONS

    code = 0
    for operation, variant, lock in jobs:
        kernel = OPERATIONS[operation].cpu
        assert kernel is not None
        with locked(lock, timeout=0) as is_mine:
            if is_mine:
                list(kernel.builds.values())[variant].load(on_miss=lambda: None)
            else:
                code = BUSY
    return code


if __name__ == "__main__":
    _end_with_parent()
    os._exit(_compile(**json.loads(sys.argv[1])))
