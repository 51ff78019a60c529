import os
import subprocess
import sys
from types import SimpleNamespace

import pytest

from torchsim.core import files
from torchsim.core.files import atomic_write


def test_a_failed_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "result"
    path.write_bytes(b"old")

    def fail():
        with atomic_write(path) as file:
            file.write(b"half")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fail()
    assert [(item, item.read_bytes()) for item in tmp_path.iterdir()] == [(path, b"old")]


def test_links_and_permissions_survive(tmp_path):
    real, link = tmp_path / "real", tmp_path / "link"
    real.touch(0o600)
    link.symlink_to(real)
    with atomic_write(link) as file:
        file.write(b"new")
    assert (link.is_symlink(), real.read_bytes(), real.stat().st_mode & 0o777) == (True, b"new", 0o600)


@pytest.mark.skipif(not hasattr(os, "geteuid") or os.geteuid() != 0, reason="only root can become another user")
def test_the_permissions_of_another_user():
    code = """
import os, runpy, sys, tempfile
atomic_write = runpy.run_path(sys.argv[1])["atomic_write"]
with tempfile.TemporaryDirectory(dir="/tmp") as folder:
    os.chdir(folder)
    for name, mode in {".": 0o755, "open": 0o777, "closed": 0o700, "sticky": 0o1777}.items():
        os.makedirs(name, exist_ok=True)
        os.chmod(name, mode)
    for name, mode in {"open/theirs": 0o644, "sticky/theirs": 0o666}.items():
        open(name, "w").close()
        os.chmod(name, mode)
    if os.fork():
        os.wait()
        sys.exit()
    os.setgroups([])
    os.setgid(65534)
    os.setuid(65534)
    for name in ("new", "open/theirs", "closed/new", "sticky/theirs", "open/new"):
        try:
            with atomic_write(name):
                pass
        except PermissionError as error:
            print(error, flush=True)
    os._exit(0)
"""
    lines = subprocess.check_output([sys.executable, "-c", code, files.__file__], text=True).splitlines()
    refused = ["new", "open/theirs", "closed/new", "sticky/theirs"]
    assert [line.split(":")[0] for line in lines] == [f"cannot write {name}" for name in refused]
    assert ".partial" not in "".join(lines)


def test_on_windows_a_folders_read_only_attribute_means_nothing(tmp_path, monkeypatch):
    (tmp_path / "file").touch(0o444)
    tmp_path.chmod(0o555)
    assert files.is_read_only(tmp_path)
    monkeypatch.setattr(files, "sys", SimpleNamespace(platform="win32"))
    assert not files.is_read_only(tmp_path)
    assert files.is_read_only(tmp_path / "file")
