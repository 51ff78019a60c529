"""Kernels on several threads."""

import os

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
