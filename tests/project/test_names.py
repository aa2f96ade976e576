"""A name means one thing throughout the source."""

import ast
from collections import defaultdict

from small_panels import ROOT


def test_no_two_classes_share_a_name():
    places = defaultdict(list)
    for path in (*(ROOT / "core").rglob("*.py"), *(ROOT / "cli").rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ClassDef):
                places[node.name].append(str(path.relative_to(ROOT)))
    assert "Results" in places
    assert {name: files for name, files in places.items() if len(files) > 1} == {}
