"""Imports run one way, only the command prints, and the statistics write nothing."""

import ast

import pytest

from small_panels import ROOT

# From the bottom up. A module may import from its own package and from earlier lines.
LAYERS = [
    {"arrays", "errors", "notices", "progress", "version", "compile_cache", "results", "exports", "encoding"},
    {"compiled", "workspace", "config"},
    {"sources", "solvers"},
    {"panel"},
    {"design"},
    {"learners", "inference"},
    {"stages", "report"},
    {"pipeline"},
    {"api"},
    {"simulation", "starter", "__init__"},
    {"orthopanel_cli"},
]
RANK = {name: rank for rank, names in enumerate(LAYERS) for name in names}
SOURCES = sorted([*(ROOT / "core").rglob("*.py"), *(ROOT / "cli").rglob("*.py")])


def package_of(path):
    parts = path.relative_to(ROOT).with_suffix("").parts
    return parts[2] if parts[0] == "core" else parts[1]


def imported_packages(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, "relative imports hide the direction"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        for top, *rest in (name.split(".") for name in names):
            if top == "orthopanel_cli":
                yield top
            elif top == "orthopanel":
                yield rest[0] if rest and rest[0] in RANK else "api"


def test_imports_run_one_way():
    backwards = {
        f"{path.relative_to(ROOT)} imports {other}"
        for path in SOURCES
        for other in imported_packages(ast.parse(path.read_text()))
        if other != package_of(path) and RANK[other] >= RANK[package_of(path)]
    }
    assert len(SOURCES) > 100 and not backwards


@pytest.mark.parametrize(
    ("calls", "allowed"),
    [
        ({"print"}, {"orthopanel_cli"}),
        (
            {"write_parquet", "write_bytes", "mkdir", "unlink"},
            {"pipeline", "simulation", "compile_cache", "orthopanel_cli"},
        ),
    ],
)
def test_side_effects_stay_in_their_layer(calls, allowed):
    offenders = {
        str(path.relative_to(ROOT))
        for path in SOURCES
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Call) and getattr(node.func, "id", getattr(node.func, "attr", "")) in calls
        if package_of(path) not in allowed
    }
    assert not offenders


def test_the_architecture_page_lists_every_package():
    page = (ROOT / "docs" / "architecture.md").read_text()
    packages = [path.parent.name for path in (ROOT / "core" / "orthopanel").glob("*/__init__.py")]
    assert [name for name in packages if f"`{name}/`" not in page] == []
