"""Running the PTX that Triton compiles, with checks: `with emulated_gpu(): torchsim.ssim(x, y)`.

All the threads of a launch run at once, as the entries of NumPy arrays. Where they part at a branch, those at the
earliest instruction go first, which brings them together again. What `ptxas` makes of the PTX is not seen.
"""

import ctypes
from contextlib import contextmanager
from functools import cache
from itertools import accumulate
from unittest import mock

import numpy as np

from tests.ptx import driver, tensor_cores
from tests.ptx.arithmetic import bits_of, compute, values_of, width_of
from tests.ptx.memory import ADD, READ, WRITE, Fault, Global, Shared, Threads
from tests.ptx.program import Address, parse
from torchsim.kernels.operation import OPERATIONS
from torchsim.kernels.toolkit.launch import Launch

_LANES = 32
_UNSET = 0x7FF8_DEAD_7FC0_DEAD  # NaN as either float, and far outside any tensor as an index.
_UNASKED_BYTES = 48 << 10  # The shared memory that a program may have without asking.
_MOST_STEPS = 5_000_000
_BY_WARP = "shfl", "vote", "redux", "ldmatrix", "stmatrix", "movmatrix", "mma", "wgmma"
_REDUCTIONS = {"add": np.add, "min": np.minimum, "max": np.maximum, "or": np.bitwise_or, "and": np.bitwise_and}


@cache
def _literal(text):
    if text[:2] in ("0f", "0d"):
        return int(text[2:], 16)
    return int(text.removesuffix("U"), 0) % 2**64


def _is_shared(instruction):
    is_access = instruction.name not in ("cp", "fence")
    return is_access and any(modifier.startswith("shared") for modifier in instruction.modifiers)


def _as_list(operand):
    return operand if isinstance(operand, list) else [operand]


class _Run:
    """One launch. `paths` has, for each instruction at which some threads stand, the mask of those threads."""

    def __init__(self, program, *, programs, block, shared_bytes, parameters, memory):
        self.program = program
        self.block = block
        self.memory = memory
        widths = [width_of(each.modifiers[-1]) for each in program.instructions if _is_shared(each)]
        *starts, static_bytes = accumulate(program.arrays.values(), initial=0)
        if shared_bytes <= _UNASKED_BYTES < shared_bytes + static_bytes:
            raise Fault(f"{program.name} has static shared memory, for which Triton's launcher does not ask")
        self.shared = Shared(programs, static_bytes + shared_bytes, granule=min([4, *widths]))
        number = np.arange(programs * block)
        self.threads = Threads(number, number // _LANES, number // block, number // block, number // _LANES)
        self.lane = number % _LANES
        self.copies, self.commits = [], np.zeros(len(number), int)
        self.paths = {0: np.ones(len(number), bool)}
        given = {"%tid.x": number % block, "%ctaid.x": number // block, "%laneid": self.lane, "%ntid.x": block}
        given |= {
            "%ctaid.y": 0,
            "global_smem": static_bytes,
            **dict(zip(program.arrays, starts, strict=True)),
            **parameters,
        }
        self.registers = {name: np.full(len(number), value, np.uint64) for name, value in given.items()}

    def read(self, operand):
        if isinstance(operand, Address):
            return self.read(operand.base) + np.uint64(operand.offset % 2**64)
        if operand not in self.registers:
            value = _literal(operand) if operand[0] in "-0123456789" else _UNSET
            self.registers[operand] = np.full(len(self.lane), value, np.uint64)
        return self.registers[operand]

    def write(self, name, bits, active):
        self.registers[name] = np.where(active, bits, self.read(name))

    def finish(self):
        for _ in range(_MOST_STEPS):
            if not self.paths:
                return
            place, here = self._take_next()
            instruction = self.program.instructions[place]
            try:
                self._step(instruction, place, here)
            except (Fault, NotImplementedError) as error:
                raise Fault(f"{self.program.name}: {error}, at `{instruction.text}`") from error
        raise Fault(f"{self.program.name} does not end")

    def _take_next(self):
        """The earliest instruction that can run, and its threads. At a barrier or a shuffle they wait for the rest."""
        for place in sorted(self.paths):
            instruction, waiting = self.program.instructions[place], self.paths.pop(place)
            if instruction.name not in ("bar", *_BY_WARP):
                return place, waiting
            together = self.block if instruction.name == "bar" and "warp" not in instruction.modifiers else _LANES
            ready = waiting.reshape(-1, together).all(1).repeat(together)
            self._move(waiting & ~ready, place)
            if ready.any():
                return place, ready
        raise Fault(f"{self.program.name}: some threads wait at a barrier or a shuffle that others never reach")

    def _move(self, threads, place):
        if threads.any():
            self.paths[place] = threads | self.paths.get(place, False)

    def _step(self, instruction, place, here):
        active = here
        if instruction.guard:
            active = here & ((self.read(instruction.guard) != 0) != instruction.negated)
        if instruction.name in ("bra", "ret"):
            self._move(here & ~active, place + 1)
            if instruction.name == "bra":
                self._move(active, self.program.labels[instruction.operands[0]])
            return
        if active.any():
            getattr(self, f"_{instruction.name}", self._arithmetic)(instruction, active)
        self._move(here, place + 1)

    def _arithmetic(self, instruction, active):
        result, *sources = instruction.operands
        self.write(result, compute(instruction.name, instruction.modifiers, [*map(self.read, sources)]), active)

    def _setp(self, instruction, active):
        """Of packed half floats it gives `p|q`, for the lower and the upper."""
        results, *sources = instruction.operands
        if ("|" in results) != instruction.modifiers[-1].endswith("x2"):
            raise NotImplementedError("a comparison with its complement")
        found = compute("setp", instruction.modifiers, [*map(self.read, sources)])
        for half, result in enumerate(results.split("|")):
            self.write(result, found >> 16 * half & 1, active)

    def _mov(self, instruction, active):
        """It also packs a vector into a register, and unpacks one."""
        results, sources = map(_as_list, instruction.operands)
        if len(results) == len(sources):
            return self.write(results[0], self.read(sources[0]), active)
        bits = 8 * width_of(instruction.modifiers[-1]) // max(len(results), len(sources))
        if len(sources) == 1:
            whole = self.read(sources[0])
            for index, result in enumerate(results):
                self.write(result, whole >> bits * index, active)
        else:
            parts = [(self.read(source) & (1 << bits) - 1) << bits * index for index, source in enumerate(sources)]
            self.write(results[0], sum(parts), active)

    def _bar(self, instruction, active):
        """Start a new period. Adding the number of threads keeps those of different warps and programs apart."""
        self.threads.warp_barriers[active] += len(active)
        if "warp" not in instruction.modifiers:
            self.threads.barriers[active] += len(active)

    def _touch(self, instruction, kind, addresses, width, active, values=None):
        space = self.shared if _is_shared(instruction) else self.memory
        values = None if values is None else values[active]
        found = np.zeros(len(active), np.uint64)
        found[active] = bits_of(space.access(kind, addresses[active], width, self.threads.among(active), values))
        return found

    def _vector_places(self, instruction, address, count, active):
        width, start = width_of(instruction.modifiers[-1]), self.read(address)
        if (start[active] % (width * count)).any():
            raise Fault("a misaligned access")
        return width, [start + index * width for index in range(count)]

    def _ld(self, instruction, active):
        results, address = _as_list(instruction.operands[0]), instruction.operands[1]
        kind = instruction.modifiers[-1]
        if instruction.modifiers[0].startswith("param"):
            return self.write(results[0], bits_of(values_of(self.read(address.base), kind)), active)
        width, places = self._vector_places(instruction, address, len(results), active)
        for result, place in zip(results, places, strict=True):
            self.write(result, bits_of(values_of(self._touch(instruction, READ, place, width, active), kind)), active)

    def _st(self, instruction, active):
        address, sources = instruction.operands[0], _as_list(instruction.operands[1])
        width, places = self._vector_places(instruction, address, len(sources), active)
        for source, place in zip(sources, places, strict=True):
            self._touch(instruction, WRITE, place, width, active, self.read(source).astype(f"u{width}"))

    def _atom(self, instruction, active):
        """Only sums. What was there before is not exact where threads meet, and no kernel reads it."""
        if "add" not in instruction.modifiers:
            raise NotImplementedError("an atomic that is no sum")
        *results, address, source = instruction.operands
        width, (place,) = self._vector_places(instruction, address, 1, active)
        amounts = values_of(self.read(_as_list(source)[0]), instruction.modifiers[-1])
        before = self._touch(instruction, ADD, place, width, active, amounts)
        for result in results:
            self.write(_as_list(result)[0], before, active)

    _red = _atom

    def _matrix_places(self, instruction, address, matrix):
        """Of an 8×8 matrix of 16 bits, a lane has two neighbours. Eight lanes give the addresses of its rows."""
        rows = self.read(address)[self.threads.number - self.lane + 8 * matrix + self.lane // 4]
        return rows + (self.lane % 4 * 4).astype(np.uint64)

    def _ldmatrix(self, instruction, active):
        results, address = instruction.operands
        for matrix, result in enumerate(_as_list(results)):
            places = self._matrix_places(instruction, address, matrix)
            bits = self._touch(instruction, READ, places, 4, active)
            self.write(result, tensor_cores.transposed(bits) if "trans" in instruction.modifiers else bits, active)

    def _stmatrix(self, instruction, active):
        address, sources = instruction.operands
        for matrix, source in enumerate(_as_list(sources)):
            places = self._matrix_places(instruction, address, matrix)
            bits = tensor_cores.transposed(self.read(source)) if "trans" in instruction.modifiers else self.read(source)
            self._touch(instruction, WRITE, places, 4, active, bits.astype(np.uint32))

    def _movmatrix(self, instruction, active):
        result, source = instruction.operands
        self.write(result, tensor_cores.transposed(self.read(source)), active)

    def _fence(self, instruction, active):
        """Every access is seen at once here."""

    def _cp(self, instruction, active):
        """An asynchronous copy lands when its thread waits for it. Until then its place in shared memory is NaN."""
        action = instruction.modifiers[1]
        if action in ("ca", "cg"):
            self._start_copy(instruction, active)
        if action in ("commit_group", "wait_all"):
            self.commits += active
        if action in ("wait_group", "wait_all"):
            spared = _literal(instruction.operands[0]) if instruction.operands else 0
            for places, values, group, waiting in self.copies:
                due = waiting & active & (group < self.commits - spared)
                self.shared.access(WRITE, places[due], values.itemsize, self.threads.among(due), values[due])
                waiting &= ~due
            self.copies = [copy for copy in self.copies if copy[-1].any()]

    def _start_copy(self, instruction, active):
        goal, source, size, taken = map(self.read, instruction.operands[:4])
        if ((goal | source * (taken != 0))[active] % size[0]).any():
            raise Fault("a misaligned access")
        width = min(int(size[0]), 8)
        for first in range(0, int(size[0]), width):
            values = self._touch(instruction, READ, source + first, width, active & (taken > first))
            unset = np.full(active.sum(), -1).astype(f"u{width}")
            self.shared.access(WRITE, goal[active] + first, width, self.threads.among(active), unset)
            self.copies.append((goal + first, values.astype(unset.dtype), self.commits.copy(), active.copy()))

    def _of_active(self, names, active):
        return [self.read(name)[active] for name in _as_list(names)]

    def _write_sums(self, names, sums, active):
        for name, values in zip(names, tensor_cores.registers_of(sums), strict=True):
            self.registers[name] = self.read(name).copy()
            self.registers[name][active] = bits_of(values)

    def _mma(self, instruction, active):
        result, kind = instruction.modifiers[-4:-2]
        if result != "f32":
            raise NotImplementedError("a product that is not summed in float32")
        left, right, sums = [self._of_active(names, active) for names in instruction.operands[1:]]
        operands = tensor_cores.left_operand(left, kind), tensor_cores.right_operand(right, kind)
        sums = tensor_cores.multiply_add(*operands, tensor_cores.sums_in(sums), kind, tensor_cores.AMPERE)
        self._write_sums(instruction.operands[0], sums, active)

    def _described(self, descriptor, rows, kind, is_transposed, active):
        """An operand in shared memory, as the first lane of each warp reads it."""
        leaders = np.flatnonzero(active)[::_LANES]
        places = tensor_cores.described_places(self.read(descriptor)[leaders], rows, kind, is_transposed)
        readers = self.threads.among(leaders.repeat(places[0].size))
        bits = self.shared.access(READ, places.ravel(), tensor_cores.width_of(kind), readers)
        return tensor_cores.operand_values(bits_of(bits), kind).reshape(places.shape)

    def _wgmma(self, instruction, active):
        """Four warps take 16 rows each. The product is there at once, so its fences and waits have nothing to do."""
        if instruction.modifiers[0] != "mma_async":
            return
        result, kind, _ = instruction.modifiers[-3:]
        names, left, right, adds, *flags = instruction.operands
        if result != "f32" or flags[:2] != ["1", "1"]:
            raise NotImplementedError("a product that is negated, or not summed in float32")
        transposes = [False, False, *[flag == "1" for flag in flags[2:]]]
        if isinstance(left, list):
            left = tensor_cores.left_operand(self._of_active(left, active), kind)
        else:
            rows = 16 * (self.threads.warp[active][::_LANES, None] % 4) + np.arange(16)
            left = self._described(left, rows, kind, transposes[-2], active)
        right = self._described(right, np.arange(2 * len(names)), kind, transposes[-1], active)
        sums = tensor_cores.sums_in([bits * (self.read(adds)[active] != 0) for bits in self._of_active(names, active)])
        self._write_sums(names, tensor_cores.multiply_add(left, right, sums, kind, tensor_cores.HOPPER), active)

    def _shfl(self, instruction, active):
        result, source, choice, bounds, _ = instruction.operands
        chosen = (self.read(choice) % _LANES).astype(np.int64)
        mode = instruction.modifiers[1]
        if (self.read(bounds)[active] != (0 if mode == "up" else _LANES - 1)).any():
            raise NotImplementedError("a shuffle within part of a warp")
        lanes = {"idx": chosen, "bfly": self.lane ^ chosen, "up": self.lane - chosen}[mode]
        lanes = np.where(lanes < 0, self.lane, lanes)
        self.write(result, self.read(source)[self.threads.number - self.lane + lanes], active)

    def _vote(self, instruction, active):
        if "ballot" not in instruction.modifiers:
            raise NotImplementedError("a vote that is no ballot")
        result, source, _ = instruction.operands
        votes = (self.read(source) != 0).astype(np.int64) << self.lane
        self.write(result, bits_of(votes.reshape(-1, _LANES).sum(1).repeat(_LANES)), active)

    def _redux(self, instruction, active):
        result, source, _ = instruction.operands
        values = values_of(self.read(source), instruction.modifiers[-1]).reshape(-1, _LANES)
        self.write(result, bits_of(_REDUCTIONS[instruction.modifiers[1]].reduce(values, 1).repeat(_LANES)), active)


def _parameters(program, packed, tensors, memory):
    """The value of each parameter, as the launcher packed it. The pointers after the last tensor are Triton's own."""
    remaining, values = iter(tensors.items()), {}
    for index, (name, size, is_pointer) in enumerate(program.parameters):
        values[name] = int.from_bytes(ctypes.string_at(packed[index], size), "little")
        if is_pointer and (named := next(remaining, None)):
            if values[name] != named[1].data_ptr():
                raise Fault(f"the launcher passed another address for {named[0]}")
            values[name] = memory.pointer_to(*named)
    return values


@contextmanager
def emulated_gpu(target=80, edit=lambda ptx: ptx):
    """Within it CPU tensors get the Triton kernels, compiled for `target`. It gives the names of those that have run.

    `edit` changes each kernel's PTX, to plant a fault.
    """
    started, faults, names = [], [], set()
    start, read = Launch.start, cache(lambda ptx: parse(edit(ptx)))

    def checked_start(launch, tensors):
        started[:] = launch, {name: tensors[name] for name in launch.kernel.parameters if name in launch.places}
        start(launch, tensors)
        if faults:
            raise faults.pop()

    @driver.OnLaunch
    def on_launch(sizes, packed):
        launch, tensors = started
        try:
            program, memory = read(launch.kernel.compiled(launch.variant, launch.device).asm["ptx"]), Global()
            parameters = _parameters(program, packed, tensors, memory)
            run = _Run(
                program, programs=sizes[0], block=sizes[3], shared_bytes=sizes[6], parameters=parameters, memory=memory
            )
            with np.errstate(all="ignore"):
                run.finish()
            names.add(launch.kernel.name)
        except BaseException as error:  # It cannot pass through the launcher, which is C.
            faults.append(error if isinstance(error, Fault) else Fault(repr(error)).with_traceback(error.__traceback__))

    for kernel in [operation.cuda for operation in OPERATIONS.values() if operation.cuda]:
        kernel.passed.clear()
        kernel.failed.clear()
    with (
        driver.installed(target, on_launch),
        mock.patch.object(Launch, "start", checked_start),
        mock.patch("torchsim.kernels.toolkit.launch.has_tensor_cores", return_value=target >= 80),
    ):
        yield names
