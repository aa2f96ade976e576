"""What pip is asked for on each system, and that the lower bounds are the versions that get tested."""

import tomllib

import pytest
from packaging.requirements import Requirement
from packaging.specifiers import SpecifierSet

from small_panels import ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
EXTRAS = PROJECT["optional-dependencies"]


def expanded(texts):
    for requirement in map(Requirement, texts):
        if requirement.name == "orthopanel":
            yield from expanded(text for extra in requirement.extras for text in EXTRAS[extra])
        else:
            yield requirement


EVERYTHING = list(expanded([*PROJECT["dependencies"], *EXTRAS["all"]]))


def wanted(system, machine, kernel="", python="3.13"):
    """Each package of `orthopanel[all]` there, with the versions allowed."""
    environment = {
        "sys_platform": system,
        "platform_machine": machine,
        "platform_version": kernel,
        "python_version": python,
    }
    found = {}
    for each in EVERYTHING:
        if each.marker is None or each.marker.evaluate(environment):
            found[each.name] = found.get(each.name, SpecifierSet()) & each.specifier
    return found


@pytest.mark.parametrize(
    ("where", "has_wheel"),
    [
        (("linux", "x86_64", "#1 SMP Debian 6.1.0"), True),
        (("darwin", "arm64", "Darwin Kernel Version 23.6.0: Mon Jul 29"), True),
        (("darwin", "x86_64", "Darwin Kernel Version 22.6.0: Mon Jul 29"), False),
        (("linux", "aarch64"), False),
        (("win32", "AMD64"), False),
        (("linux", "x86_64", "", "3.14"), False),
    ],
)
def test_all_has_glmnet_only_where_it_needs_no_compiler(where, has_wheel):
    assert ("python-glmnet" in wanted(*where)) == has_wheel
    assert {"scikit-learn", "dask", "pandas"} <= wanted(*where).keys()


def test_intel_macs_and_older_linux_may_have_the_last_releases_with_wheels():
    intel_mac, linux = wanted("darwin", "x86_64"), wanted("linux", "x86_64")
    assert list(intel_mac["numba"].filter(["0.62.1", "0.63.0"])) == ["0.62.1"]
    assert "20.0.0" in linux["pyarrow"] and "0.68.1" in linux["numba"]


def test_python_3_14_is_allowed():
    assert "3.14.0" in SpecifierSet(PROJECT["requires-python"])


def test_every_lower_bound_is_the_version_that_is_tested():
    lines = (ROOT / "constraints-lowest.txt").read_text().splitlines()
    pins = {each.name: each.specifier for each in (Requirement(line) for line in lines if line[0] != "#")}
    bounds = [(each.name, s.version) for each in EVERYTHING for s in each.specifier if s.operator == ">="]
    assert {name for name, _ in bounds} == {each.name for each in EVERYTHING}
    assert [name for name, version in bounds if version not in pins[name]] == []
