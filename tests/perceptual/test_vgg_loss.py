import pytest
import torch
from torch.nn import functional

from tests.helpers import all_close, close, gradients, noisy_pair
from tests.perceptual.peers import PlainVGGLoss
from tests.perceptual.test_networks import count_convolutions
from torchsim import losses
from torchsim.losses import VGGLoss


@pytest.mark.parametrize(
    ("options", "plain"),
    [
        ({}, {}),
        ({"net": "vgg16"}, {"net": "vgg", "taps": {2: 0.1, 7: 0.1, 14: 1, 21: 1, 28: 1}}),
        ({"layers": "relu2_2"}, {"taps": {8: 1}}),
        ({"layers": {"relu3_1": 2, "conv1_1": 0.5, "conv3_1": 1}}, {"taps": {0: 0.5, 10: 1, 11: 2}}),
        ({"layers": ["conv1_2", "relu1_2", "relu2_1"]}, {"taps": {2: 1, 3: 1, 6: 1}}),
        ({"layers": ["conv2_2"], "criterion": "l2"}, {"taps": {7: 1}, "criterion": functional.mse_loss}),
        ({"style_weight": 50}, {"style_weight": 50}),
    ],
    ids=["Real-ESRGAN", "VGG-16", "one name", "any order", "both sides of a ReLU", "l2", "style"],
)
def test_it_is_the_loss_on_torchvisions_layers(options, plain):
    pair = noisy_pair(2, 3, 19, 34, dtype=torch.float64)
    all_close(gradients(VGGLoss(**options), *pair), gradients(PlainVGGLoss(**plain).double(), *pair), 1e-9)


def test_the_two_terms_have_their_own_weights():
    pair, layers = noisy_pair(1, 3, 8, 8), ["relu1_2", "conv2_1"]
    features = VGGLoss(layers=layers)(*pair)
    style = VGGLoss(layers=layers, feature_weight=0, style_weight=1)(*pair)
    close(VGGLoss(layers=layers, feature_weight=0.5, style_weight=30)(*pair), 0.5 * features + 30 * style, 1e-5)


def test_it_stops_at_its_deepest_layer():
    loss = VGGLoss(layers="relu2_2")
    assert count_convolutions(lambda: loss(*noisy_pair(2, 2))) == 2 * 4


def test_a_kept_target_is_not_convolved_again():
    x, y = noisy_pair(2, 3, 16, 16)
    fixed = VGGLoss(layers={"conv1_2": 0.1, "relu3_1": 1}, style_weight=10).with_target(y)
    assert count_convolutions(lambda: fixed(x)) == 5
    all_close(gradients(fixed, x), gradients(lambda image: fixed.loss(image, y), x), 1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"layers": "conv5_4", "net": "vgg16"}, "layers of VGG-16.*end at conv1_2, conv2_2, conv3_3, conv4_3, conv5_3"),
        ({"layers": [2, 7]}, "like 'conv3_2'"),
        ({"layers": ["relu1_1", "relu1_1"]}, "each once"),
        ({"layers": {}}, "layers must name"),
        ({"layers": {"conv1_2": -1}}, r"layers\['conv1_2'\]"),
        ({"feature_weight": 0}, "always be 0"),
        ({"net": "vgg"}, "'vgg19'.*'vgg16'"),
        ({"weights": [0.1, 1]}, "weights must be the path"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        VGGLoss(**options)


def test_a_mask_is_refused_by_name():
    with pytest.raises(TypeError, match="VGGLoss has no option 'mask'"):
        VGGLoss(layers="relu1_1")(*noisy_pair(4, 4), mask=torch.ones(4, 4))


def test_the_least_size_is_that_of_the_deepest_layer():
    with pytest.raises(ValueError, match="VGG-19's conv4_1 needs 8×8"):
        VGGLoss(layers=["conv4_1", "conv1_1"])(*noisy_pair(7, 20))


def test_a_restorations_terms_can_be_made_by_name():
    assert [type(losses.get(name)) for name in ("vgg", "charbonnier")] == [VGGLoss, losses.CharbonnierLoss]
