"""Dice, IoU, the surface distances and DRD."""

import importlib.metadata
import itertools
import math
import warnings
from functools import partial

import doxapy
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from monai import metrics as monai
from monai.losses import DiceLoss
from packaging.version import Version
from scipy import ndimage
from torch.nn import functional
from torch.utils._python_dispatch import TorchDispatchMode

import torchsim
from tests.helpers import all_close, close, compiles_whole, gradients, on_both
from torchsim import bilevel, evaluate, losses, metrics
from torchsim.bilevel import masks, regions, surfaces
from torchsim.bilevel.distances import squared_distances_at
from torchsim.core import tiling

SCORES = ["dice", "iou", "hausdorff", "surface_distance", "surface_dice"]


def blobs(*size, classes=3, batch=2):
    """Two like (N, 1, ...) maps of labels."""
    shared, own = np.random.default_rng(int(torch.randint(1000, ()))).normal(size=(2, batch, classes, *size))
    fields = [ndimage.gaussian_filter(noise, (0, 0, *[2] * len(size))) for noise in (shared + 0.7 * own, shared)]
    return [torch.tensor(field.argmax(1))[:, None] for field in fields]


def one_hot(labels, classes=3):
    return functional.one_hot(labels[:, 0], classes).movedim(-1, 1)


@given(st.lists(st.integers(1, 18), min_size=2, max_size=3), st.sampled_from([0.002, 0.1, 0.9]), st.data())
def test_the_distance_transform_is_scipys(size, share, data):
    spacing = data.draw(st.lists(st.sampled_from([1, 0.3, 2.5, 7]), min_size=len(size), max_size=len(size)))
    mask = torch.rand(2, 2, *size) > share
    mask.flatten(2)[..., int(torch.randint(math.prod(size), ()))] = False
    expected = np.array([[ndimage.distance_transform_edt(each, spacing) for each in image] for image in mask.numpy()])
    for found in on_both(lambda: bilevel.distance_transform(mask.double(), spacing), "lower_envelope"):
        close(found, expected, 1e-12)
    for found in on_both(lambda: bilevel.distance_transform(mask, spacing=spacing), "lower_envelope"):
        all_close([found], [torch.tensor(expected)], 2e-7)


@given(st.lists(st.integers(1, 45), min_size=2, max_size=3), st.sampled_from([0, 0.001, 0.1]))
def test_distances_at_a_few_points_are_the_transforms(size, share):
    sources, points, steps = torch.rand(size) < share, torch.rand(size) < 0.3, (0.5 + torch.rand(len(size))).tolist()
    sources.view(-1)[-1] = True
    expected = ndimage.distance_transform_edt(~sources, steps)[points.numpy()]
    close(squared_distances_at(points, sources, steps, torch.float64).sqrt(), expected, 1e-12)


def test_the_distance_transform_of_long_lines_full_masks_and_any_device(backend):
    mask = torch.ones(2, 1, 3, 9000, dtype=torch.bool)
    mask[0, 0, 0, [17, 5000, 5003]] = False
    found = bilevel.distance_transform(mask)
    all_close([found[0, 0]], [torch.tensor(ndimage.distance_transform_edt(mask[0, 0]))], 2e-7)
    assert (found[1] == math.inf).all()
    assert bilevel.distance_transform(mask[:0]).shape == (0, 1, 3, 9000)
    with torchsim.backend("auto"):
        assert bilevel.distance_transform(mask.to("meta")).is_meta


@pytest.mark.parametrize("as_on_a_gpu", [False, True])
@pytest.mark.parametrize(
    ("size", "spacing"), [((30, 41), (0.7, 1.9)), ((70, 81), None), ((14, 19, 22), (3.0, 0.8, 0.6))]
)
def test_every_score_is_monais(size, spacing, as_on_a_gpu, monkeypatch):
    monkeypatch.setattr(tiling, "HOSTS", set() if as_on_a_gpu else {"cpu"})
    x, y = blobs(*size)
    ours, pair = {"classes": 3, "per_class": True}, (one_hot(x), one_hot(y))
    close(bilevel.dice(x, y, **ours), monai.compute_dice(*pair), 1e-6)
    close(bilevel.iou(x, y, **ours), monai.compute_iou(*pair), 1e-6)
    ours["spacing"], theirs = spacing, {"include_background": True, "spacing": spacing}
    with warnings.catch_warnings(action="ignore"):
        for percentile in (None, 95, 50):
            expected = monai.compute_hausdorff_distance(*pair, percentile=percentile, **theirs)
            close(bilevel.hausdorff(x, y, percentile=percentile, **ours), expected, 1e-4)
        for symmetric in (False, True):
            expected = monai.compute_average_surface_distance(*pair, symmetric=symmetric, **theirs)
            close(bilevel.surface_distance(x, y, symmetric=symmetric, **ours), expected, 1e-5)
        tolerances = [2.4, 1, 3]
        expected = monai.compute_surface_dice(*pair, tolerances, **theirs)
        close(bilevel.surface_dice(x, y, tolerance=tolerances, **ours), expected, 1e-6)


@pytest.mark.parametrize("name", ["hausdorff", "surface_distance", "surface_dice"])
def test_cropping_on_a_gpu_changes_no_score(name, monkeypatch):
    x, y = [functional.pad(labels, (0, 9, 4, 2, 3, 0)) for labels in blobs(9, 14, 16)]
    x[0] = x[0].clamp_max(1)  # One class is on one side only, and the last on neither.
    score = partial(getattr(bilevel, name), x, y, classes=4, per_class=True, spacing=(3, 0.8, 0.6))
    monkeypatch.setattr(tiling, "HOSTS", set())
    whole = score()
    monkeypatch.setattr(surfaces, "_SMALL_ON_AN_ACCELERATOR", 0)
    torch.testing.assert_close(score(), whole, equal_nan=True)


@pytest.mark.parametrize("percentile", [0, 1, 50, 95, 99.9, 100])
@pytest.mark.parametrize("length", [1, 2, 21, 3000])
def test_a_percentile_is_numpys_where_every_pixel_is_on_the_surface(length, percentile):
    x, y = torch.ones(1, length, dtype=torch.float64), torch.zeros(1, length, dtype=torch.float64)
    y[0, 0] = 1
    close(bilevel.hausdorff(x, y, percentile=percentile), np.percentile(np.arange(length), percentile), 1e-9)


@pytest.mark.parametrize("name", SCORES)
@pytest.mark.parametrize("side", [10, 20])
def test_a_missed_or_invented_class_scores_worst_and_an_absent_one_not_at_all(name, side):
    metric, truth = metrics.get(name), torch.zeros(1, 1, side, side, side, dtype=torch.int64)
    truth[..., :3, :3, :3], truth[..., 6:, 6:, 6:] = 1, 2
    options = {"classes": 5, "include_background": False} | (
        {"spacing": (1, 2, 2)} if "spacing" in metric.options else {}
    )
    worst, guess = 0 if metric.higher_is_better else 3 * side, truth.masked_fill(truth == 2, 3)
    each = metric(guess, truth, per_class=True, **options)
    close(each[0, :3], [metric.best, worst, worst])
    assert each[0, 3].isnan()
    close(metric(guess, truth, **options), [(metric.best + 2 * worst) / 3], 1e-5)
    close(metric(0 * truth, 0 * truth, **options), [metric.best])


@pytest.mark.parametrize("name", SCORES)
def test_labels_of_any_type_and_a_few_classes_at_a_time_are_the_same(name, monkeypatch):
    metric, (x, y) = metrics.get(name), blobs(7, 9, 11)
    options = {"per_class": True, "include_background": False} | (
        {"tolerance": [1, 2]} if name == "surface_dice" else {}
    )
    expected = metric(one_hot(x).bool(), one_hot(y).float(), **options)
    monkeypatch.setattr(masks, "_GROUP_VALUES", 1)
    for dtype in (torch.uint8, torch.int8, torch.int16, torch.uint16, torch.int32, torch.float32, torch.float64):
        close(metric(x.to(dtype), y.to(dtype), classes=3, **options), expected)
    close(metric(x * 1.00000006, y[:, 0], classes=3, **options), expected)
    close(metric(one_hot(x), y.float(), **options), expected)
    close(metric((x == 1) * 1.0000001, y == 1), expected[:, 0])


@pytest.mark.parametrize("name", SCORES)
@pytest.mark.parametrize("classes", [2, 9, 10, 127, 300])
@pytest.mark.parametrize("ignore_index", [None, 1, 1000, -100])
def test_labels_score_as_their_masks_do(name, classes, ignore_index):
    x, y = torch.randint(classes, (2, 1, 3, 130)), torch.randint(classes, (1, 1, 3, 130))
    if ignore_index is not None:
        y[..., :9] = ignore_index
    channels = x == torch.arange(classes).view(-1, 1, 1)
    measure = metrics.get(name).classes
    found = measure.by_class(x, y, classes=classes, ignore_index=ignore_index)
    expected = measure.by_class(channels, y, ignore_index=ignore_index)
    assert torch.equal(found.counts, expected.counts)
    torch.testing.assert_close(found.scores, expected.scores, equal_nan=True)


@pytest.mark.parametrize("name", SCORES)
@pytest.mark.parametrize("as_on_a_gpu", [False, True])
def test_absent_classes_add_no_steps(name, as_on_a_gpu, monkeypatch):
    class Steps(TorchDispatchMode):
        count = 0

        def __torch_dispatch__(self, op, types, args=(), kwargs=None):
            self.count += 1
            return op(*args, **kwargs or {})

    def steps_and_score(classes):
        mean = evaluate.Accumulator(name, classes=classes)
        with Steps() as steps:
            mean.update(x * (classes - 1), y * (classes - 1))
        return steps.count, mean.compute()

    if as_on_a_gpu:
        monkeypatch.setattr(tiling, "HOSTS", ())
    monkeypatch.setattr(masks, "_GROUP_VALUES", 1 << 12)
    monkeypatch.setattr(regions, "holds_values", lambda _: True)
    x, y = torch.randint(2, (2, 1, 1, 16, 16))
    (few, expected), (many, score) = steps_and_score(1000), steps_and_score(65536)
    assert many <= few
    close(score, expected)


@compiles_whole
@pytest.mark.parametrize("name", ["dice", "iou"])
@pytest.mark.parametrize("classes", [3, 65536])
def test_labels_are_counted_in_one_graph(name, classes):
    x, y = torch.randint(3, (2, 2, 1, 8, 32))
    metric = metrics.get(name).function
    compiled = torch.compile(lambda x, y: metric(x, y, classes=classes), fullgraph=True, backend="aot_eager")
    close(compiled(x, y), metric(x, y, classes=3))


@pytest.mark.parametrize("name", ["dice", "iou"])
@pytest.mark.parametrize("classes", [3, 65536])
def test_counting_labels_reads_no_value(name, classes):
    labels = torch.zeros(2, 1, 8, 32, dtype=torch.int64, device="meta")
    assert metrics.get(name)(labels, labels, classes=classes, ignore_index=1).shape == (2,)


def test_ignored_pixels_many_classes_and_black_ink():
    x, y = torch.tensor([[[200, 200, 7, 7, 0]], [[200, 7, 255, 255, 7]]])
    close(bilevel.iou(x, y, classes=201, ignore_index=255, per_class=True)[[0, 7, 200]], [0, 0, 0.5])
    close(bilevel.dice(x == 200, y == 200, classes=2, per_class=True), [6 / 7, 2 / 3])
    close(bilevel.dice(x == 7, y == 255, foreground=0), 1)
    close(bilevel.dice(x == 200, y == 200, foreground=0), 6 / 7)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: bilevel.dice(x, x), "not bilevel.*classes"),
        (lambda x: bilevel.dice(x / 2, x, classes=3), "not whole numbers"),
        (lambda x: bilevel.dice(x[:, 0], x[:, 0], classes=3), r"\(N, 1, D, H, W\)"),
        (lambda x: bilevel.dice(x, x, classes=2), "label 2"),
        (lambda x: bilevel.hausdorff(x[0, 0] > 0, x[0, 0] > 0, spacing=(1, 2, 3)), r"a volume is \(N, C, D, H, W\)"),
        (lambda x: bilevel.hausdorff(x > 0, x > 0, spacing=(1, 0, 3)), "spacing must be above 0"),
        (lambda x: bilevel.hausdorff(x > 0, x > 0, percentile=0.95), "such as 95"),
        (lambda x: bilevel.surface_dice(x, x, classes=3, tolerance=[1, 2]), "tolerance must hold 3"),
        (lambda x: bilevel.drd(x > 0, x > 0), r"\(N, C, H, W\)"),
        (lambda x: bilevel.gradient_histogram(x > 0, x > 0), r"\(N, C, H, W\)"),
        (lambda x: evaluate.Accumulator("hausdorff").compute(pooled=True), "no counts to pool"),
        (lambda x: evaluate.Accumulator("ssim").compute(per_class=True), "no score for each class"),
        (lambda x: evaluate.as_torchmetric("dice", per_class=True), "Accumulator"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(blobs(8, 9, 10)[0])


def test_the_accumulator_gives_each_class_and_the_pooled_score():
    x, y = blobs(12, 13, batch=5)
    x[0], y[0] = 0, 0
    iou, distance = evaluate.Accumulator("iou", classes=4), evaluate.Accumulator("hausdorff", classes=4, per_class=True)
    assert iou.compute(pooled=True).isnan()
    for batch in zip(x.split(2), y.split(2), strict=True):
        iou.update(*batch)
        assert distance.update(*batch).shape == (len(batch[0]), 4)
    pooled = [((x == number) & (y == number)).sum() / ((x == number) | (y == number)).sum() for number in range(3)]
    close(iou.compute(), bilevel.iou(x, y, classes=4).mean())
    close(iou.compute(pooled=True, per_class=True)[:3], pooled)
    close(iou.compute(pooled=True), sum(pooled) / 3)
    close(distance.compute()[:3], bilevel.hausdorff(x, y, classes=3, per_class=True).nanmean(0), 1e-5)
    assert distance.compute()[3].isnan()
    iou.update(torch.full((1, 1, 4, 4), torch.nan), torch.zeros(1, 1, 4, 4))
    assert iou.compute(pooled=True).isnan()
    with pytest.raises(ValueError, match="3 classes, and the earlier ones had 4"):
        iou.update(x, y, classes=3)


def test_the_overlap_loss_of_volumes_is_monais_dice_loss():
    logits, labels = torch.randn(2, 3, 6, 7, 8), blobs(6, 7, 8)[0]
    labels.flatten(1)[:, :3] = torch.arange(3)
    ours = losses.OverlapLoss(window_size=None, foreground=1)
    expected = gradients(lambda x: DiceLoss(to_onehot_y=True, softmax=True)(x, labels), logits)
    all_close(gradients(lambda x: ours(x.softmax(1), labels[:, 0]), logits), expected, 1e-5)


@pytest.mark.parametrize("name", ["percentage_error", "overlap", "ape"])
def test_the_windows_of_a_volume_are_cubes(name):
    """These three see only which pixels a window holds, so each cube can be laid out as a row."""
    x, y = (labels == 1 for labels in blobs(5, 9, 6, batch=1))
    corners = itertools.product(*[range(0, side, 4) for side in x.shape[2:]])
    cubes = [(0, 0, *[slice(start, start + 4) for start in corner]) for corner in corners]
    metric = metrics.get(name)
    expected = torch.stack([metric(x[at].reshape(1, -1), y[at].reshape(1, -1), window_size=None) for at in cubes])
    close(bilevel.window_map(name, x, y, window_size=4), expected.view(1, 2, 3, 2))
    close(losses.get(name, window_size=4)(x.float(), y), (expected.mean() - metric.best).abs())


def test_the_dilated_ape_of_a_volume_grows_in_depth_too():
    y = torch.zeros(1, 1, 5, 5, 5)
    y[0, 0, 2, 2, 2] = 1
    x = y + y.roll(1, 2)
    close([bilevel.ape(x, y, variant="dilated")[0], losses.APELoss(variant="dilated")(x, y)], [1 / 54] * 2)


def mixed_blocks(page, seen):
    corners = itertools.product(*[range(0, side - 7, 8) for side in page.shape])
    return sum(len(np.unique(page[top : top + seen, left : left + seen])) > 1 for top, left in corners)


def doxas(x, y):
    """doxapy 0.9.2, the last for Python 3.11, looks at only 7×7 pixels of each block when it counts them."""
    scores = doxapy.calculate_performance(y.numpy(), x.numpy())
    if Version(importlib.metadata.version("doxapy")) <= Version("0.9.2"):
        scores["drdm"] *= mixed_blocks(y.numpy(), seen=7) / mixed_blocks(y.numpy(), seen=8)
    return scores


@given(st.integers(16, 40), st.integers(16, 40))
def test_drd_is_doxas(height, width):
    x, y = (255 * (labels[0, 0] == 1).byte() for labels in blobs(height, width, batch=1))
    y[0, :2] = torch.tensor([0, 255])
    close(bilevel.drd(x, y) / doxas(x, y)["drdm"], 1, 2e-5)
    close(bilevel.drd(255 - x, 255 - y), bilevel.drd(x, y), 0)


def test_the_table_of_a_binarisation_contest(data):
    pages = {path.stem[10:]: torchsim.io.read_image(path)[0] for path in (data / "bilevel").glob("*.pbm")}
    truth = pages.pop("GroundTruth")
    for page in pages.values():
        expected = doxas(page, truth)
        ours = [bilevel.dice(page, truth, foreground=0), torchsim.psnr(page, truth), bilevel.drd(page, truth)]
        close(ours, [expected["fm"] / 100, expected["psnr"], expected["drdm"]], 1e-4)
    close(bilevel.drd(pages["Sauvola"], truth), 1.951865, 1e-4)  # As doxapy 0.9.9 gives it.
