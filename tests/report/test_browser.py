import shutil

import pytest

from batch.victims import PATIENCE
from report.runs import HOSTILE, files, price_page, run

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
pytestmark = pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not on PATH: apt-get install chromium")
QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
LABEL_FAULTS = """(font) => [...document.querySelectorAll("svg")].flatMap((svg) => {
    if (font) svg.setAttribute("font-family", font);
    const frame = svg.getBoundingClientRect();
    const labels = [...svg.querySelectorAll("text")].map(
        (text) => [text.firstChild.data, text.getBoundingClientRect()]);
    return labels.flatMap(([name, a], position) => {
        const inside = a.left >= frame.left && a.right <= frame.right && a.top >= frame.top
            && a.bottom <= frame.bottom;
        const met = labels.slice(position + 1).filter(
            ([, b]) => a.left < b.right && b.left < a.right && a.top < b.bottom && b.top < a.bottom);
        return [...(inside ? [] : [`cut off: ${name}`]), ...met.map(([other]) => `${name} meets ${other}`)];
    });
})"""
OVERFLOW = "document.documentElement.scrollWidth - document.documentElement.clientWidth"
# A4 less the page margins, in CSS pixels.
PRINTED_WIDTH = 703
PHONE_WIDTH = 375
LAYOUTS = [
    "sample",
    "one group",
    "400 groups",
    "many modifiers",
    "many treatments",
    "200 folds",
    "nothing known",
    "tiny",
    "huge",
    "hostile",
    "horizons",
    "weak instrument",
]


@pytest.fixture(scope="module")
def browser():
    api = pytest.importorskip("playwright.sync_api", reason="Playwright is missing: pip install playwright")
    with api.sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM, args=QUIET, timeout=1000 * PATIENCE)


@pytest.fixture
def open_report(browser, tmp_path):
    """Every test that opens a page also checks that it logs nothing and requests nothing."""
    page, events, path = browser.new_page(), [], tmp_path / "report.html"
    page.set_default_timeout(1000 * PATIENCE)
    page.on("console", lambda message: events.append(message.text))
    page.on("pageerror", lambda error: events.append(str(error)))
    page.on("request", lambda request: events.append(request.url))

    def open_kind(kind):
        """A number stands for the summary of that many prices."""
        text = price_page(kind) if isinstance(kind, int) else files(kind)["report.html"]
        path.write_text(text, encoding="utf-8")
        page.goto(path.as_uri())
        return page

    yield open_kind
    page.close()
    assert events == [path.as_uri()]


def groups_shown(page):
    return page.locator("#effects-table tbody tr:not([hidden]) td:nth-child(2)").all_text_contents()


def sort_by(page, title):
    page.locator("#effects-table").get_by_role("button", name=title).click()


@pytest.mark.parametrize("kind", LAYOUTS)
def test_nothing_overlaps_or_is_cut_off_on_screen_or_paper(open_report, kind):
    page = open_report(kind)
    assert page.locator("svg text").count() > 20
    assert page.evaluate(LABEL_FAULTS, None) == []
    assert page.evaluate(LABEL_FAULTS, "DejaVu Sans") == []
    assert page.evaluate(OVERFLOW) == 0
    page.set_viewport_size({"width": PHONE_WIDTH, "height": 800})
    assert page.evaluate(OVERFLOW) == 0
    page.set_viewport_size({"width": PRINTED_WIDTH, "height": 1000})
    page.emulate_media(media="print")
    assert page.evaluate(OVERFLOW) == 0


def test_the_label_check_sees_faults(open_report):
    faults = open_report("groups").evaluate(
        f"""() => {{
            document.querySelectorAll("svg text").forEach((text) => text.setAttribute("font-size", 60));
            return ({LABEL_FAULTS})(null).join();
        }}"""
    )
    assert "cut off" in faults
    assert "meets" in faults


def test_sorting_is_by_value_with_unknown_effects_last(open_report):
    page, effects = open_report("unknown group"), run("unknown group").effects
    for descending in (False, True):
        sort_by(page, "Estimate")
        assert (
            groups_shown(page)
            == effects.sort("estimate", descending=descending, nulls_last=True)["group"].to_list()
        )
    sort_by(page, "Group")
    assert groups_shown(page) == sorted(effects["group"])


def test_filtering_and_sorting_reach_rows_that_start_hidden(open_report):
    page, effects = open_report("400 groups"), run("400 groups").effects
    holder = page.locator("#effects-table")
    assert len(groups_shown(page)) == 25
    holder.get_by_role("searchbox").fill("G39 t1")
    assert sorted(groups_shown(page)) == [f"t1 / g39{k}" for k in (1, 3, 5, 7, 9)]
    assert "5 of 403 rows" in holder.get_by_role("status").text_content()
    holder.get_by_role("searchbox").fill("")
    sort_by(page, "Estimate")
    ordered = effects.sort("estimate")["group"].to_list()
    assert groups_shown(page) == ordered[:25]
    holder.get_by_role("button", name="Show all").click()
    assert groups_shown(page) == ordered


def test_without_scripts_every_row_shows(browser):
    page = browser.new_page(java_script_enabled=False)
    page.set_default_timeout(1000 * PATIENCE)
    page.set_content(files("400 groups")["report.html"])
    assert page.locator("#effects-table tbody tr").last.is_visible()
    page.close()


def test_hostile_names_stay_text(open_report):
    page = open_report("hostile")
    assert page.evaluate("window.attacked") is None
    assert page.locator("script").count() == 1
    assert page.locator("img").count() == 0
    assert HOSTILE[0] in page.title()
    assert set(groups_shown(page)) >= {name for name in HOSTILE if name.isprintable() and len(name) < 240}
    assert any(HOSTILE[0] in text for text in page.locator("svg text").all_text_contents())


@pytest.mark.parametrize("rows", [24, 5000])
def test_the_summary_of_prices_fits_and_keeps_names_as_text(open_report, rows):
    page = open_report(rows)
    assert page.evaluate("window.attacked") is None
    assert (page.locator("script").count(), page.locator("img").count()) == (1, 0)
    assert any(HOSTILE[0] in text for text in page.locator("td").all_text_contents())
    assert 0 < page.locator("#moves-table tbody tr").count() <= 100
    assert page.locator("#tests-table tbody tr").count() > 0
    assert page.evaluate(LABEL_FAULTS, None) == []
    for width in (1280, PHONE_WIDTH):
        page.set_viewport_size({"width": width, "height": 800})
        assert page.evaluate(OVERFLOW) == 0
