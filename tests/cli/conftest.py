import json
import logging

import pytest

from torchsim.cli import main


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    """Keep the files that commands write out of the checkout."""
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def _no_news_of_compiling(monkeypatch):
    """Whether a command waits for a GPU's kernel, and says so, depends on what the machine has run before."""
    filters = [lambda record: "compiling its GPU kernel" not in record.getMessage()]
    monkeypatch.setattr(logging.getLogger("torchsim.kernels"), "filters", filters)


@pytest.fixture
def command(capsys):
    """Run `torchsim ...`. Returns standard output, or standard error if it is to fail.

    `command.said` holds the lines of standard error of the last run.
    """

    def run(*arguments, code=0):
        returned = main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        assert returned == code, err
        run.said = err.splitlines()
        return err if code else out

    return run


@pytest.fixture
def scores(command):
    return lambda *words: json.loads(command("compare", *words, "--json"))
