"""The cache of compiled kernels, tried on a copy of it with a tiny kernel whose helper lies in another file."""

import ast
import shutil
import sys
from pathlib import Path

import pytest

import torchsim
from tests.helpers import run_python

PACKAGE = Path(torchsim.__file__).parent
HELPER = "from torchsim.kernels.toolkit.jit import inline\n@inline\ndef factor():\n    return {}\n"
ENTRY = """
from torchsim.kernels.toolkit.helper import factor
from torchsim.kernels.toolkit.jit import kernel
@kernel
def scaled(value):
    return factor() * value
"""


@pytest.fixture
def folder(tmp_path):
    for name in ("core/files.py", "kernels/toolkit/cache.py", "kernels/toolkit/jit.py"):
        (tmp_path / "torchsim" / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(PACKAGE / name, tmp_path / "torchsim" / name)
    (tmp_path / "torchsim/__init__.py").touch()
    (tmp_path / "torchsim/kernels/toolkit/helper.py").write_text(HELPER.format(2))
    (tmp_path / "torchsim/kernels/toolkit/entry.py").write_text(ENTRY)
    return tmp_path


def run(folder, setup=""):
    """The kernel's results for an integer and a float, and how many of the two came from the cache."""
    code = f"""
import os, sys
os.environ.pop("NUMBA_CACHE_DIR", None)
sys.dont_write_bytecode = True
{setup}
from torchsim.kernels.toolkit.entry import scaled
print((scaled(5), scaled(0.25), len(scaled.stats.cache_hits)))
"""
    return ast.literal_eval(run_python(code, cwd=folder))


def test_a_change_to_any_source_compiles_anew_and_clears_the_old_code(folder):
    assert [run(folder), run(folder)] == [(10, 0.5, 0), (10, 0.5, 2)]
    (folder / "torchsim/kernels/toolkit/helper.py").write_text(HELPER.format(3))
    assert run(folder) == (15, 0.75, 0)
    assert len(list(folder.rglob("*.nbc"))) == 2


def test_damaged_files_are_compiled_again_and_mended(folder):
    run(folder)
    first, second = folder.rglob("*.nbc")
    first.write_bytes(b"")
    content = bytearray(second.read_bytes())
    content[len(content) // 2] ^= 1
    second.write_bytes(content)
    assert [run(folder), run(folder)] == [(10, 0.5, 0), (10, 0.5, 2)]


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
def test_no_room_to_write(folder):
    assert run(folder, "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))") == (10, 0.5, 0)
    assert list((folder / "torchsim/kernels/toolkit/__pycache__").iterdir()) == []


def test_compiled_code_draws_on_nothing_outside_the_sources_that_name_it():
    for path in (PACKAGE / "kernels").glob("*/cpu/*.py"):
        tree = ast.parse(path.read_text("utf-8"))
        modules = {node.module for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)}
        outside = {name for name in modules if name.startswith("torchsim") and not name.startswith("torchsim.kernels")}
        assert outside <= {"torchsim.core.files", "torchsim.core.internals", "torchsim.core.processes"}, path.name
