import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import close
from tests.reference import affine as reference
from torchsim.transforms import decimate, extract_blocks, fold_blocks, isometries


@given(st.integers(7, 20), st.integers(7, 20), st.integers(1, 7), st.integers(1, 7))
def test_folding_undoes_extraction_but_for_the_remainder(height, width, block, stride):
    image = 1 + torch.rand(2, height, width)
    blocks = extract_blocks(image, block, stride=stride)
    close(blocks[1].reshape(-1, block**2), reference.blocks(image[1], block, stride), 0)
    rows, columns = (torch.arange(side - (side - block) % stride) % stride < block for side in (height, width))
    close(fold_blocks(blocks, stride=stride), image[:, : len(rows), : len(columns)] * rows[:, None] * columns, 1e-5)


def test_the_isometries_are_the_eight_of_a_square():
    turned = isometries(torch.tensor([[1, 2], [3, 4]]))
    assert len(turned.flatten(1).unique(dim=0)) == 8
    assert turned[[0, 1, 4]].tolist() == [[[1, 2], [3, 4]], [[2, 4], [1, 3]], [[2, 1], [4, 3]]]


def test_decimation_averages_bytes_without_overflow():
    image = torch.randint(256, (7, 11), dtype=torch.uint8)
    close(decimate(image, 3), np.reshape(image[:6, :9].numpy(), (2, 3, 3, 3)).mean((1, 3)), 1e-4)
    with pytest.raises(ValueError, match=r"7×11.*8×8"):
        extract_blocks(image, 8)
