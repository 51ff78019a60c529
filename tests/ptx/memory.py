"""The global and the shared memory of a launch, which refuse what a GPU would get wrong in silence.

A race is found from who touched a cell since the last barrier, so it does not depend on the order in which threads run.
"""

import ctypes
from typing import NamedTuple

import numpy as np
import torch

READ, WRITE, ADD = "read", "write", "add"
_SEVERAL, _ATOMICS = -1, -2
_TAG = 48  # From this bit up a pointer has the number of its tensor, so it cannot stray into another unseen.


class Fault(BaseException):
    """What a kernel did wrong. It is no `Exception`, which the package would answer with the definition."""


class Threads(NamedTuple):
    """The threads that make an access. `barriers` and `warp_barriers` name the last of each that they passed."""

    number: np.ndarray
    warp: np.ndarray
    program: np.ndarray
    barriers: np.ndarray
    warp_barriers: np.ndarray

    def among(self, chosen):
        return Threads(*[field[chosen] for field in self])


class _Ledger:
    """Who last read and wrote each cell, and in which period. Two parties must not meet in one, unless both read.

    Triton gives several threads of a program the same value to store. With `has_twins`, one instruction may do that.
    """

    def __init__(self, cells, race, has_twins=True):
        self.race = race
        self.has_twins = has_twins
        self.who = {kind: np.zeros(cells, np.int32) for kind in (READ, WRITE)}
        self.when = {kind: np.full(cells, -1, np.int64) for kind in (READ, WRITE)}

    def _has_another(self, kind, cells, who, now):
        return (self.when[kind][cells] == now) & (self.who[kind][cells] != who)

    def note(self, kind, cells, who, now):
        who = np.full_like(who, _ATOMICS) if kind == ADD else who
        others = (WRITE,) if kind == READ else (READ, WRITE)
        if any(self._has_another(other, cells, who, now).any() for other in others):
            raise Fault(self.race)
        kind = READ if kind == READ else WRITE
        is_shared = self._has_another(kind, cells, who, now)
        self.who[kind][cells] = who
        self.when[kind][cells] = now
        is_shared |= self.who[kind][cells] != who
        if kind == WRITE and is_shared.any() and not self.has_twins:
            raise Fault(self.race)
        self.who[kind][cells[is_shared]] = _SEVERAL


def _access(memory, kind, places, width, values):
    """Read, write or add at byte `places`. Gives what was there."""
    cells = places // width
    if kind == ADD:
        typed = memory.view(values.dtype)
        before = typed[cells]
        np.add.at(typed, cells, values)
        return before
    typed = memory[: len(memory) // width * width].view(f"u{width}")
    if kind == WRITE:
        typed[cells] = values
        differs = typed[cells] != values
        if width == 4:  # The sign of a NaN follows the order of a sum.
            differs &= ~(np.isnan(typed[cells].view(np.float32)) & np.isnan(values.view(np.float32)))
        if differs.any():
            raise Fault("threads write different values to one place")
    return typed[cells]


class Shared:
    """Each program's shared memory. It starts as NaN, which spoils any result that rests on it."""

    def __init__(self, programs, size, granule):
        self.size = size
        self.pitch = -(-size // 16) * 16
        self.granule = granule
        self.bytes = np.full(programs * self.pitch, 0xFF, np.uint8)
        self.by_warp = _Ledger(len(self.bytes) // granule, "a race between warps in shared memory")
        self.by_thread = _Ledger(len(self.bytes) // granule, "a race within a warp in shared memory")

    def access(self, kind, addresses, width, threads, values=None):
        places = addresses.astype(np.int32).astype(np.int64)
        if ((places < 0) | (places + width > self.size)).any():
            raise Fault("an access outside shared memory")
        places += threads.program * self.pitch
        for part in range(-(-width // self.granule)):
            cells = places // self.granule + part
            self.by_warp.note(kind, cells, threads.warp, threads.barriers)
            self.by_thread.note(kind, cells, threads.number, threads.warp_barriers)
        return _access(self.bytes, kind, places, width, values)


class _Storage:
    def __init__(self, storage, item):
        self.start = storage.data_ptr()
        self.bytes = np.ctypeslib.as_array((ctypes.c_uint8 * storage.nbytes()).from_address(self.start))
        self.by_program = _Ledger(len(self.bytes) // item, "a race between programs", has_twins=False)
        self.by_warp = _Ledger(len(self.bytes) // item, "a race between warps in global memory")


class _Argument(NamedTuple):
    """`is_own` marks the cells of the storage that belong to the tensor, and has one more for all beyond it."""

    name: str
    storage: _Storage
    item: int
    is_own: np.ndarray


class Global:
    """The tensors of a launch."""

    def __init__(self):
        self.arguments = []
        self.storages = {}

    def pointer_to(self, name, tensor):
        """Admit a tensor, and give the address that the kernel is to know it by."""
        storage, item = tensor.untyped_storage(), tensor.element_size()
        if (storage.data_ptr(), item) not in self.storages:
            self.storages[storage.data_ptr(), item] = _Storage(storage, item)
        is_own = torch.zeros(storage.nbytes() // item + 1, dtype=torch.bool)
        is_own.as_strided(tensor.shape, tensor.stride(), tensor.storage_offset()).fill_(True)
        self.arguments.append(_Argument(name, self.storages[storage.data_ptr(), item], item, is_own.numpy()))
        return len(self.arguments) << _TAG | tensor.data_ptr()

    def access(self, kind, addresses, width, threads, values=None):
        tags, found = addresses >> _TAG, np.zeros(len(addresses), f"u{width}")
        for tag in np.unique(tags).tolist():
            if not 0 < tag <= len(self.arguments):
                raise Fault("an access outside every tensor")
            chosen = tags == tag
            argument = self.arguments[tag - 1]
            places = (addresses[chosen] - (tag << _TAG)).astype(np.int64) - argument.storage.start
            self._check(kind, argument, places, width, threads.among(chosen))
            own_values = None if values is None else values[chosen]
            found[chosen] = _access(argument.storage.bytes, kind, places, width, own_values).view(found.dtype)
        return found

    def _check(self, kind, argument, places, width, threads):
        for part in range(width // argument.item):
            cells = places // argument.item + part
            if not argument.is_own[np.clip(cells, -1, len(argument.is_own) - 1)].all():
                raise Fault(f"an access outside the tensor {argument.name}")
            argument.storage.by_program.note(kind, cells, threads.program, 0)
            argument.storage.by_warp.note(kind, cells, threads.warp, threads.barriers)
