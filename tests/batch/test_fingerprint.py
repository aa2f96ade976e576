"""A Dask driver and its workers agree whenever their code is the same, however it was installed."""

import shutil
import tomllib

from orthopanel._base.checksums import CODE_SUFFIXES, fingerprint_of
from small_panels import ROOT

PACKAGE = ROOT / "core" / "orthopanel"


def test_a_wheel_and_a_clone_agree_until_the_code_differs(tmp_path):
    installed = tmp_path / "orthopanel"
    shutil.copytree(PACKAGE, installed, ignore=shutil.ignore_patterns("__pycache__"))
    wheel = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["hatch"]["build"]["targets"]["wheel"]
    for source, target in wheel["force-include"].items():
        (tmp_path / target).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / source, tmp_path / target)
    module = installed / "api.py"
    module.write_bytes(module.read_bytes().replace(b"\n", b"\r\n"))
    (installed / "api.py.orig").write_text("left by a merge")
    seen = [fingerprint_of(installed)]
    assert seen == [fingerprint_of(PACKAGE)]

    for path in (module, installed / "report" / "templates" / "page.html"):
        path.write_bytes(path.read_bytes() + b" ")
        seen.append(fingerprint_of(installed))
    assert len(set(seen)) == 3


def test_every_template_counts():
    assert {path.suffix for path in PACKAGE.glob("report/templates/[!.]*[!~]")} <= set(CODE_SUFFIXES)
