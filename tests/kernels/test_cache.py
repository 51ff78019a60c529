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
from torchsim.kernels.one.cpu.helper import factor
from torchsim.kernels.toolkit.jit import kernel
@kernel
def scaled(value):
    return factor() * value
"""


@pytest.fixture
def folder(tmp_path):
    for name in ("core/files.py", *(f"kernels/toolkit/{part}.py" for part in ("cache", "jit", "store", "team"))):
        (tmp_path / "torchsim" / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(PACKAGE / name, tmp_path / "torchsim" / name)
    (tmp_path / "torchsim/__init__.py").touch()
    (tmp_path / "torchsim/kernels/one/cpu").mkdir(parents=True)
    (tmp_path / "torchsim/kernels/one/cpu/helper.py").write_text(HELPER.format(2))
    (tmp_path / "torchsim/kernels/one/cpu/entry.py").write_text(ENTRY)
    return tmp_path


def run(folder, setup=""):
    """The kernel's results for an integer and a float, and how many of the two came from the cache."""
    code = f"""
import os, sys
os.environ.pop("NUMBA_CACHE_DIR", None)
os.environ["XDG_CACHE_HOME"] = os.path.abspath("users")
sys.dont_write_bytecode = True
{setup}
from torchsim.kernels.one.cpu.entry import scaled
print((scaled(5), scaled(0.25), len(scaled.stats.cache_hits)))
"""
    return ast.literal_eval(run_python(code, cwd=folder))


def test_a_change_to_a_source_compiles_anew_and_clears_the_old_code(folder):
    assert [run(folder), run(folder)] == [(10, 0.5, 0), (10, 0.5, 2)]
    (folder / "torchsim/kernels/one/cpu/helper.py").write_text(HELPER.format(3))
    assert run(folder) == (15, 0.75, 0)
    assert len(list(folder.rglob("*.nbc"))) == 2


def test_only_its_own_family_and_the_toolkit_name_a_kernel(folder):
    run(folder)
    for other in ("two/cpu/entry.py", "one/cuda/entry.py", "operation.py"):
        (folder / "torchsim/kernels" / other).parent.mkdir(parents=True, exist_ok=True)
        (folder / "torchsim/kernels" / other).write_text("changed = True")
    assert run(folder) == (10, 0.5, 2)
    (folder / "torchsim/kernels/toolkit/new.py").write_text("changed = True")
    assert run(folder) == (10, 0.5, 0)


@pytest.mark.skipif(sys.platform == "win32", reason="needs a folder that cannot be written")
def test_a_folder_that_cannot_be_written_is_still_read_and_the_users_takes_the_rest(folder):
    run(folder)
    own = folder / "torchsim/kernels/one/__pycache__"
    next(own.glob("*.nbc")).unlink()
    own.chmod(0o555)
    assert [run(folder), run(folder)] == [(10, 0.5, 1), (10, 0.5, 2)]
    assert len(list((folder / "users").rglob("*.nbc"))) == 1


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
    assert list((folder / "torchsim/kernels/one/__pycache__").iterdir()) == []


def test_compiled_code_draws_on_nothing_outside_the_sources_that_name_it():
    """What else it imports is only called from Python."""
    plain = {"core.internals", "core.numerics", "core.processes", "core.files", "kernels.differentiable"}
    kernels = PACKAGE / "kernels"
    for path in [*kernels.glob("*/cpu/*.py"), *kernels.glob("toolkit/*.py")]:
        tree = ast.parse(path.read_text("utf-8"))
        modules = {node.module for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)}
        inside = "torchsim.kernels.toolkit", f"torchsim.kernels.{path.relative_to(kernels).parts[0]}"
        outside = {name for name in modules if name.startswith("torchsim") and not name.startswith(inside)}
        assert {name.removeprefix("torchsim.") for name in outside} <= plain, path
