import pytest

from torchsim.cli import main


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Run `torchsim ...` in an empty folder. Returns standard output, or standard error if it is to fail.

    `command.said` holds the lines of standard error of the last run.
    """
    monkeypatch.chdir(tmp_path)

    def run(*arguments, code=0):
        returned = main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        assert returned == code, err
        run.said = err.splitlines()
        return err if code else out

    return run
