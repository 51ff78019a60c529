"""Outputs that may not be written are refused before any work, and running out of memory is one line."""

import io
from pathlib import Path

import pytest
import torch

from torchsim import cli
from torchsim.io import write_image

WRITERS = {
    "map.png": "compare x/a.png x/a.png --map",
    "rows.csv": "compare x x -o",
    "page.html": "compare x x --report",
    "clean.png": "denoise x/a.png",
    "stream.bin": "encode x/a.png",
    "blocks.png": "encode x/a.png stream.bin --plot",
    "back.png": "decode x/a.png",
    "figure.png": "selfsim x/a.png --plot",
    "index.npz": "retrieve x --save",
    "sheet.png": "retrieve x x/a.png --plot",
    "demo.png": "demo -o",
}


@pytest.fixture(autouse=True)
def _files(command):
    Path("x").mkdir()
    Path("x/a.png").write_bytes(b"Any work would start by failing to read this.")
    Path("out").mkdir()


@pytest.mark.parametrize("name", WRITERS)
def test_a_read_only_file_and_an_unwritable_folder(command, name):
    output = Path("out", name)
    output.write_bytes(b"precious")
    output.chmod(0o444)
    (line,) = command(*WRITERS[name].split(), output, code=1).splitlines()
    assert f"cannot write {output}: it is read-only" in line
    assert output.read_bytes() == b"precious"
    output.unlink()
    Path("out").chmod(0o555)
    (line,) = command(*WRITERS[name].split(), output, code=1).splitlines()
    assert f"cannot write {output}: the folder" in line
    assert not list(Path("out").iterdir())


def test_an_unwritable_journal(command):
    Path("rows.csv.journal").mkdir(0o555)
    assert "cannot write the journal rows.csv.journal" in command("compare", "x", "x", "-o", "rows.csv", code=1)


@pytest.mark.parametrize("allocate", [bytearray, torch.empty])
def test_running_out_of_memory(command, monkeypatch, allocate):
    write_image("a.png", torch.rand(16, 16))
    monkeypatch.setattr("torchsim.denoise.nl_regression", lambda *_, **__: allocate(2**60))
    (line,) = command("denoise", "a.png", "b.png", code=1).splitlines()
    assert "not enough memory" in line


def test_commands_work_under_any_default_device(command):
    write_image("x/a.png", torch.rand(4, 32, 32))
    for line in ("compare x/a.png x/a.png --map m.png", "compare x x", "denoise x/a.png b.png", "selfsim x/a.png"):
        expected = command(*line.split())
        with torch.device("meta"):
            assert command(*line.split()) == expected


@pytest.mark.parametrize("name", cli._COMMANDS)
def test_the_help_prints_in_a_narrow_encoding(name, monkeypatch):
    monkeypatch.setattr("sys.stdout", terminal := io.TextIOWrapper(io.BytesIO(), encoding="cp1252"))
    with pytest.raises(SystemExit, match="0"):
        cli.main([name, "--help"])
    terminal.flush()
    assert terminal.buffer.getvalue().startswith(f"usage: torchsim {name}".encode())
