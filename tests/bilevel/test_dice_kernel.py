"""The Triton kernels of `DiceLoss`, on a GPU if there is one and otherwise in Triton's interpreter."""

import pytest
import torch

import torchsim
from tests.helpers import all_close, fused, gradients
from torchsim.losses import DiceLoss

pytestmark = [
    pytest.mark.usefixtures("triton_kernels"),
    pytest.mark.filterwarnings("ignore::RuntimeWarning"),  # NumPy's, about lanes that nothing reads.
]
DEVICE = "cuda" if torch.cuda.is_available() else "cpu"


def sample(classes=3):
    return 3 * torch.randn(2, classes, 17, 19), torch.randint(max(classes, 2), (2, 1, 17, 19))


def equals_float64(loss, x, y, tolerance=1e-5):
    with torchsim.backend("torch"):
        expected = gradients(lambda logits: loss(logits, y), x.double())
    with fused("class_sums", "class_sums_backward", "formula"):
        all_close(gradients(lambda logits: loss(logits, y.to(DEVICE)), x.to(DEVICE)), expected, tolerance)


@pytest.mark.parametrize("activation", ["softmax", "sigmoid"])
@pytest.mark.parametrize("cross_entropy", [0, 0.7])
@pytest.mark.parametrize("masks", [False, True])
def test_it_equals_float64(activation, cross_entropy, masks):
    x, y = sample()
    y = torch.rand_like(x) if masks else y
    y = y.masked_fill(torch.rand(y.shape) < 0.2, -100)
    equals_float64(DiceLoss(activation=activation, cross_entropy=cross_entropy, ignore_index=-100), x, y)


@pytest.mark.parametrize("options", [{"batch": True}, {"reduction": "sum"}, {"weight": (0.2, 1, 3), "beta": 0.7}])
def test_its_options(options):
    equals_float64(DiceLoss(cross_entropy=1, include_background=False, **options), *sample())


@pytest.mark.parametrize("dtype", [torch.bool, torch.uint8, torch.int8, torch.float16])
def test_labels_of_any_type(dtype):
    x, y = sample(classes=2)
    equals_float64(DiceLoss(ignore_index=256), x, y.to(dtype))


def test_channels_last_and_one_target_for_all():
    x, y = sample()
    equals_float64(DiceLoss(cross_entropy=1), x.contiguous(memory_format=torch.channels_last), y[:1])


def test_probabilities():
    x, y = sample()
    equals_float64(DiceLoss(activation=None), x.softmax(1), y)


def test_half_logits():
    x, y = sample()
    equals_float64(DiceLoss(cross_entropy=1), x.half(), y, 1e-3)


@pytest.mark.parametrize(("activation", "classes"), [("softmax", 3), ("sigmoid", 1)])
def test_sure_mistakes(activation, classes):
    x, y = sample(classes)
    equals_float64(DiceLoss(activation=activation, cross_entropy=1), 1e4 * x, y)


@pytest.mark.parametrize(("channels", "stray"), [(1, 3), (1, -1), (1, 0.5), (1, torch.nan), (3, 255)])
def test_a_stray_value_spoils_its_image_alone(channels, stray, monkeypatch):
    monkeypatch.setattr("torchsim.losses.segmentation.holds_values", lambda _: False)
    y = torch.ones(2, channels, 17, 19, device=DEVICE)
    y[1, 0, 2, 2] = stray
    with fused("class_sums"):
        found = DiceLoss(reduction="none", include_background=False)(sample()[0].to(DEVICE), y)
    assert found.isnan().tolist() == [False, True]
