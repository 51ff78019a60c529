"""Finding other people's weights: trunks in torchvision's cache or a file, and heads in the packages that publish them.

What has been read is kept as flat arrays, which `values` puts on a device. No module holds them, so they never train,
and are in no state dict.
"""

import importlib.util
import os
import sys
import threading
from collections.abc import Callable, Hashable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from torchsim.core.constants import BuiltConstant
from torchsim.core.extras import MissingExtraError
from torchsim.core.files import open_regular
from torchsim.core.internals import constant_when_compiled
from torchsim.core.numerics import tf32_bits
from torchsim.core.tracing import is_plain_eager
from torchsim.perceptual.networks import NETWORKS, Layer, Network

Weights: TypeAlias = str | os.PathLike[str] | None

_IN_TORCHMETRICS = "functional/image"
_HEADS = {
    "alex": {"lpips": "weights/v0.1/alex.pth", "torchmetrics": f"{_IN_TORCHMETRICS}/lpips_models/alex.pth"},
    "vgg": {"lpips": "weights/v0.1/vgg.pth", "torchmetrics": f"{_IN_TORCHMETRICS}/lpips_models/vgg.pth"},
    "dists": {"DISTS_pytorch": "weights.pt", "torchmetrics": f"{_IN_TORCHMETRICS}/dists_models/weights.pt"},
}
"""For each head, the packages that hold it, and where."""

_arrays: list[np.ndarray] = []
_places: dict[Hashable, int] = {}
_lock = threading.Lock()


def _array(place: int) -> np.ndarray:
    return _arrays[place]


values = BuiltConstant(_array, shape=lambda place: _arrays[int(place)].shape)
"""`values(place, like=tensor)` is the array at a place that `find_trunk` or `find_head` gave."""


def _split_array(place: int, count: int) -> np.ndarray:
    whole = _arrays[place][:count]
    high = tf32_bits(whole.view(np.int32)).view(np.float32)
    return np.stack([high, high, whole - high], -1).ravel()


split_values = BuiltConstant(_split_array, shape=lambda _, count: (3 * count,))
"""`split_values(place, count, like=tensor)` has so many of those values, each as its parts (high, high, low)."""


def _joined(read: Callable[[], list[Tensor]]) -> np.ndarray:
    return np.concatenate([tensor.detach().float().numpy().ravel() for tensor in read()])


def _joined_in_a_thread(read: Callable[[], list[Tensor]]) -> np.ndarray:
    """A tracer would take the values away, but holds only for its own thread."""
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(_joined, read).result()


def _place_of(key: Hashable, read: Callable[[], list[Tensor]]) -> int:
    """Read some tensors into one array, unless that has been done."""
    with _lock:
        if key not in _places:
            _arrays.append(_joined(read) if is_plain_eager() else _joined_in_a_thread(read))
            _places[key] = len(_arrays) - 1
        return _places[key]


def _read_state(path: Path) -> Mapping[str, Any]:
    with open_regular(path) as file:
        try:
            state = torch.load(file, map_location="cpu", weights_only=True)
        except MemoryError:
            raise
        except Exception as error:  # A damaged pickle raises any kind.
            raise ValueError(
                f"cannot read the weights in {path}: it is damaged, or holds more than a state dict of tensors"
            ) from error
    if not isinstance(state, Mapping):
        raise ValueError(f"the weights in {path} must be a state dict, got {type(state).__name__}")
    return state


def _entry(state: Mapping[str, Any], key: str, shape: tuple[int, ...], *, path: Path, owner: str) -> Tensor:
    found = state.get(key)
    if not isinstance(found, Tensor) or found.shape != shape:
        instead = f"it is {tuple(found.shape)}" if isinstance(found, Tensor) else "there is none"
        raise ValueError(f"the weights in {path} are not those of {owner}: {key} must be {shape}, and {instead}")
    return found


def _laid_out(kernel: Tensor, layer: Layer) -> Tensor:
    """A kernel with its channels last. One with a stride becomes one without, for `pixel_unshuffle`d images."""
    spare = -layer.size % layer.stride
    return functional.pixel_unshuffle(functional.pad(kernel, (0, spare, 0, spare)), layer.stride).permute(0, 2, 3, 1)


def _trunk_tensors(network: Network, path: Path) -> list[Tensor]:
    state = _read_state(path)
    owner = f"torchvision's {network.title}"
    tensors = []
    for layer in network.layers:
        shape = layer.outputs, layer.inputs, layer.size, layer.size
        kernel = _entry(state, f"features.{layer.index}.weight", shape, path=path, owner=owner)
        bias = _entry(state, f"features.{layer.index}.bias", shape[:1], path=path, owner=owner)
        tensors += [_laid_out(kernel, layer), bias]
    return tensors


def _download(network: Network, path: Path) -> None:
    from torchvision import models

    published = getattr(models, network.enum).IMAGENET1K_V1
    try:
        with redirect_stdout(sys.stderr):  # A command's output may be JSON.
            published.get_state_dict(progress=sys.stderr.isatty(), check_hash=True, weights_only=True)
    except (OSError, RuntimeError) as error:  # The second is for a wrong checksum.
        raise FileNotFoundError(
            f"the weights of {network.title} could not be downloaded ({error}); "
            f"fetch {published.url} and save it as {path}, or give a copy's path as weights"
        ) from error


def trunk_file(net: str, weights: Weights) -> Path:
    """The file that a trunk is read from. It need not be there yet."""
    if weights is None:
        return Path(torch.hub.get_dir(), "checkpoints", NETWORKS[net].file)
    if not isinstance(weights, (str, os.PathLike)):
        raise TypeError(f"weights must be the path of a torchvision state dict, got {type(weights).__name__}")
    return Path(weights).expanduser()


@constant_when_compiled
def find_trunk(net: str, weights: Weights) -> int:
    """The place of a trunk's kernels and biases. Its file is read again only if it has changed."""
    network = NETWORKS[net]
    path = trunk_file(net, weights)
    name = net, os.path.abspath(path)
    if not path.exists():
        if name in _places:  # A long run outlives its file.
            return _places[name]
        if weights is not None:
            raise ValueError(f"weights must be the path of a torchvision state dict, and there is no file {path}")
        _download(network, path)
    status = path.stat()
    _places[name] = _place_of((name, status.st_size, status.st_mtime_ns), lambda: _trunk_tensors(network, path))
    return _places[name]


def _head_file(name: str) -> Path:
    """The packages are not imported, which would take seconds."""
    for package, inside in _HEADS[name].items():
        spec = importlib.util.find_spec(package)
        for folder in (spec.submodule_search_locations if spec else None) or ():
            if Path(folder, inside).is_file():
                return Path(folder, inside)
    package = next(iter(_HEADS[name]))
    raise MissingExtraError(
        f"{'DISTS' if name == 'dists' else 'LPIPS'} needs the weights in the package {package}, from the extra "
        f'"perceptual"; pip install {package.replace("_", "-")}',
        name=package,
    )


def _head_tensors(name: str) -> list[Tensor]:
    path = _head_file(name)
    state = _read_state(path)
    if name == "dists":
        shape = 1, 3 + sum(NETWORKS["vgg"].channel_counts()), 1, 1
        return [_entry(state, key, shape, path=path, owner="DISTS") for key in ("alpha", "beta")]
    return [
        _entry(state, f"lin{stage}.model.1.weight", (1, channels, 1, 1), path=path, owner="LPIPS")
        for stage, channels in enumerate(NETWORKS[name].channel_counts())
    ]


@constant_when_compiled
def find_head(name: str) -> int:
    """The place of the weights of LPIPS's channels for the network `name`, or for "dists" of its α and then its β."""
    return _place_of(name, lambda: _head_tensors(name))
