import pytest
from hypothesis import given
from hypothesis import strategies as st

from torchsim.evaluate.pairing.folders import labels_of
from torchsim.evaluate.pairing.names import Pattern, pair_by_name, pair_by_pattern


def paired(inputs, targets, *patterns):
    sides = inputs.split(), targets.split()
    found = pair_by_pattern(*sides, *map(Pattern, patterns)) if patterns else pair_by_name(*sides)
    return " ".join(found.partners.get(name, "-") for name in sides[0])


@pytest.mark.parametrize(
    ("inputs", "targets", "expected"),
    [
        ("baby_RCAN_x4 bird_RCAN_x4", "baby_HR_x4 bird_HR_x4 head_HR_x4", "baby_HR_x4 bird_HR_x4"),
        ("0801x4 0802x4 0803x4", "0802 0801", "0801 0802 -"),
        ("out_a_1 out_a_2", "a_1 a_2 b_1 b_2", "a_1 a_2"),
        ("catsr dogsr", "cat dog", "cat dog"),
        ("baby_x4", "baby", "baby"),
        ("baby_RCAN_x4", "baby_HR_x4 bird_HR_x4", "baby_HR_x4"),
        ("a/1_sr a/2_sr b/x_1 b/x_2", "a/1 a/2 b/1 b/2", "a/1 a/2 b/1 b/2"),
        ("a/cat_sr b/dog_sr", "a/cat_hr b/dog_hr", "a/cat_hr b/dog_hr"),
        ("a b_sr c_sr", "a b c", "a - -"),
        # Each of the rest leaves a doubt.
        ("img_001 img_002", "img_011 img_012", "- -"),
        ("out_0 out_1 out_2", "gt_1 gt_2 gt_3", "- - -"),
        ("cat hat", "cap hap", "- -"),
        ("cat_x4", "dog_x4", "-"),
        ("model_x4", "1 2 3 4", "-"),
        ("1_sr 2_sr", "1 2 1_s 2_s", "- -"),
        ("a/1_sr a/2_sr", "b/1 b/2", "- -"),
    ],
)
def test_names(inputs, targets, expected):
    assert paired(inputs, targets) == expected


@given(
    st.sets(st.integers(0, 999), min_size=2, max_size=8),
    *[st.sampled_from(["", "im_", "x4-"]), st.sampled_from(["", "_x4", "HR"])] * 2,
)
def test_constant_affixes_never_pair_wrongly(numbers, prefix, suffix, true_prefix, true_suffix):
    expected = {f"{prefix}{number:03}{suffix}": f"{true_prefix}{number:03}{true_suffix}" for number in numbers}
    assert pair_by_name(list(expected), list(expected.values())).partners == expected


def test_patterns():
    assert paired("a_31.2dB b_1_28.0dB c", "a b_1", "{name}_*dB", "{name}") == "a b_1 -"
    assert paired("render7 render10", "00007 00010 00001", "render{name}", "{name}") == "00007 00010"
    assert paired("i01_1 i01_2 i10_1", "I1 I10", "i{name}_*", "I{name}") == "I1 I1 I10"
    with pytest.raises(ValueError, match="a_b_c could go with a or a_b"):
        paired("a_b_c", "a a_b", "{name}_*", "{name}")
    with pytest.raises(ValueError, match=r"\{name\} once"):
        Pattern("*_x4")


def test_methods_get_the_shortest_names_that_differ():
    assert list(labels_of(["out/a", "out/b/"])) == ["a", "b"]
    assert list(labels_of(["one/test/renders", "two/test/renders"])) == ["one", "two"]
    assert list(labels_of(["one/a", "two/a", "two/b"])) == ["one/a", "two/a", "two/b"]
    with pytest.raises(ValueError, match="twice"):
        labels_of(["a", "./a"])
