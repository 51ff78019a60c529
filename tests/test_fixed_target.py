import copy

import pytest
import torch

from tests.helpers import all_close, close, compiles_whole, gradients, noisy_pair
from tests.test_contract import CASES, Case
from torchsim import losses


@pytest.mark.parametrize("name", losses.names())
@pytest.mark.parametrize("targets", [1, 2])
def test_it_is_the_loss_itself(name, targets):
    case = CASES.get(name, Case())
    loss, (x, y) = losses.get(name, reduction="none", **case.options), noisy_pair(2, 3, *case.size)
    y = (255 * y[:targets]).byte() if not case.bilevel else y[:targets].round()
    for mode in (True, False):
        fixed = loss.with_target(y).train(mode)
        all_close(gradients(fixed, x), gradients(lambda image: loss(image, y), x), 1e-5)


def count_extractions(function):
    with torch.profiler.profile() as profile:
        function()
    return sum(event.name == "aten::fft_rfft2" for event in profile.events())


def test_the_features_are_found_once_unless_the_call_has_options():
    x, y = noisy_pair(1, 1, 20, 20)
    fixed = losses.LRIPlusLoss().with_target(y)
    assert [count_extractions(lambda: fixed(x)), count_extractions(lambda: fixed(x, softness=0.2))] == [1, 2]
    close(fixed(x, softness=0.2), losses.LRIPlusLoss(softness=0.2)(x, y))
    close(losses.LRIPlusLoss().with_target(y, softness=0.2)(x), fixed(x, softness=0.2))


def test_it_owns_its_target_and_follows_the_module():
    (x, y), loss = noisy_pair(1, 1, 20, 20), losses.LRILoss()
    expected, exact, rounded = loss(x, y), loss(x.double(), y), loss(x, y.half())
    fixed = loss.with_target(y)
    y.zero_()
    close(fixed(x), expected, 0)
    close(fixed(x.double()), exact, 0)
    close(copy.deepcopy(fixed).half()(x), rounded, 0)
    assert not fixed.state_dict()
    assert fixed.to("meta")(x.to("meta")).is_meta


@compiles_whole
def test_it_compiles_whole():
    (x, y), loss = noisy_pair(1, 1, 20, 20), losses.LRILoss()
    close(torch.compile(loss.with_target(y), fullgraph=True, backend="eager")(x), loss(x, y))


def test_nothing_is_kept_that_could_go_stale():
    class OfSquares(losses.LRILoss):
        def per_image(self, input, target, **options):
            return super().per_image(input.square(), target.square(), **options)

    x, y = noisy_pair(1, 1, 20, 20)
    close(OfSquares().with_target(y)(x), OfSquares()(x, y), 0)
    loss = losses.LRILoss(threshold=torch.nn.Parameter(torch.tensor(0.1)))
    fixed = loss.with_target(y)
    with torch.no_grad():
        loss.threshold += 0.1
    close(fixed(x), loss(x, y), 0)


def assign(fixed, target):
    fixed.target = target


def overwrite(fixed, target):
    fixed.target.copy_(target)


@pytest.mark.parametrize("name", ["lpips", "lri_distance", "stsim", "ssim"])
@pytest.mark.parametrize("change", [assign, overwrite])
def test_the_features_follow_a_new_target(name, change):
    old, new = torch.rand(2, 1, 3, 32, 32)
    fixed = losses.get(name).with_target(old.square())
    change(fixed, new)
    close(copy.deepcopy(fixed)(new), 0)
    close(fixed(new), 0)


def test_the_features_follow_a_new_option():
    x, y = noisy_pair(1, 1, 20, 20)
    fixed = losses.LRILoss(threshold=torch.tensor(0.1)).with_target(y)
    fixed.loss.threshold = torch.tensor(0.3)
    close(fixed(x), fixed.loss(x, y))


def test_features_found_under_inference_mode_still_train():
    x, y = noisy_pair(1, 1, 20, 20)
    fixed = losses.LRILoss().with_target(x)
    with torch.inference_mode():
        fixed.target = y
    all_close(gradients(fixed, x), gradients(lambda image: fixed.loss(image, y), x), 1e-5)


@compiles_whole
def test_a_compiled_loss_never_takes_old_features():
    old, new = torch.rand(2, 1, 1, 20, 20)
    fixed = losses.LRILoss().with_target(old)
    compiled = torch.compile(fixed, fullgraph=True, backend="aot_eager")
    compiled(old)
    assign(fixed, new)
    close(compiled(new), 0)
    overwrite(fixed, old)
    with pytest.raises(RuntimeError, match="changed in place"):
        compiled(old)


def test_mistakes_are_named():
    with pytest.raises(TypeError, match="target"):
        losses.LRILoss().with_target([1, 2])
    with pytest.raises(TypeError, match="no option 'soft'"):
        losses.LRILoss().with_target(torch.rand(20, 20), soft=1)
    with pytest.raises(ValueError, match=r"21×20.*20×20"):
        losses.LRILoss().with_target(torch.rand(20, 20))(torch.rand(21, 20))
