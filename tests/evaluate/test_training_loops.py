import gc
import os
import pickle

import pytest
import torch
import torchmetrics
from torch import distributed as dist
from torch.utils._pytree import tree_leaves
from torchvision import tv_tensors
from torchvision.transforms import v2

import torchsim
from tests.helpers import all_close, close, flat, noisy_pair
from torchsim.evaluate import Accumulator, as_torchmetric


def batches():
    same = torch.rand(2, 1, 11, 11, requires_grad=True)
    return [(same, same), (flat(0.25, 16).requires_grad_(), flat(0.5, 16))]


@pytest.mark.parametrize("make", [Accumulator, as_torchmetric])
def test_the_mean_is_over_images_and_holds_no_graph(make):
    mean = make("ssim")
    for batch in batches():
        (mean if callable(mean) else mean.update)(*batch)
    close(mean.compute(), 0.933355)
    kept = tree_leaves([value for name, value in vars(mean).items() if name != "_forward_cache"])
    state = [value for value in kept if torch.is_tensor(value)]
    assert len(state) >= 2
    assert {(value.ndim, value.grad_fn) for value in state[-3:]} == {(0, None)}
    mean.reset()
    mean.update(*batches()[1])
    close(mean.compute(), 0.800064)


def test_a_long_epoch_keeps_its_digits():
    mean, pair = Accumulator("psnr"), noisy_pair(2, 2)
    assert mean.compute().isnan()
    for _ in range(3000):
        score = mean.update(*pair)
    assert mean.compute() == score


def test_the_adapter_joins_a_collection():
    collection = torchmetrics.MetricCollection({name: as_torchmetric(name) for name in ("ssim", "ssim_distance")})
    for _ in range(2):
        collection.update(flat(0.25), flat(0.5))
    close(list(collection.compute().values()), [0.800064, 0.447142])
    assert [metric.higher_is_better for metric in collection.values()] == [True, False]


@pytest.mark.parametrize("name", ["ssim", "lri_plus", "cw_ssim"])
def test_torchvision_images(name):
    pair = [tv_tensors.Image((image * 255).byte()) for image in noisy_pair(3, 70, 70)]
    pipeline = v2.Compose([v2.RandomCrop(60), v2.RandomHorizontalFlip(1), v2.ToDtype(torch.float32, scale=True)])
    for x, y in (pair, pipeline(*pair)):
        score = torchsim.metrics.get(name)(x, y)
        assert type(score) is torch.Tensor
        assert score == torchsim.metrics.get(name)(x.data, y.data)


class Model(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.gain, self.loss = torch.nn.Parameter(torch.tensor(0.7)), torchsim.losses.STSIM2Loss()

    def forward(self, x, y):
        return self.loss(self.gain * x, y)


def on_two_ranks(rank, store):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{store}", world_size=2, rank=rank)
    for shares in ([[0], [1]], [[0, 1], []]):
        mean = Accumulator("ssim")
        for index in shares[rank]:
            mean.update(*batches()[index])
        close(mean.compute(), 0.933355)
    torch.manual_seed(0)
    (x, y), alone, shared = noisy_pair(4, 1, 16, 16), Model(), torch.nn.parallel.DistributedDataParallel(Model())
    sum(shared(x[i : i + 1], y[i : i + 1]) for i in (2 * rank, 2 * rank + 1)).backward()
    (2 * alone(x, y)).backward()
    all_close([shared.module.gain.grad], [alone.gain.grad], 1e-5)
    del shared
    gc.collect()  # A wrapper that outlives its group keeps gloo's threads running into the exit, which aborts.
    dist.barrier()
    dist.destroy_process_group()


def test_ranks_and_ddp(tmp_path):
    torch.multiprocessing.spawn(on_two_ranks, (tmp_path / "store",), 2)  # Autograd fails in a fork once it has a GPU.


@pytest.mark.parametrize("form", [list, dict])
def test_a_collection_never_merges_different_metrics(form):
    members = {"ape": as_torchmetric("ape"), "percentage_error": as_torchmetric("percentage_error")}
    if form is dict:
        members["small"] = as_torchmetric("ape", window_size=2)
    collection = torchmetrics.MetricCollection(members if form is dict else list(members.values()))
    collection = pickle.loads(pickle.dumps(collection.clone()))
    empty, (x, y) = torch.zeros(1, 1, 8, 8), (torch.rand(2, 1, 1, 8, 8) < 0.2).float()
    collection.update(empty, empty)
    collection.update(x, y)
    expected = {name: member.metric(x, y, **member.options)[0] / 2 for name, member in members.items()}
    assert len(set(map(float, expected.values()))) == len(members)
    assert collection.compute() == expected
