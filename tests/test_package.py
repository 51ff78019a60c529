import ast
import importlib
import inspect
import re
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import torchsim

PACKAGE = Path(torchsim.__file__).parent
# A part may import only from the groups before its own.
LAYERS = [
    {"core"},
    {"kernels"},
    {"transforms"},
    {"structural", "affine", "texture"},
    {"denoise", "bilevel", "perceptual"},
    {"metrics", "io"},
    {"losses", "codecs"},
    {"evaluate"},
    {"plot"},
    {"demo", "testing"},
    {"cli"},
]
RANKS = {part: rank for rank, layer in enumerate(LAYERS) for part in sorted(layer)}


def imported_parts(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, (ast.Import, ast.ImportFrom)):
            for alias in node.names:
                top, *rest = f"{getattr(node, 'module', '')}.{alias.name}".strip(".").split(".")
                if top == "torchsim":
                    yield rest[0] if rest and rest[0] in RANKS else "the top level"


@pytest.mark.parametrize("part", RANKS)
def test_imports_only_point_down(part):
    paths = [*(PACKAGE / part).rglob("*.py"), *PACKAGE.glob(f"{part}.py")]
    assert paths
    allowed = {part, *(other for other in RANKS if RANKS[other] < RANKS[part]), *(["the top level"] * (part == "cli"))}
    assert {(path.name, other) for path in paths for other in imported_parts(path) if other not in allowed} == set()


def imported_names(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield from ((f"{node.module}.{alias.name}", node.module) for alias in node.names)


def test_no_modules_import_each_other_even_inside_a_function():
    names = {".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): path for path in PACKAGE.rglob("*.py")}
    modules = {name.removesuffix(".__init__"): path for name, path in names.items()}
    graph = {
        module: {inner if inner in modules else outer for inner, outer in imported_names(path)}
        for module, path in modules.items()
    }
    order = list(TopologicalSorter(graph).static_order())  # It raises at a cycle, and names it.
    assert order.index("torchsim.kernels.child") < order.index("torchsim.kernels.operation")


def test_every_part_has_a_layer():
    assert {path.stem for path in PACKAGE.iterdir() if not path.name.startswith("_")} - {"py"} == set(RANKS)


def exported():
    for module in ["", ".codecs.fractal", ".codecs.mtc", *(f".{part}" for part in RANKS if part in torchsim.__all__)]:
        loaded = importlib.import_module(f"torchsim{module}")
        yield from (getattr(loaded, name) for name in loaded.__all__)


def test_what_is_exported_is_documented():
    assert [thing for thing in exported() if not thing.__doc__] == []


def undocumented(function):
    text, signature = inspect.getdoc(function), inspect.signature(function)
    section = re.search(r"^Args:\n(.*?)(?=^\S|\Z)", text, re.S | re.M)
    listed = re.findall(r"\w+", " ".join(re.findall(r"^    ([\w*, ]+):", section[1] if section else "", re.M)))
    yield from (name for name in signature.parameters if name not in listed)
    if signature.return_annotation is not None and not re.search("^(Returns|Yields):", text, re.M):
        yield "its result"
    if ">>>" not in text:
        yield "an example"


def test_every_exported_function_has_its_arguments_its_result_and_an_example():
    functions = {thing for thing in exported() if callable(thing) and not inspect.isclass(thing)}
    assert len(functions) > 100
    assert sorted((function.__name__, gap) for function in functions for gap in undocumented(function)) == []
