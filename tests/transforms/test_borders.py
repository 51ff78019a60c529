import numpy as np
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.reference.structural import MODES
from torchsim.transforms.borders import pad

WIDTHS = st.tuples(st.integers(0, 14), st.integers(0, 14))


@settings(max_examples=200)
@given(
    st.tuples(st.integers(1, 6), st.integers(1, 6)),
    st.tuples(WIDTHS, WIDTHS),
    st.sampled_from(list(MODES)),
    st.sampled_from([np.uint16, np.float32]),
)
def test_equals_numpy_at_any_width(shape, widths, border, dtype):
    image = np.random.default_rng(0).integers(65536, size=shape).astype(dtype)
    (top, bottom), (left, right) = widths
    expected = np.pad(image, 14, MODES[border])[14 - top : 14 + shape[0] + bottom, 14 - left : 14 + shape[1] + right]
    assert np.array_equal(pad(torch.from_numpy(image), widths, border), expected)
