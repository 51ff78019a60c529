import json

import pytest
import torch

import torchsim
from tests.helpers import ON_THE_CPU, SAMPLES, running
from torchsim.cli import doctor as doctor_command
from torchsim.evaluate.diagnostics import doctor
from torchsim.kernels import devices


@pytest.fixture(autouse=True)
def compiled_ahead(monkeypatch):
    """The cases compile what they need."""
    calls = []
    monkeypatch.setattr(torchsim, "compile_kernels", lambda: calls.append("all"))
    monkeypatch.setattr(doctor_command, "time_steps", lambda device: [])
    return calls


@pytest.mark.slow
def test_every_op_is_run_and_is_sound(command):
    with running(*ON_THE_CPU):
        report = json.loads(command("doctor", "--device", "cpu", "--no-times", "--json"))
    (cpu,), stored = report["devices"], json.loads((SAMPLES / "doctor-v1.json").read_text())
    assert {kernel["status"] for kernel in cpu["kernels"]} == {"ok"}
    assert cpu["kernels"][0]["value_error"] < 1e-6
    assert (list(report), list(cpu)) == (list(stored), [*stored["devices"][0], "steps"])
    assert list(cpu["kernels"][0]) == list(stored["devices"][0]["kernels"][0])


def test_times_stand_beside_the_definition_and_the_peers(command, monkeypatch, compiled_ahead):
    monkeypatch.setattr(doctor_command, "CASES", doctor.CASES[:1])
    lines = command("doctor", "--device", "cpu").splitlines()
    assert compiled_ahead == ["all"]
    assert f"torch {torch.__version__.partition('+')[0]}" in lines[0]
    name, status, *numbers, peer, peer_time = lines[-1].split()
    assert (name, status, peer, len(numbers)) == ("SSIM", "ok", "pytorch-msssim", 5)
    assert min(map(float, [*numbers[-2:], peer_time])) > 0


@pytest.fixture
def _only_steps(monkeypatch):
    monkeypatch.setattr(doctor_command, "CASES", [])
    monkeypatch.setattr(doctor_command, "time_steps", doctor.time_steps)
    monkeypatch.setattr(doctor, "_SECONDS", 0)


@pytest.mark.usefixtures("_only_steps")
def test_a_step_of_every_loss_is_timed(command, monkeypatch):
    monkeypatch.setattr(doctor, "timed_shape", lambda device: (1, 3, 161, 161))
    (cpu,) = json.loads(command("doctor", "--device", "cpu", "--json"))["devices"]
    timed = {step["name"] for step in cpu["steps"] if step["seconds"] > 0}
    need_weights = {"LPIPSLoss", "DISTSLoss", "VGGLoss", "WassersteinDistortionLoss"}
    assert {name for name in torchsim.losses.__all__ if name.endswith("Loss")} - timed == {"Loss", *need_weights}


@pytest.mark.usefixtures("_only_steps")
def test_a_step_that_fails_is_reported(command, monkeypatch):
    monkeypatch.setattr(doctor, "timed_shape", lambda device: (1, 3, 60, 60))  # Too small for MS-SSIM alone.
    assert "1 of the checks failed" in command("doctor", "--device", "cpu", code=1)


def off_by_a_percent(x, y):
    return torchsim.ssim(x, y) * (1.01 if x.dtype == torch.float32 else 1)


@pytest.mark.parametrize("function", [off_by_a_percent, lambda x, y: 1 / 0])
def test_a_bad_kernel_is_reported_and_the_rest_go_on(command, monkeypatch, function):
    monkeypatch.setattr(doctor_command, "CASES", [doctor.Case("Bad", function), doctor.CASES[0]])
    assert "1 of the checks failed" in command("doctor", "--device", "cpu", "--no-times", code=1)


def test_a_machine_without_numba_has_no_kernels_and_no_fault(command, monkeypatch):
    monkeypatch.setattr(devices, "_NUMBA_FOUND", False)
    lines = command("doctor", "--device", "cpu").splitlines()
    without = {case.name for case in doctor.CASES for line in lines if case.name in line and "without Numba" in line}
    only_on_a_gpu = {"Contours", "Network", "Wasserstein distortion", "Dice"}
    assert {case.name for case in doctor.CASES} - without == only_on_a_gpu
