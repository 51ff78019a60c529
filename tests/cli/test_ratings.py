import json
from pathlib import Path

import numpy as np
import pytest
import torch

from tests.helpers import SAMPLES
from torchsim import bilevel
from torchsim.io import read_image, write_image

CSV = (SAMPLES / "ratings-v1.csv").read_text("utf-8")
CONFIG = (Path(__file__).parents[2] / "configs" / "ratings.toml").read_text()


@pytest.fixture
def study(command):
    clean = bilevel.dilate(torch.rand(64, 64) < 0.02, 2)
    write_image("clean.png", clean)
    for level in range(1, 8):
        write_image(f"café {level}.png", bilevel.flip_bits(clean, level**2 / 150))

    def run(text, encoding="utf-8", settings="", code=0):
        Path("ratings.csv").write_bytes(text.encode(encoding))
        Path("run.toml").write_text(settings + CONFIG)
        return command("run", "run.toml", code=code)

    return run


def test_however_a_spreadsheet_saved_it(study):
    expected = study(CSV)
    assert expected.splitlines()[1].split()[::2] == ["PE", f"{1 - 6 * 4 / (7 * 48):.3f}"]
    german = CSV.replace(",", ";").replace("0.", "0,").replace("\n", "\r\n")
    assert study("sep=;\r\nMy study;;\r\n;;\r\n" + german + ";;\r\n", "utf-8-sig") == expected
    assert study(CSV.replace(",", "\t").replace("input", " Input"), "utf-16") == expected
    assert study(german, "cp1252", "encoding = 'cp1252'\n") == expected


@pytest.mark.parametrize(
    ("text", "encoding", "message"),
    [
        (CSV, "cp1252", "line 2 of ratings.csv is not utf-8"),
        (CSV.replace("0.7\n", "0,7\n"), "utf-8", "line 3 of ratings.csv has a cell under no heading"),
        (CSV.replace("0.7\n", "good\n"), "utf-8", "line 3 of ratings.csv has the rating 'good'"),
        (CSV.replace("0.7\n", "\n"), "utf-8", "line 3 of ratings.csv has no rating"),
        (CSV.replace("rating", "score"), "utf-8", "line 1 lacks the column 'rating'; add it, or rename one of 'score'"),
        (CSV.replace(",", ";").replace("target", "targets"), "utf-8", "lacks the column 'target'; rename 'targets'"),
        ("a,b\n1,2", "utf-8", "no line with the headings input, target, rating"),
        (CSV.replace("é 2", "é\u00a02"), "utf-8", "the name holds a no-break space"),
        (CSV.replace("é 2", "é 9"), "utf-8", "line 3 of ratings.csv names 'café 9.png'"),
        (CSV.replace("é 2", "é 1"), "utf-8", "rates café 1.png again"),
    ],
)
def test_what_cannot_be_read_is_refused_with_the_cause(study, text, encoding, message):
    assert message in study(text, encoding, code=1)


def test_raw_ratings_are_scaled_and_screened(study):
    lines = ["subject,input,target,rating,seconds,series,level"]
    for subject in range(9):
        for level in range(8):
            rating = level if subject == 4 else subject + (7 - level) * (subject + 1)
            lines.append(f"s{subject},{f'café {level}' if level else 'clean'}.png,clean.png,{rating},5,flips,{level}")
    heading, first, *_ = study("\n".join(lines)).splitlines()
    assert heading.startswith("7 pairs; subjects rejected: s4 ")
    assert first.split()[2] == "1.000"


def test_the_study_reads_masks_as_compare_does(study):
    expected = study(CSV)
    np.save("clean.npy", (read_image("clean.png") // 255).long().numpy())
    assert study(CSV.replace("clean.png", "clean.npy")) == expected


def test_bilevel_metrics_in_compare(command, study):
    write_image("grey.png", torch.rand(64, 64))
    assert "threshold" in command("compare", "grey.png", "clean.png", "-m", "ape", code=1)
    out = command("compare", "grey.png", "clean.png", "-m", "ape", "--threshold", 128, "--json", "--map", "m.png")
    assert json.loads(out)["ape"] == pytest.approx(0.5, abs=0.03)
