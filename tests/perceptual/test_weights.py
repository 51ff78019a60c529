import copy
import functools
import hashlib
import http.server
import importlib.util
import pickle
import shutil
import socket
import threading
from unittest import mock

import pytest
import torch
import torchvision

import torchsim
from tests import trunks
from tests.helpers import close, noisy_pair, run_python
from torchsim import losses
from torchsim.perceptual import weights
from torchsim.perceptual.networks import NETWORKS


@pytest.fixture
def pair():
    return noisy_pair(1, 3, 32, 32)


@pytest.fixture
def alexnet(random_trunks, tmp_path):
    return shutil.copy(trunks.file_of("alex", random_trunks), tmp_path / "alex.pth")


@pytest.fixture
def publish(tmp_path, monkeypatch):
    """An empty cache, and a way to point torchvision's AlexNet at a local address."""
    monkeypatch.setenv("TORCH_HOME", str(tmp_path / "home"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")

    def publish(port, name):
        published = torchvision.models.AlexNet_Weights.IMAGENET1K_V1.value
        monkeypatch.setattr(published, "url", f"http://127.0.0.1:{port}/{name}")
        monkeypatch.setitem(NETWORKS, "alex", copy.copy(NETWORKS["alex"]))
        vars(NETWORKS["alex"])["file"] = name

    return publish


@pytest.fixture
def server(tmp_path):
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as serving:
        threading.Thread(target=serving.serve_forever, args=(0.01,)).start()
        yield serving.server_port
        serving.shutdown()


@pytest.mark.parametrize("network", NETWORKS.values(), ids=list(NETWORKS))
def test_the_files_are_torchvisions(network):
    assert getattr(torchvision.models, network.enum).IMAGENET1K_V1.url.endswith(f"/{network.file}")


def test_a_download_with_a_wrong_hash_is_not_kept(pair, alexnet, publish, server):
    shutil.copy(alexnet, alexnet.with_name("alexnet-00000000.pth"))
    publish(server, "alexnet-00000000.pth")
    with pytest.raises(FileNotFoundError, match="hash"):
        torchsim.lpips(*pair)
    assert not list(weights.trunk_file("alex", None).parent.iterdir())


def test_a_download_is_cached_quietly(pair, alexnet, publish, server, capsys):
    name = f"alexnet-{hashlib.sha256(alexnet.read_bytes()).hexdigest()[:8]}.pth"
    shutil.copy(alexnet, alexnet.with_name(name))
    publish(server, name)
    close(torchsim.lpips(*pair), torchsim.lpips(*pair, weights=alexnet), 0)
    assert weights.trunk_file("alex", None).is_file()
    assert capsys.readouterr().out == ""


def test_with_no_network_the_error_names_the_file_and_its_place(publish, tmp_path):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        publish(closed.getsockname()[1], "alexnet-12345678.pth")
        with pytest.raises(FileNotFoundError, match=r"fetch http.*alexnet-12345678\.pth and save it as") as caught:
            losses.LPIPSLoss()
    assert str(tmp_path / "home" / "hub" / "checkpoints" / "alexnet-12345678.pth") in str(caught.value)


def test_a_file_is_read_again_only_when_it_changes(pair, alexnet):
    first = torchsim.lpips(*pair, weights=alexnet)
    with mock.patch.object(torch, "load", side_effect=AssertionError):
        close(torchsim.lpips(*pair, weights=str(alexnet)), first, 0)
    state = torch.load(alexnet)
    torch.save(state | {"features.0.bias": state["features.0.bias"] + 1, "classifier.1.bias": torch.ones(3)}, alexnet)
    second = torchsim.lpips(*pair, weights=alexnet)
    assert (second - first).abs() > 1e-4


def test_a_file_that_was_read_may_go_away(pair, alexnet):
    expected = torchsim.lpips(*pair, weights=alexnet)
    alexnet.unlink()
    close(torchsim.lpips(*pair, weights=alexnet), expected, 0)


class Payload:
    def __reduce__(self):
        return pytest.fail, ("a pickle ran code",)


def test_bad_weights_are_named(pair, alexnet, tmp_path):
    with pytest.raises(
        ValueError, match=r"not those of torchvision's VGG-16: features.0.weight must be \(64, 3, 3, 3\)"
    ):
        torchsim.dists(*pair, weights=alexnet)
    cases = {
        "cut": "damaged",
        "code": "more than a state dict",
        "list": "must be a state dict",
        "nested": "there is none",
    }
    (tmp_path / "cut").write_bytes(alexnet.read_bytes()[:5000])
    for name, stored in {"code": Payload(), "list": [], "nested": {"state_dict": {}}}.items():
        torch.save(stored, tmp_path / name)
    for name, message in (cases | {"missing": "no file"}).items():
        with pytest.raises(ValueError, match=message):
            torchsim.lpips(*pair, weights=tmp_path / name)
    with pytest.raises(TypeError, match="weights must be the path"):
        torchsim.lpips(*pair, weights={})


@pytest.mark.parametrize(("metric", "package"), [(torchsim.lpips, "lpips"), (torchsim.dists, "DISTS-pytorch")])
def test_heads_come_from_torchmetrics_too_or_name_their_extra(metric, package, pair, monkeypatch):
    expected, find_spec = metric(*pair), importlib.util.find_spec
    trunks_alone = {key: place for key, place in weights._places.items() if not isinstance(key, str)}
    monkeypatch.setattr(weights, "_places", dict(trunks_alone))
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: find_spec(name) if name == "torchmetrics" else None)
    close(metric(*pair), expected, 0)
    monkeypatch.setattr(weights, "_places", trunks_alone)
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(ModuleNotFoundError, match=f'"perceptual"; pip install {package}'):
        metric(*pair)


def test_a_model_holds_nothing_of_a_trunk(pair, alexnet):
    model = torch.nn.ModuleDict({"loss": losses.LPIPSLoss(weights=alexnet)}).train().half()
    assert not model.state_dict()
    assert not list(model.parameters())
    assert len(pickle.dumps(model)) < 5000
    close(copy.deepcopy(model)["loss"](*pair), torchsim.lpips(*pair)[0], 0)


@pytest.mark.parametrize(
    "context", [torch.inference_mode, lambda: torch.device("meta"), torch._subclasses.FakeTensorMode]
)
def test_weights_that_are_first_read_in_any_context_serve_later(context, pair, alexnet):
    with context():
        weights.find_trunk("alex", alexnet)
    torchsim.lpips(pair[0].requires_grad_(), pair[1], weights=alexnet).backward()
    close(torchsim.lpips(*pair, weights=alexnet), torchsim.lpips(*pair), 0)


def test_a_cached_trunk_imports_no_other_package():
    code = "import sys, torch, torchsim; torchsim.lpips(*torch.rand(2, 32, 32)); print(*sys.modules)"
    assert not {"torchvision", "lpips", "torchmetrics"} & set(run_python(code).split())


def test_a_loss_keeps_its_weights_in_another_working_folder(pair, alexnet, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    loss = losses.LPIPSLoss(weights="alex.pth")
    monkeypatch.chdir(tmp_path.parent)
    close(loss(*pair), torchsim.lpips(*pair, weights=alexnet)[0])
