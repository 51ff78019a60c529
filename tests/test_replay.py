"""Replay from a CUDA graph, tried on the CPU with the stand-in of `tests.graphs`."""

import contextlib
import copy
import gc
import itertools
import pickle
import random
import weakref
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import pytest
import torch
from torch.utils.checkpoint import checkpoint

import torchsim
from tests.graphs import RecordedGraph
from tests.helpers import noisy_pair
from tests.test_contract import CASES, Case
from torchsim import evaluate, io, losses, metrics
from torchsim.core import constants, replay
from torchsim.core.replay import CUDAGraph, Replayer
from torchsim.losses import base

LOSSES = {loss.__name__: loss for loss in map(vars(losses).get, losses.__all__) if hasattr(loss, "metric")}
FEW_LAUNCHES = "SSIMLoss", "L1SSIMLoss", "SSIMDistanceLoss", "PSNRLoss", "DiceLoss"


@pytest.fixture(autouse=True)
def graphs(monkeypatch):
    stand_in = type("Graphs", (RecordedGraph,), {})
    monkeypatch.setattr(replay, "CUDAGraph", stand_in)
    monkeypatch.setattr(replay, "_all_steps", weakref.WeakSet())
    monkeypatch.delenv("TORCHSIM_REPLAY", raising=False)
    monkeypatch.setattr(replay.internals, "compiler_uses_cuda_graphs", lambda: False)  # Whatever other tests compiled.
    if not replay._IS_RECENT_TORCH:
        pytest.skip("replay needs torch 2.9")
    with torchsim.backend("torch"):
        yield stand_in


def ordinary():
    return mock.patch.dict("os.environ", TORCHSIM_REPLAY="0")


def pair(size=(12, 14), images=2):
    x, y = noisy_pair(images, 3, *size)
    return x.requires_grad_(), y


def small_loss(**options):
    return losses.MSSSIMLoss(scales=2, window_size=3, **options)


def step(loss, *images, **options):
    """The value, and the gradients under unequal weights."""
    value = loss(*images, **options)
    leaves = [tensor for tensor in (*images, *options.values()) if getattr(tensor, "requires_grad", False)]
    weights = torch.linspace(-2, 3, value.numel()).view_as(value)
    return value, *torch.autograd.grad(value, leaves, weights)


def warmed(loss, *images, **options):
    images = images or pair()
    for _ in range(3):
        loss(*images, **options)
    return loss


def same(actual, expected):
    for found, wanted in zip(actual, expected, strict=True):
        torch.testing.assert_close(found, wanted, rtol=0, atol=2e-5 * wanted.detach().abs().max().item())


@pytest.fixture
def check(graphs):
    """Assert that a function gives what it does without replay, from so many replays."""

    def check(function, *args, replays=1, **options):
        before = graphs.replays
        actual = function(*args, **options)
        assert graphs.replays - before == replays
        with ordinary():
            same(actual, function(*args, **options))

    return check


@pytest.mark.parametrize("name", LOSSES)
def test_every_loss_gives_its_ordinary_value_and_gradient(name, check):
    case = CASES.get(LOSSES[name].metric, Case())
    required = {"variances": torch.rand(82) + 0.1} if name == "STSIMMLoss" else {}
    loss = LOSSES[name](reduction="none", **case.options, **required)
    x, y = pair(case.size)
    warmed(loss, x.detach().clamp(0, 1).requires_grad_(), y.clamp(0, 1))
    assert not base._replayers.get(loss, Replayer()).refused
    check(step, loss, *pair(case.size), replays=name not in FEW_LAUNCHES)


@pytest.mark.parametrize("reduction", ["mean", "none"])
def test_a_loss_on_labels_is_replayed(reduction, check):
    def labelled():
        return torch.randn(2, 3, 6, 7, requires_grad=True), torch.randint(-1, 3, (2, 6, 7))

    loss = losses.HausdorffLoss(reduction=reduction, weight=(1, 2, 3), ignore_index=-1, spacing=(2, 1))
    check(step, warmed(loss, *labelled()), *labelled())


@pytest.mark.parametrize("reduction", ["mean", "sum", "none"])
@pytest.mark.parametrize("images", [1, 3])
def test_each_reduction_is_replayed(reduction, images, check):
    check(step, warmed(small_loss(reduction=reduction), *pair(images=images)), *pair(images=images))


def test_a_changed_reduction_is_seen(check):
    loss = warmed(small_loss())
    loss.reduction = "sum"
    check(step, loss, *pair(), replays=0)


def test_a_changed_option_is_seen(check):
    loss = warmed(small_loss())
    loss.options["window_size"] = 5
    check(step, loss, *pair(), replays=0)


def test_an_option_of_the_call_is_seen(check):
    check(step, warmed(small_loss()), *pair(), replays=0, sigma=0.5)


def test_a_list_written_in_place_is_seen(check):
    weights = [0.5, 0.5]
    loss = warmed(losses.MSSSIMLoss(weights=weights, window_size=3))
    weights[0] = 0.1
    check(step, loss, *pair(), replays=0)


def test_a_replaced_mask_is_seen(check):
    loss = warmed(small_loss(mask=torch.rand(12, 14)))
    loss.mask = torch.rand(12, 14)
    check(step, loss, *pair())


def test_a_mask_written_in_place_is_seen(check):
    loss = warmed(small_loss(mask=torch.rand(12, 14)))
    loss.mask.data[:6] = 0
    check(step, loss, *pair())


def test_a_tensor_of_the_call_is_seen(check):
    check(step, warmed(small_loss(), mask=torch.rand(12, 14)), *pair(), mask=torch.rand(12, 14))


def test_a_trained_weight_gets_its_gradient(check):
    loss = warmed(small_loss(mask=torch.nn.Parameter(torch.rand(12, 14))))
    loss.mask.data.square_()
    x, y = pair()
    check(lambda: torch.autograd.grad(loss(x, y), [x, loss.mask]))


@pytest.mark.parametrize("in_place", [False, True])
def test_a_changed_kept_target_is_seen(in_place, check):
    x, y = pair((19, 26))
    loss = warmed(losses.LBPLoss().with_target(y), x)
    if in_place:
        loss.target.square_()
    else:
        loss.target = y.square()
    check(step, loss, x)


def test_several_calls_share_one_backward(check):
    loss, (a, y), (b, z) = warmed(small_loss()), pair(), pair()

    def both():
        values = loss(a, y), loss(b, z)
        return *values, *torch.autograd.grad(values[0] + 3 * values[1], [a, b])

    check(both, replays=2)


@pytest.mark.parametrize("reduction", ["mean", "none"])
def test_a_target_gets_its_gradient(reduction, check):
    x, y = pair()
    loss = warmed(small_loss(reduction=reduction), x, y.requires_grad_())
    check(step, loss, pair()[0], y)


def test_a_target_shared_by_unreduced_losses_takes_the_ordinary_path(check):
    x, y = pair()[0], pair(images=1)[0]
    check(step, warmed(small_loss(reduction="none"), x, y), x, y, replays=0)


def test_a_scaled_half_precision_gradient_does_not_underflow(check):
    x, y = pair()
    x = (x.detach() * 6e4).half().requires_grad_()
    y = y * 6e4
    loss = warmed(small_loss(data_range=6e4), x, y)
    found = torch.autograd.grad(loss(x, y) * 65536, x)[0]
    with ordinary():
        torch.testing.assert_close(found, torch.autograd.grad(loss(x, y) * 65536, x)[0], rtol=2e-3, atol=1e-6)
    assert base._replayers[loss].steps


def test_the_sliced_wasserstein_loss_follows_its_mode(check):
    loss = warmed(losses.SlicedWassersteinLoss(scales=1, directions=4))
    check(step, loss.eval(), *pair(), replays=0)


@pytest.mark.parametrize("draw", [random.random, lambda: torch.rand(())])
def test_a_random_function_draws_afresh(draw):
    replayer, images = Replayer(), noisy_pair(4, 4)
    assert len({float(replayer(lambda x, _: x.sum() * draw(), *images, {})) for _ in range(8)}) == 8


def second_derivative(loss, x, y):
    (gradient,) = torch.autograd.grad(loss(x, y), x, create_graph=True)
    return gradient, *torch.autograd.grad(gradient.square().sum(), x)


def test_second_derivatives_work(check):
    check(second_derivative, warmed(small_loss()), *pair())


def test_a_second_derivative_has_the_reduction_of_its_forward():
    loss, (x, y) = warmed(small_loss()), pair()
    expected, value = torch.autograd.grad(loss(x, y), x), loss(x, y)
    loss.reduction = "sum"
    same(torch.autograd.grad(value, x, create_graph=True), expected)


def test_a_second_derivative_refuses_an_overwritten_target():
    x, y = pair()
    value = warmed(small_loss())(x, y)
    y.zero_()
    with pytest.raises(RuntimeError, match="inplace"):
        torch.autograd.grad(value, x, create_graph=True)


def test_a_retained_graph_outlasts_other_replays(check):
    loss, (x, y), other = warmed(small_loss()), pair(), pair()

    def twice():
        value = loss(x, y)
        first = torch.autograd.grad(3 * value, x, retain_graph=True)
        loss(*other)
        return *first, *torch.autograd.grad(value, x)

    check(twice, replays=2)


def test_batched_gradients_work(check):
    loss, (x, y) = warmed(small_loss(reduction="none")), pair()
    check(lambda: torch.autograd.grad(loss(x, y), x, torch.eye(2), is_grads_batched=True))


def test_a_value_kept_after_backward_does_not_hold_the_target():
    x, y = pair()
    value, target = warmed(small_loss())(x, y), weakref.ref(y)
    value.backward()
    del y
    assert target() is None


def test_the_compiler_takes_the_ordinary_path(check):
    check(step, torch.compile(warmed(small_loss()), backend="eager", fullgraph=True), *pair(), replays=0)


def test_torch_func_takes_the_ordinary_path(check):
    check(torch.func.grad_and_value(warmed(small_loss())), *pair(), replays=0)


@pytest.mark.parametrize("reentrant", [False, True])
def test_checkpointing_works(reentrant, check):
    loss, (x, y) = warmed(small_loss()), pair()

    def checkpointed():
        x.grad = None
        checkpoint(loss, x, y, use_reentrant=reentrant).backward()
        return [x.grad]

    check(checkpointed, replays=0)


@pytest.mark.parametrize("captured", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("replayed", [torch.no_grad, torch.inference_mode])
def test_a_loss_without_gradients_is_replayed(captured, replayed, check):
    with captured():
        loss = warmed(small_loss())
    with replayed():
        first, second = pair(), pair()
        check(lambda: [loss(*first), loss(*second)], replays=2)
        assert not loss(*first).requires_grad


@contextlib.contextmanager
def deterministic():
    torch.use_deterministic_algorithms(True)
    try:
        yield
    finally:
        torch.use_deterministic_algorithms(False)


@pytest.mark.parametrize(
    "setting",
    [
        lambda: torch.autocast("cpu"),
        lambda: torchsim.backend("auto"),
        deterministic,
        lambda: torch.backends.cudnn.flags(enabled=True, allow_tf32=False),
    ],
    ids=["autocast", "backend", "deterministic", "tf32"],
)
def test_a_setting_has_its_own_graph(setting, check):
    loss = warmed(losses.PercentageErrorLoss())
    with setting():
        check(step, loss, *pair(), replays=0)
        check(step, warmed(loss), *pair())


def test_another_stream_takes_the_ordinary_path(graphs, check):
    loss = warmed(small_loss())
    graphs.on_default_stream = False
    check(step, loss, *pair(), replays=0)


def test_another_thread_takes_the_ordinary_path(check):
    loss, images = warmed(small_loss()), pair()
    with ThreadPoolExecutor(1) as pool:
        check(lambda: pool.submit(torchsim.backend("torch")(step), loss, *images).result(), replays=0)


def test_anomaly_detection_takes_the_ordinary_path(check):
    loss = warmed(small_loss())
    with torch.autograd.set_detect_anomaly(True):
        check(step, loss, *pair(), replays=0)


def test_a_users_subclass_takes_the_ordinary_path(check):
    class Own(losses.LBPLoss):
        pass

    check(step, warmed(Own()), *pair(), replays=0)


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy, lambda loss: pickle.loads(pickle.dumps(loss))])
def test_a_copy_starts_without_graphs(duplicate, check):
    check(step, duplicate(warmed(small_loss())), *pair(), replays=0)


def test_the_switch_turns_replay_off(graphs):
    with ordinary():
        warmed(small_loss())
    assert graphs.captures == 0


def test_a_meaningless_switch_is_refused(monkeypatch):
    loss = small_loss()
    monkeypatch.setenv("TORCHSIM_REPLAY", "never")
    with pytest.raises(ValueError, match="TORCHSIM_REPLAY"):
        loss(*pair())


def test_a_graph_that_computes_only_once_is_not_trusted(graphs, check, monkeypatch):
    real = graphs.replay
    monkeypatch.setattr(graphs, "replay", lambda self: self.replays or real(self))
    loss = warmed(small_loss())
    assert list(base._replayers[loss].refused.values()) == ["it disagrees with the ordinary call"]


def test_a_graph_with_a_wrong_gradient_is_not_trusted():
    replayer, images, slopes = Replayer(), pair(), itertools.count(1)
    for _ in range(3):
        replayer(lambda x, _: (x - x.detach()).sum() * next(slopes) + 1, *images, {})
    assert list(replayer.refused.values()) == ["it disagrees with the ordinary call"]


def test_a_batch_of_nan_vouches_for_no_graph(graphs):
    x, y = pair()
    warmed(small_loss(), x, y * torch.nan)
    assert graphs.captures == 0


def test_a_failed_capture_is_not_tried_again(graphs):
    replayer = Replayer()
    for _ in range(9):
        x, y = noisy_pair(4, 4)
        assert replayer(lambda x, y: x.sum() * y.sum().item(), x, y, {}) == x.sum() * y.sum()
    assert (graphs.captures, graphs.replays, gc.isenabled()) == (1, 0, True)


def test_graphs_are_freed_with_the_loss():
    loss = warmed(small_loss())
    assert len(replay._all_steps) == 1
    del loss
    assert len(replay._all_steps) == 0


def test_a_graph_holds_the_constants_that_it_reads():
    replayer = Replayer()
    for _ in range(3):
        replayer(lambda x, _: x * constants.constant((1.0, 7.0), x), *noisy_pair(2, 2), {})
    (found,) = replayer.steps.values()
    assert [value.tolist() for value in found.constants.values()] == [[1, 7]]


def product(x, y):
    return (x * y).sum()


def test_random_sizes_stay_within_the_bounds(graphs, monkeypatch):
    monkeypatch.setattr(replay, "MAX_BYTES", 2000)
    replayer, sizes = Replayer(), random.Random(0)
    for _ in range(1000):
        replayer(product, *noisy_pair(4, sizes.randint(1, 40)), {})
        assert sum(held.size for held in replay._all_steps) <= 2000
        assert len(replayer.seen) <= 16
    assert 0 < graphs.captures <= replay.MAX_GRAPHS + 16


def test_shapes_that_never_recur_are_not_captured(graphs):
    replayer = Replayer()
    for width in range(1, 1001):
        replayer(product, *noisy_pair(1, width), {})
    assert (graphs.captures, len(replayer.seen)) == (0, 16)


def test_an_idle_graph_gives_way(monkeypatch):
    monkeypatch.setattr(replay, "MAX_GRAPHS", 1)
    monkeypatch.setattr(replay, "_IDLE_CALLS", 5)
    replayer = Replayer()
    for width in [2] * 3 + [3] * 6:
        replayer(product, *noisy_pair(1, width), {})
    assert [held.inputs[0].shape for held in replayer.steps.values()] == [(1, 3)]


def test_large_inputs_are_not_captured(graphs, monkeypatch):
    monkeypatch.setattr(replay, "MAX_VALUES", 100)
    warmed(small_loss())
    assert graphs.captures == 0


def test_nothing_is_captured_on_a_full_device(graphs):
    graphs.free = 1 << 30
    warmed(small_loss())
    assert graphs.captures == 0


@pytest.fixture
def cuda(monkeypatch):
    """A mock of `torch.cuda`, to see the order of the calls to it."""
    cuda = mock.MagicMock()
    cuda.memory_reserved.return_value = 0
    monkeypatch.setattr(replay, "torch", mock.MagicMock(cuda=cuda))
    monkeypatch.setattr(replay.internals, "abandon_graph_pool", cuda.abandon_graph_pool)
    return cuda


def test_a_callers_own_capture_takes_the_ordinary_path(cuda):
    cuda.current_stream = cuda.default_stream
    cuda.is_current_stream_capturing.side_effect = [False, True]
    assert [CUDAGraph.is_available(torch.device("cuda", 0)) for _ in range(2)] == [True, False]


def test_a_failed_capture_leaves_cuda_usable(cuda):
    cuda.CUDAGraph.return_value.capture_end.side_effect = RuntimeError("invalidated")
    with pytest.raises(RuntimeError, match="read back"):
        CUDAGraph().capture(mock.Mock(side_effect=[None, RuntimeError("read back")]), torch.device("cuda", 0))
    calls = [name.rpartition(".")[2] for name, *_ in cuda.mock_calls]
    assert calls[calls.index("capture_begin") + 1 :] == [
        *["capture_end", "abandon_graph_pool", "graphsafe_set_state"],
        *["__exit__", "current_stream", "wait_stream", "__exit__"],
    ]


@pytest.mark.parametrize("name", ["ms_ssim", "stsim2", "lri_plus", "ape", "dice"])
def test_an_accumulator_replays_its_scores(name, check):
    case = CASES.get(name, Case())
    batches = [[image > 0.5 if case.bilevel else image for image in noisy_pair(2, 3, *case.size)] for _ in range(5)]

    def epoch():
        mean = evaluate.Accumulator(name, **case.options)
        return *[mean.update(*batch) for batch in batches], mean.compute()

    check(epoch, replays=2 + 2)  # The check of a graph takes two.


def test_an_accumulator_with_graphs_can_be_pickled():
    mean = evaluate.Accumulator("ape", threshold=0.5)
    warmed(mean.update)
    assert pickle.loads(pickle.dumps(mean)).compute() == mean.compute()


def test_a_registered_metric_is_not_replayed(graphs, monkeypatch):
    own = metrics.Metric(function=product, higher_is_better=True, best=float("nan"))
    monkeypatch.setattr(metrics, "get", lambda _: own)
    warmed(evaluate.Accumulator("product").update)
    assert graphs.captures == 0


def test_a_comparison_replays_its_scores(tmp_path, graphs):
    for index in range(6):
        for folder, image in zip("ab", noisy_pair(3, 19, 26), strict=True):
            (tmp_path / folder).mkdir(exist_ok=True)
            io.write_image(tmp_path / folder / f"{index}.png", image.clamp(0, 1))

    def rows():
        return evaluate.compare_folders(tmp_path / "a", tmp_path / "b", ["stsim"], batch_size=1, workers=0).rows

    found = rows()
    assert graphs.replays > 2
    with ordinary():
        assert found == rows()
