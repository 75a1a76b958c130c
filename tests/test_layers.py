"""Each folder depends only on those below it."""

import ast
import graphlib
import re
from collections import Counter
from importlib.util import resolve_name
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent
SOURCES = ".py", ".h", ".cpp", ".cu", ".cuh"

# From the bottom. Folders on one line may not use each other.
PYTHON = ["_C _version", "_runtime", "linalg", "_functions", "su", "lattice", "fermions nn io"]
PYTHON += ["_released _trials", "__init__", "_cli", "__main__"]
NATIVE = ["core/limits", "core/numbers", "core/matrices", "core/functions"]
NATIVE += [
    "core/lattice core/fermions",
    "program",
    "launch",
    "gpu_plan",
    "describe registry",
    "kernels",
    "cpu cuda python_tensor",
    "bindings",
]


def module_file(name):
    """Relative to the package and without a suffix, or None if `name` is no module of it."""
    package, *parts = name.split(".")
    if package != "torch_chexp":
        return None
    path = ROOT.joinpath(package, *parts)
    if path.is_dir():
        return "/".join([*parts, "__init__"])
    return "/".join(parts) if any(path.parent.glob(f"{path.name}.py*")) else None


def imports(source, package):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (module_file(alias.name) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            origin = resolve_name("." * node.level + (node.module or ""), package)
            yield from (
                module_file(f"{origin}.{x.name}") or module_file(origin) for x in node.names
            )


def python_graph():
    graph = {}
    for path in ROOT.glob("torch_chexp/**/*.py"):
        package = ".".join(path.parent.relative_to(ROOT).parts)
        name = path.relative_to(ROOT / "torch_chexp").with_suffix("").as_posix()
        graph[name] = set(imports(path.read_text(), package)) - {None}
    return graph


def native_graph():
    return {
        path.relative_to(ROOT / "csrc").as_posix(): set(
            re.findall(r'#include "(.*)"', path.read_text())
        )
        for path in ROOT.glob("csrc/**/*.*")
    }


def violations(graph, layers):
    def place(file):
        (found,) = [
            (level, folder)
            for level, line in enumerate(layers)
            for folder in line.split()
            if re.match(rf"{folder}\b", file)
        ]
        return found

    return [
        (file, used)
        for file in graph
        for used in graph[file]
        if place(used) != place(file) and place(used)[0] >= place(file)[0]
    ]


@pytest.mark.parametrize("read, layers", [(python_graph, PYTHON), (native_graph, NATIVE)])
def test_dependencies_point_down(read, layers):
    graph = read()
    assert sum(map(len, graph.values())) > len(graph) > 30
    assert violations(graph, layers) == []
    graphlib.TopologicalSorter(graph).prepare()  # raises on a cycle within a folder


@pytest.mark.parametrize(
    "statement",
    [
        "from .. import lattice",
        "from ..lattice._fields import Field",
        "from .. import expm",
        "import torch_chexp",
        "def late():\n    from torch_chexp.nn import Expm",
    ],
)
def test_an_import_from_above_is_noticed(statement):
    assert violations({"su/_random": set(imports(statement, "torch_chexp.su"))}, PYTHON)


def test_every_layer_has_its_tests():
    for package in ROOT.glob("torch_chexp/*/__init__.py"):
        assert any((ROOT / "tests" / package.parent.name.lstrip("_")).glob("test_*.py")), package


def test_folders_stay_small():
    for top in "torch_chexp", "csrc":
        sources = [x for x in (ROOT / top).rglob("*.*") if x.suffix in SOURCES]
        counts = Counter(x.parent for x in sources if "_csrc" not in x.parts)
        assert len(counts) > 10 and max(counts.values()) <= 16, counts.most_common(1)
    assert len(list(ROOT.glob("torch_chexp/lattice/*.py"))) <= 4


def test_only_the_back_ends_choose_between_kernel_and_portable_path():
    asking = [x for x in ROOT.glob("torch_chexp/**/*.py") if "native.supports(" in x.read_text()]
    assert {x.parent.name for x in asking} == {"operators"}
