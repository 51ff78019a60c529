"""The tensors that losses and denoisers hold belong to their own rank, and follow their module."""

import copy
import gc
import inspect
import os
import pickle
from unittest import mock

import pytest
import torch
from torch import distributed as dist
from torch import nn

import torchsim
from tests.helpers import close, compiles_whole
from tests.test_contract import CASES, Case
from torchsim import losses
from torchsim.denoise import NLMeans, NLRegression
from torchsim.evaluate import Accumulator, as_torchmetric

LOSSES = [loss for loss in map(vars(losses).get, losses.__all__) if hasattr(loss, "metric")]


def holders():
    """Each loss with a target, and with each option that its signature lets be a tensor, and images for it."""
    for make in LOSSES:
        case = CASES.get(make.metric, Case())
        x, y = torch.rand(2, 1, 1, *case.size)
        if case.on_masks:
            x, y = torch.randn(1, 3, *case.size), torch.randint(3, (1, *case.size))
        tensors = {
            "mask": torch.rand(case.size),
            "sigma": 1 + 3 * torch.rand(case.size),
            "data_range": 1 + torch.rand(1),
            "threshold": 0.05 + 0.1 * torch.rand(()),
            "variances": 1 + torch.rand(82),
            "weight": 1 + torch.rand(3),
        }
        parameters = inspect.signature(make).parameters.values()
        names = [option.name for option in parameters if "Tensor" in str(option.annotation) and option.name != "net"]
        options = {**case.options, **{name: tensors[name] for name in names}}
        yield make(**options).with_target(y), (x,)
        if names:
            yield make(**options), (x, y)
    for make in (NLMeans, NLRegression):
        yield make(sigma=0.05 + 0.1 * torch.rand(())), (torch.rand(1, 1, 12, 12),)


class Model(nn.Module):
    def __init__(self, holder):
        super().__init__()
        self.gain = nn.Parameter(torch.ones(()))
        self.holder = holder

    def forward(self, x, *others):
        return self.holder(self.gain * x, *others).sum()


def on_two_ranks(rank, store):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{store}", world_size=2, rank=rank)
    torch.manual_seed(rank)
    with torchsim.backend("torch"):
        for holder, images in holders():
            alone = Model(holder)(*images)
            shared = nn.parallel.DistributedDataParallel(Model(holder))(*images)
            shared.backward()
            assert shared == alone, holder
    for mean in (Accumulator("psnr"), as_torchmetric("psnr")):
        mean.update(torch.full((3, 1, 4, 4), 0.1), torch.zeros(1, 1, 4, 4), mask=torch.full((4, 4), rank))
        close(mean.compute(), 20, 1e-4)
        assert mean.empty == 3
    gc.collect()  # A wrapper that outlives its group keeps gloo's threads running into the exit, which aborts.
    dist.barrier()
    dist.destroy_process_group()


def test_each_rank_keeps_its_own(tmp_path):
    torch.multiprocessing.spawn(on_two_ranks, (tmp_path / "store",), 2)


def held():
    x, y, mask = torch.rand(3, 1, 1, 16, 16)
    return losses.SSIMLoss(mask=mask).with_target(y, data_range=torch.ones(1)), x


@pytest.mark.parametrize(("to", "field"), [(torch.float64, "dtype"), (torch.device("meta"), "device")])
def test_they_follow_the_module_that_holds_the_loss(to, field):
    fixed = Model(held()[0]).to(to).holder
    assert {getattr(tensor, field) for tensor in (fixed.target, fixed.data_range, fixed.loss.mask)} == {to}


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda module: pickle.loads(pickle.dumps(module))])
def test_they_are_copied(duplicate):
    fixed, x = held()
    assert duplicate(fixed)(x) == fixed(x)


def replica_of(module):
    """`nn.DataParallel`'s own replica, but for the copying of parameters and buffers, which needs GPUs."""
    with mock.patch("torch.nn.parallel.comm.broadcast_coalesced", lambda tensors, _: [[*map(torch.detach, tensors)]]):
        return nn.parallel.replicate(module, [0], detach=True)[0]


def test_they_follow_a_replica_to_the_device_of_its_input():
    for holder, images in holders():
        with torchsim.backend("torch"):
            assert replica_of(holder)(*[image.to("meta") for image in images]).is_meta, holder


def test_a_replica_gives_the_same_loss():
    fixed, x = held()
    assert replica_of(fixed)(input=x) == fixed(x)


def test_a_replica_leaves_the_original_alone():
    fixed, x = held()
    expected = fixed(x)
    replica_of(fixed)(x.to("meta"))
    with pytest.raises(ValueError, match="move them to one device"):
        fixed(x.to("meta"))
    assert fixed(x) == expected


@pytest.mark.skipif(torch.cuda.device_count() < 2, reason="needs two GPUs")
def test_data_parallel_gives_the_loss_of_one_gpu():
    y, mask = torch.rand(2, 1, 1, 16, 16)
    fixed, x = losses.SSIMLoss(mask=mask, reduction="none").with_target(y).cuda(), torch.rand(4, 1, 16, 16).cuda()
    close(nn.DataParallel(fixed)(x), fixed(x))


@compiles_whole
def test_they_compile():
    fixed, x = held()
    close(torch.compile(fixed, fullgraph=True, backend="eager")(x), fixed(x))
