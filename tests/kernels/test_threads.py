"""Kernels on several threads."""

import os
import sys

import pytest

from tests.helpers import run_python

TWO_THREADS = os.environ | {"OMP_NUM_THREADS": "2"}


def test_the_first_threaded_gradient_of_a_process_is_the_definitions():
    code = """
import torch, torchsim
from tests.helpers import all_close, gradients, noisy_pair
torch.set_num_threads(2)
for loss, shape in (
    (torchsim.losses.MSSSIMLoss(), (8, 3, 256, 256)),
    (torchsim.losses.SSIMLoss(border="reflect"), (1, 3, 80, 80)),
):
    pair = noisy_pair(*shape)
    with torchsim.backend("fused"):
        first = gradients(loss, *pair)
    with torchsim.backend("torch"):
        all_close(first, gradients(loss, *pair), 1e-3)
"""
    run_python(code, env=TWO_THREADS)


@pytest.mark.skipif(sys.platform == "win32", reason="needs a timer that sends signals")
def test_no_interrupt_is_lost_in_a_loop_of_threaded_steps():
    code = """
import random, signal, time, torch, torchsim
torch.set_num_threads(2)
x, y = torch.rand(2, 1, 1, 130, 130)
step = lambda: loss(x.requires_grad_(), y).backward()
loss, lost = torchsim.losses.SSIMLoss(), 0
step()
signal.signal(signal.SIGALRM, signal.default_int_handler)
random.seed(0)
for _ in range(400):
    try:
        signal.setitimer(signal.ITIMER_REAL, 0.002 * random.random() + 1e-4)
        while signal.getitimer(signal.ITIMER_REAL)[0]:
            step()
        time.sleep(0.1)
        lost += 1
    except KeyboardInterrupt:
        torch.set_grad_enabled(True)
print(lost)
"""
    assert run_python(code, env=TWO_THREADS) == "0"


def test_kernels_and_comparisons_work_once_the_main_thread_has_ended(tmp_path):
    code = """
import multiprocessing, os, threading, torch, torchsim
from torchsim.kernels.toolkit import threads
threads._openmp = lambda: None
multiprocessing.set_start_method("spawn")
torch.set_num_threads(2)
os.mkdir("x")
for number in range(6):
    torchsim.io.write_image(f"x/{number}.png", torch.rand(200, 200))
def later():
    threading.main_thread().join()
    print(set(torchsim.evaluate.compare_folders("x", "x", ["ssim"], batch_size=1).column("ssim").values()))
threading.Thread(target=later).start()
"""
    assert run_python(code, env=TWO_THREADS, cwd=tmp_path) == "{1.0}"
