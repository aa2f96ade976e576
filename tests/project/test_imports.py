"""Imports run one way, stages keep their insides to themselves, and the statistics write nothing."""

import ast
from functools import cache
from graphlib import TopologicalSorter
from importlib import import_module

import pytest

from small_panels import ROOT

# From the bottom up. A module may import from its own package and from earlier lines.
LAYERS = [
    {"shell"},
    {"errors", "version", "progress", "exports"},
    {"_base"},
    {"config"},
    {"runtime"},
    {"solvers"},
    {"data"},
    {"design"},
    {"effects"},
    {"results"},
    {"stages"},
    {"report"},
    {"store"},
    {"pipeline"},
    {"apply"},
    {"pricing", "comparing"},
    {"auditing"},
    {"experiments"},
    {"api", "sources"},
    {"simulation", "starter", "__init__"},
    {"orthopanel_cli"},
]
RANK = {name: rank for rank, names in enumerate(LAYERS) for name in names}
SOURCES = sorted([*(ROOT / "core").rglob("*.py"), *(ROOT / "cli").rglob("*.py")])
STAGES = sorted(path.name for path in (ROOT / "core" / "orthopanel" / "stages").glob("s?_*"))


def package_of(path):
    parts = path.relative_to(ROOT).with_suffix("").parts
    return parts[2] if parts[0] == "core" else parts[1]


def module_of(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts[1:]).removesuffix(".__init__")


MODULES = {module_of(path): path for path in SOURCES}


@cache
def nodes(path):
    return [
        node
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Import | ast.ImportFrom | ast.Call)
    ]


def imports(path):
    """Each (module, name) of ours that a file imports, inside functions too."""
    for node in nodes(path):
        found = [(alias.name, "") for alias in node.names] if isinstance(node, ast.Import) else []
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, "relative imports hide the direction"
            found = [(node.module, alias.name) for alias in node.names]
        for module, name in found:
            if module.startswith("orthopanel"):
                yield (f"{module}.{name}", "") if f"{module}.{name}" in MODULES else (module, name)


def test_imports_run_one_way():
    backwards = {
        f"{module_of(path)} imports {module}"
        for path in SOURCES
        for module, _ in imports(path)
        for other in ["api" if module == "orthopanel" else package_of(MODULES[module])]
        if other != package_of(path) and RANK[other] >= RANK[package_of(path)]
    }
    assert len(SOURCES) > 100 and not backwards


def test_no_modules_import_each_other():
    graph = {name: {module for module, _ in imports(path)} for name, path in MODULES.items()}
    assert len(list(TopologicalSorter(graph).static_order())) == len(MODULES)


@pytest.mark.parametrize("stage", STAGES)
def test_a_stage_shows_only_its_function_and_its_output_to_later_code(stage):
    package = f"orthopanel.stages.{stage}"
    output, function = exported = import_module(package).__all__
    assert len(STAGES) == 7 and output[0].isupper() and function[0].islower()
    for user, path in MODULES.items():
        for module, name in imports(path):
            if module.startswith(package) and not user.startswith(package):
                assert package_of(path) != "stages" or user > package, f"{user} imports a later stage"
                # `check` sizes the first stage without fitting it.
                is_sizing = (user, name) == ("orthopanel.pipeline.checking", "build_dictionary")
                # A price test needs the rows before the panel drops its zeros.
                is_unclean = (user, module) == ("orthopanel.experiments.sales", f"{package}.partitioning")
                assert is_sizing or is_unclean or (module == package and name in exported), (
                    f"{user} imports {module}"
                )


@pytest.mark.parametrize(
    ("calls", "allowed"),
    [
        ({"print"}, {"orthopanel_cli"}),
        (
            {"write_parquet", "write_bytes", "mkdir", "unlink"},
            {"store", "pipeline", "apply", "simulation", "_base", "orthopanel_cli"},
        ),
    ],
)
def test_side_effects_stay_in_their_layer(calls, allowed):
    offenders = {
        str(path.relative_to(ROOT))
        for path in SOURCES
        for node in nodes(path)
        if isinstance(node, ast.Call) and getattr(node.func, "id", getattr(node.func, "attr", "")) in calls
        if package_of(path) not in allowed
    }
    assert not offenders


def test_the_architecture_page_lists_every_package():
    page = (ROOT / "docs" / "architecture.md").read_text()
    packages = [path.parent.name for path in (ROOT / "core" / "orthopanel").glob("*/__init__.py")]
    assert [name for name in packages if f"`{name}/`" not in page] == []
