import html
import re
from itertools import pairwise
from xml.etree import ElementTree

import pytest
import yaml

import orthopanel
from orthopanel.report import render_report
from report.runs import HOSTILE, KINDS, SAMPLE, files, parsed, run, section, table, words
from report.svg import elements, height, outlines, subplot_titles


@pytest.mark.parametrize("kind", KINDS)
def test_charts_are_valid_svg_under_safe_names(kind):
    charts = dict(files(kind))
    page = charts.pop("report.html")
    assert len(charts) == page.count("<figure>") >= 3
    for name, svg in charts.items():
        assert re.fullmatch(r"charts/[a-z0-9_-]{1,120}\.svg", name)
        tags = {element.tag.split("}")[1] for element in ElementTree.fromstring(svg.encode()).iter()}
        assert tags <= {"svg", "title", "rect", "path", "text"}
    assert not re.search(r"\b(None|nan|inf)\b", re.sub(r"<script>.*</script>", "", page, flags=re.DOTALL))


@pytest.mark.parametrize("kind", KINDS)
def test_the_table_holds_every_effect_to_within_its_error(kind):
    listed, effects = table(files(kind), "effects-table"), run(kind).effects.to_dicts()
    if len(effects) > 1000:
        ranked = sorted(effects[1:], key=lambda row: row["estimate"])
        effects = [effects[0], *ranked[:25], *ranked[-25:]]
    elif kind in ("sample", "400 groups", "unknown group"):
        # These have less reliable groups, which come last.
        place = {row["Group"]: position for position, row in enumerate(listed)}
        effects.sort(key=lambda row: place[row["group"]])
    for shown, row in zip(listed, effects, strict=True):
        if row["estimate"] is None:
            assert shown.get("Estimate", "–") == "–"
            assert shown["Note"] == row["note"]
        elif row["std_error"] is None:
            assert parsed(shown["Estimate"]) == pytest.approx(row["estimate"], rel=0.005)
        else:
            texts = [
                shown["Estimate"],
                *shown["95% interval"].split(" to "),
                *shown["95% band"].split(" to "),
            ]
            expected = [row[key] for key in ("estimate", "ci_low", "ci_high", "band_low", "band_high")]
            assert list(map(parsed, texts)) == pytest.approx(expected, abs=0.17 * row["std_error"])


def test_a_rows_warnings_stand_beside_it():
    shown = [row["Warnings"] or None for row in table(files("sample"), "effects-table")]
    assert any(shown) and shown == sorted(run("sample").effects["warnings"], key=bool)


def test_the_finding_names_only_reliable_groups():
    named = {row["Group"] for row in table(files("sample"), "standouts-0")}
    assert run("sample").differences.filter(group="Pastry")["p_adjusted"].item() < 0.05
    assert "Produce" in named and "Pastry" not in named


def test_parts_without_content_are_left_out():
    report = files("cross-section")
    assert [section(report, name) for name in ("modifiers", "contrasts")] == [None, None]
    for heading in ("Residual autocorrelation", "Unit effects", "Overlap"):
        assert heading not in section(report, "checks")
        assert heading in section(files("logit"), "checks")


def test_histograms_show_the_estimators_that_exist():
    def panels(kind):
        return subplot_titles(files(kind)["charts/histograms-group.svg"])

    assert panels("groups") == ["Lasso", "Debiased", "OLS"]
    assert panels("ols") == ["Lasso", "OLS"]
    assert panels("ols is null") == ["Lasso", "Debiased"]


def test_histograms_give_each_branch_its_share_of_the_colour():
    svg = files("400 groups")["charts/histograms-group.svg"]
    heights = []
    for key, name in pairwise(elements(svg)):
        if name.text in ("t0", "t1"):
            _key, *bars = elements(svg, "path", fill=key.get("fill"))
            heights.append(sum(height(bar) for path in bars for bar in outlines(path)))
    assert len(heights) == 2
    assert heights[0] == pytest.approx(heights[1], rel=0.01) != 0


def test_a_dot_sits_where_the_axis_says():
    svg = files("no heterogeneity")["charts/overall.svg"]
    *labels, _axis_title = elements(svg, "text", text_anchor="middle")
    ticks = {parsed(each.text): float(each.get("x")) for each in labels}
    [[(dot, _), *_]] = outlines(elements(svg, "path", stroke_linecap="round")[-1])
    estimate = run("no heterogeneity").effects["estimate"][0]
    assert (dot - ticks[0]) / (ticks[0] - ticks[-1]) == pytest.approx(estimate, abs=0.002)


def test_of_many_modifiers_the_strongest_are_charted_and_all_are_listed():
    report = files("many modifiers")
    titles = subplot_titles(report["charts/curves.svg"])
    slopes = table(report, "slopes-table")
    assert titles[0] == "x"
    assert titles == [row["Modifier"] for row in slopes[:9]]
    assert len(slopes) == 120
    assert "9 of 120 modifiers" in section(report, "modifiers")


def test_the_rows_add_up():
    counts = [parsed(row["Rows"]) for row in table(files("sample"), "rows-table")]
    assert counts[0] == run("sample").summary["rows_used"]
    assert sum(counts) == 65_010


def test_hostile_names_are_escaped_and_control_characters_spelt_out():
    page = files("hostile")["report.html"]
    assert page.count("<script") == 1
    assert "<img" not in page
    assert not re.search("[\x00-\x08\x0b-\x1f\u202e\uffff]", page)
    assert r"nul\x00 escape\x1b line\nbreak \u202e\uffff" in words(page)
    assert table(files("hostile"), "contrasts-table")[0]["Contrast"] == HOSTILE[0]


@pytest.mark.parametrize("kind", ["sample", "hostile"])
def test_the_config_on_the_page_reads_back_as_the_config(kind):
    text = "".join(re.findall(r"<pre>(.*?)</pre>", files(kind)["report.html"], re.DOTALL))
    assert yaml.safe_load(html.unescape(text)) == run(kind).config


def test_a_run_writes_the_report_unless_it_is_switched_off(tmp_path):
    config = SAMPLE.parents[1] / "configs" / "minimal.yaml"
    orthopanel.run(config, output=tmp_path)
    for name, text in render_report(orthopanel.load(tmp_path)).items():
        assert (tmp_path / name).read_text(encoding="utf-8") == text
    orthopanel.run(config, output=tmp_path, overrides=["report=false"])
    assert not (tmp_path / "report.html").exists()
    assert not list(tmp_path.glob("charts/*.svg"))
