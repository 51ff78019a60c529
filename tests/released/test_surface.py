"""Nothing that a release offered goes away without its step in the upgrade notes."""

import copy
import json
import re
from itertools import pairwise
from pathlib import Path

import pytest
from packaging.version import Version

import torchsim
from tests.released.surface import surface

RECORDS = sorted(Path(__file__).parent.glob("*.json"))
VERSIONS = {"1788f38": "0.1.0", "5411f8d": "0.2.0", "9d7c1b6": "0.3.0"}
ROOT = Path(__file__).parents[2]
REMOVED = {
    "/commands/torchsim retrieve/--sheet is gone": "`retrieve --sheet`",
    "/commands/torchsim probe/--plot is gone": "`probe --plot`",
}


def breaks(old, new, path=""):
    """What a program written against `old` would trip over in `new`."""
    if isinstance(old, list):
        # An empty list of choices is no limit.
        unlimited = path.endswith("choices") and not new
        return [] if unlimited else [f"{path} lost {item}" for item in old if item not in new]
    if not isinstance(old, dict):
        return [] if old == new else [f"{path} was {old} and is {new}"]
    found = [f"{path}/{key} is gone" for key in old if key not in new and key != "required"]
    for key, value in new.items():
        if key in old:
            found += breaks(old[key], value, f"{path}/{key}")
        elif key == "required" or (isinstance(value, dict) and value.get("required")):
            found.append(f"{path}/{key} is newly required")
    return found


@pytest.mark.parametrize("record", RECORDS, ids=lambda path: path.stem)
def test_all_that_was_released_is_still_there(record):
    assert set(breaks(json.loads(record.read_text()), surface())) <= set(REMOVED)


@pytest.mark.parametrize("mention", REMOVED.values())
def test_what_was_removed_is_in_the_upgrade_notes(mention):
    assert mention in (ROOT / "docs" / "upgrading.md").read_text("utf-8")


def test_the_version_is_above_every_recorded_release():
    # From a wheel or a git URL, pip keeps what is installed if the versions are equal.
    assert Version(torchsim.__version__) > max(Version(VERSIONS[record.stem]) for record in RECORDS)


def test_the_upgrade_notes_lead_from_each_release_to_this_version_which_is_cited():
    steps = re.findall(r"^## From (\S+) to (\S+)$", (ROOT / "docs" / "upgrading.md").read_text("utf-8"), re.M)
    assert steps[::-1] == list(pairwise([*VERSIONS.values(), torchsim.__version__]))
    cited = re.search(r"^version: \W?([\d.]+)", (ROOT / "CITATION.cff").read_text("utf-8"), re.M)
    assert cited[1] == torchsim.__version__


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda now: now["exports"].pop("torchsim.texture.scd"), "torchsim.texture.scd is gone"),
        (lambda now: now["exports"]["torchsim.ssim"]["parameters"].pop("sigma"), "sigma is gone"),
        (lambda now: now["exports"]["torchsim.ssim"]["parameters"]["target"].update(place=2), "was 1 and is 2"),
        (lambda now: now["exports"]["torchsim.ssim"]["parameters"].update(new={"required": True}), "newly required"),
        (lambda now: now["exports"]["torchsim.losses.LBPLoss"]["options"].remove("points"), "lost points"),
        (lambda now: now["commands"]["torchsim retrieve"].pop("--sheet"), "--sheet is gone"),
    ],
)
def test_a_break_is_noticed(change, message):
    released = json.loads(RECORDS[0].read_text())
    changed = copy.deepcopy(released)
    change(changed)
    (found,) = breaks(released, changed)
    assert message in found
