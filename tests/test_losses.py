import copy
import inspect
import pickle
import re

import pytest
import torch

import torchsim
from tests.helpers import close, flat, noisy_pair
from torchsim import losses


def test_reductions():
    x, y = noisy_pair(3, 2, 16, 16)
    each = 1 - torchsim.ssim(x, y, window_size=5)
    for reduction, expected in {"none": each, "mean": each.mean(), "sum": each.sum()}.items():
        close(losses.SSIMLoss(reduction=reduction, window_size=5)(x, y), expected)


def test_one_module_serves_any_channels(backend):
    loss = losses.SSIMLoss()
    for channels in (1, 3, 5):
        close(loss(flat(0.25, channels=channels), flat(0.5, channels=channels)), 1 - 0.800064)


def test_a_mask_goes_to_the_module_or_the_call():
    x, y = noisy_pair(1, 1, 16, 16)
    mask = torch.rand(16, 16) > 0.5
    expected = 1 - torchsim.ssim(x, y, mask=mask)[0]
    close(losses.SSIMLoss()(x, y, mask=mask), expected)
    loss = losses.SSIMLoss(mask=mask)
    for twin in (loss, copy.deepcopy(loss), pickle.loads(pickle.dumps(loss))):
        close(twin(x, y), expected)
    assert not loss.state_dict()
    assert loss.to("meta")(x.to("meta"), y.to("meta")).is_meta


def test_the_psnr_loss_follows_psnr():
    x, y = noisy_pair(1, 1, 16, 16)
    close(losses.PSNRLoss()(x, y), 80 - torchsim.psnr(x, y)[0], 1e-4)


def test_mistakes_are_caught_at_construction():
    with pytest.raises(TypeError, match=r"SSIMLoss has no option 'win_size'.*window_size"):
        losses.SSIMLoss(win_size=7)
    with pytest.raises(ValueError, match="reduction"):
        losses.SSIMLoss(reduction="average")
    for table in (losses, torchsim.metrics):
        with pytest.raises(ValueError, match=r"'ssim'.*got 'SSIM'"):
            table.get("SSIM")


def test_a_small_ssim_loss_keeps_its_digits(backend):
    x, y = noisy_pair(32, 32, noise=1e-5)
    close(losses.SSIMLoss()(x, y) / (1 - torchsim.ssim(x.double(), y.double())), 1, 1e-4)


CLASSES = [loss for loss in map(vars(losses).get, losses.__all__) if hasattr(loss, "metric")]


@pytest.mark.parametrize("loss", CLASSES)
def test_a_constructor_names_each_option_with_a_type_a_default_and_a_description(loss):
    parameters = inspect.signature(loss).parameters
    if loss.metric in torchsim.metrics.names() and "activation" not in parameters:  # Logits have their own options.
        assert set(torchsim.metrics.get(loss.metric).options) - {"log"} <= set(parameters)
    for name, parameter in parameters.items():
        assert parameter.kind is parameter.KEYWORD_ONLY
        assert parameter.empty not in (parameter.annotation, parameter.default)
        assert re.search(rf"^ +(\w+, )*{name}(, \w+)*:", loss.__doc__, re.M), name


@pytest.mark.parametrize("loss", CLASSES)
def test_every_bad_option_is_refused_at_construction(loss):
    switches = ("isometries", "interpolate", "estimated", "redraw", "include_background", "mask")
    for name in set(inspect.signature(loss).parameters) - set(switches):
        with pytest.raises((ValueError, TypeError), match=name.removesuffix("s")):
            loss(**{name: "nonsense"})


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: losses.SSIMLoss(preset="skimage"), "'scikit-image'"),
        (lambda: losses.LRILoss(softness=None), "softness"),
        (lambda: torchsim.evaluate.Accumulator("psnr", typo=1), "no option 'typo'"),
        (lambda: torchsim.evaluate.Accumulator("ms_ssim", border="mirror"), "border"),
        (lambda: torchsim.evaluate.as_torchmetric("ape", variant="APE"), "variant"),
        (lambda: torchsim.denoise.NLMeans(patch=4), "odd"),
    ],
)
def test_no_mistake_waits_for_the_first_batch(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


def test_sound_options_construct_whatever_size_they_need():
    volume = torch.rand(1, 1, 3, 50, 50)
    close(losses.SSIMLoss(window_size=(3, 41, 41))(volume, volume), 0)
    with torch.device("meta"):
        assert losses.SelfSimilarityLoss(block=64, space="wavelet").options == {"block": 64, "space": "wavelet"}


def test_a_users_own_subclass():
    class Doubled(losses.SSIMLoss):
        def __init__(self, factor, **options):
            super().__init__(**options)
            self.factor = factor

        def per_image(self, input, target, **options):
            return self.factor * super().per_image(input, target, **options)

    class Bare(losses.Loss):
        metric = "ssim"

    x, y = noisy_pair(16, 16)
    close(Doubled(2, window_size=5)(x, y), 2 * Bare(window_size=5)(x, y))


@pytest.mark.parametrize("name", ["lri_distance", "lbp_distance", "stsim2"])
def test_without_its_guard_a_texture_loss_is_the_bare_statistic(name):
    x, y = noisy_pair(32, 32)
    soft = {} if name == "stsim2" else {"softness": 0.1}
    metric = torchsim.metrics.get(name)
    close(losses.get(name, guard=0, **soft)(x, y), (metric(x, y, **soft) - metric.best).abs())
