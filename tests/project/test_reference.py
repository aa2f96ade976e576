"""The manual stays in step with the code."""

import json
import re

from pydantic import BaseModel

from orthopanel.config import limits
from orthopanel.config.models import Config
from orthopanel.results import TABLES
from small_panels import ROOT, fit, make_panel

DOCS = ROOT / "docs"


def settings_of(model, prefix=""):
    for name, field in model.model_fields.items():
        if isinstance(field.annotation, type) and issubclass(field.annotation, BaseModel):
            yield from settings_of(field.annotation, f"{prefix}{name}.")
        else:
            default = "required" if field.is_required() else f"`{json.dumps(field.default).strip(chr(34))}`"
            yield prefix + name, default


def test_the_config_reference_has_every_key_with_its_default():
    documented = dict(
        re.findall(r"^\| `([a-z_.]+)` \| (required|`[^`]*`) \|", (DOCS / "config.md").read_text(), re.M)
    )
    expected = dict(settings_of(Config))
    # How files are read has a page of its own.
    for key in [key for key in expected if key.startswith(("data.read.", "data.calendar."))]:
        assert f"| `{key.rpartition('.')[2]}` |" in (DOCS / "input.md").read_text(), key
        del expected[key]
    assert documented == expected


def test_every_limit_is_stated():
    page = (DOCS / "config.md").read_text()
    assert [
        name
        for name, value in vars(limits).items()
        if name.isupper() and not re.search(rf"[ ]{value:,}[ ,]", page)
    ] == []


def test_every_table_column_and_summary_field_is_described():
    results, page = fit(make_panel()), (DOCS / "outputs.md").read_text()
    names = [*TABLES, *results.effects.columns, *results.coefficients.columns, *results.summary]
    assert [name for name in names if f"`{name}`" not in page] == []


def test_every_warning_is_explained():
    raised = set()
    for path in (ROOT / "core" / "orthopanel" / "stages").rglob("*.py"):
        raised |= set(re.findall(r'Notice\(\s*"(\w+)"', path.read_text()))
    page = (DOCS / "trust.md").read_text() + (DOCS / "outputs.md").read_text()
    assert len(raised) > 15 and [code for code in raised if f"`{code}`" not in page] == []


def anchors_of(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.+)", page.read_text(), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_links_between_pages_lead_somewhere():
    broken = []
    for page in [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *DOCS.glob("*.md")]:
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / path if path else page
            if not target.exists() or (anchor and anchor not in anchors_of(target)):
                broken.append(f"{page.name} links to {path}#{anchor}")
    assert broken == []


def test_the_index_leads_to_every_page():
    index = (DOCS / "README.md").read_text()
    pages = [page.name for page in DOCS.glob("*.md") if page.name != "README.md"]
    assert [name for name in pages if f"]({name}" not in index] == []
