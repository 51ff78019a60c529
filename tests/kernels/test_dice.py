"""What the Triton kernels of `DiceLoss` are given. `tests/bilevel` has their results."""

from unittest import mock

import pytest
import torch

from tests.helpers import fused
from torchsim.losses import DiceLoss


@pytest.mark.usefixtures("triton_kernels")
def test_boolean_masks_are_read_without_a_copy():
    from torchsim.kernels.toolkit import launch

    device = "cuda" if torch.cuda.is_available() else "cpu"
    logits = torch.randn(2, 3, 5, 7, device=device)
    masks = logits > 0.5
    with fused("class_sums"), mock.patch.object(launch, "launch", wraps=launch.launch) as started:
        DiceLoss(activation="sigmoid")(logits, masks)
    targets = [call.kwargs["target"] for call in started.call_args_list if "target" in call.kwargs]
    assert targets[-1].data_ptr() == masks.data_ptr()
