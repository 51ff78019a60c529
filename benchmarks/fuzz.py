"""Feed damaged streams and indexes to their readers, under a memory cap: python -m benchmarks.fuzz [--seconds 180]

Only ValueError may come out, and quickly. Any other outcome is printed, and its input goes to --keep. Linux only.
"""

import argparse
import collections
import io
import json
import random
import resource
import struct
import tempfile
import time
import zipfile
import zlib
from pathlib import Path

import numpy as np
import torch

from torchsim.codecs import fractal, mtc
from torchsim.codecs.stream import Reader, write_stream
from torchsim.texture import FeatureIndex
from torchsim.texture.metrics import NAMES

SAMPLES = Path(__file__).parents[1] / "tests" / "samples"
SIZES = (0, 1, 2, 31, 32, 33, 64, 255, 4096, 16384, 1 << 19, 1 << 28, 2**32 - 1)
VALUES = (None, True, -1, 0, 1, 3, 63, 10**6, 10**400, 0.5, float("nan"), "a", "quantile", [], [1, 2, 3], [[1]], {})
OPTIONS = ("radius", "points", "scales", "orientations", "variant", "variances", "threshold", "exponents", "softness")


def scrambled(data: bytes) -> bytes:
    content = bytearray(data)
    for _ in range(random.choice((1, 1, 2, 8))):
        place = random.randrange(len(content) + 1)
        length = random.choice((1, 1, 1, 4, 50))
        inserted = random.choice((length, length, length, 0))
        content[place : place + length] = random.choice(
            (random.randbytes(inserted), b"\xff" * inserted, bytes(inserted))
        )
    return bytes(content)


def damaged_stream(data: bytes) -> bytes:
    """Changes to the bytes, the size or the sections, with the checksum made right so that the parser meets them."""
    kind = random.randrange(3)
    if kind == 2:
        reader, sections = Reader(data, data[:4], ""), []
        while reader._rest:
            sections.append(reader.take(1 << 20, exact=False))
        for section in random.choices([section for section in sections if len(section)], k=random.choice((1, 3))):
            start = random.randrange(len(section))
            section[start : start + random.choice((1, 1, 9999))] = random.choice((0, 1, 255, random.randrange(256)))
        return write_stream(data[:4], reader.shape, sections)
    size = struct.pack(">BII", random.choice((1, 3)), *random.choices(SIZES, k=2))
    body = scrambled(data[:-4]) if kind else data[:5] + size + data[14:-4]
    return body + zlib.crc32(body).to_bytes(4, "big")


def damaged_index(data: bytes) -> bytes:
    """Changes to the archive's bytes, to those of one member, or to the meaning of the header."""
    kind = random.randrange(3)
    if kind == 0:
        return scrambled(data)
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    if kind == 1:
        name = random.choice(list(members))
        members[name] = scrambled(members[name][:200]) + members[name][200:]
    else:
        header = json.loads(np.load(io.BytesIO(members["header.npy"])).tobytes())
        header |= {"metric": random.choice(NAMES), "options": {random.choice(OPTIONS): random.choice(VALUES)}}
        if random.random() < 0.3:
            header[random.choice(list(header))] = random.choice(VALUES)
        np.save(stored := io.BytesIO(), np.frombuffer(json.dumps(header).encode(), np.uint8))
        members["header.npy"] = stored.getvalue()
    with zipfile.ZipFile(result := io.BytesIO(), "w", random.choice((zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED))) as out:
        for name, content in members.items():
            out.writestr(name, content)
    return result.getvalue()


def load_index(data: bytes) -> None:
    with tempfile.NamedTemporaryFile() as file:
        file.write(data)
        file.flush()
        FeatureIndex.load(file.name)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=180, help="for each reader")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--keep", type=Path, default=Path(tempfile.gettempdir()))
    arguments = parser.parse_args()
    random.seed(arguments.seed)
    torch.set_num_threads(1)
    colour = torch.rand(3, 70, 45, generator=torch.Generator().manual_seed(0))
    readers = {
        "fractal": (fractal.decode, damaged_stream, ["fractal-v1.bin"], [fractal.encode(colour, quality=60)]),
        "mtc": (mtc.decode, damaged_stream, ["mtc-v1.bin"], [mtc.encode(colour, quality=90)]),
        "index": (load_index, damaged_index, ["index-v1.npz", "index-v1-lebc.npz"], []),
    }
    used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (used + (1 << 29),) * 2)
    faults = 0
    for name, (read, damage, stored, made) in readers.items():
        seeds = [(SAMPLES / sample).read_bytes() for sample in stored] + made
        outcomes, slowest, end = collections.Counter(), 0.0, time.monotonic() + arguments.seconds
        while time.monotonic() < end:
            data = damage(random.choice(seeds))
            before = time.process_time()
            try:
                read(data)
                outcomes["read"] += 1
            except ValueError:
                outcomes["refused"] += 1
            except Exception as error:
                faults += 1
                (arguments.keep / f"{name}-{faults}.bin").write_bytes(data)
                print(f"{name}-{faults}.bin: {error!r}")
            slowest = max(slowest, time.process_time() - before)
        print(f"{name}: {dict(outcomes)}, the slowest in {slowest:.2f} s", flush=True)
    return int(faults > 0)


if __name__ == "__main__":
    raise SystemExit(main())
