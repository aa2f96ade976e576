"""The report of a split price names both elasticities, and draws the regular price."""

import polars as pl

from orthopanel.report import palette, render_report
from orthopanel_cli.display.findings import findings
from report.runs import edited, files, run, section
from report.svg import elements, outlines, subplot_titles


def test_the_finding_gives_both_elasticities_and_says_which_sets_prices():
    text = section(files("promotions"), "finding")
    regular, discount = text.split("On average, a discount 1% deeper raises ‘units’ by about")
    assert "a regular price 1% higher lowers ‘units’" in regular and "elasticity that sets prices" in regular
    assert "does not set regular prices" in discount and "revenue" not in discount
    assert "price / regular_price" not in files("promotions")["report.html"]
    assert "other treatments are held fixed" not in text


def test_the_methods_describe_the_split_and_count_the_flags_as_controls():
    text = section(files("promotions"), "methods")
    assert "inferred from each unit’s prices" in text and "up to 8 periods" in text
    assert "controls were: ‘display’" in text


def test_four_items_are_drawn_with_their_promotions():
    chart = files("promotions")["charts/regular-prices.svg"]
    titles = subplot_titles(chart)
    assert len({title.split(" · ")[1] for title in titles}) == len(titles) == 4
    paths = run("promotions").item("price_history").paths
    marked = [len(outlines(each)) for each in elements(chart, "path", stroke=palette.ORANGE)[1:]]
    assert marked == [paths.filter(pl.col("name") == title, "on_promotion").height for title in titles]


def test_a_run_without_the_split_or_its_history_has_no_such_section():
    assert section(files("logs"), "promotions") is None
    assert section(render_report(edited(run("promotions"), price_history=None)), "promotions") is None


def test_the_terminal_says_which_elasticity_sets_prices(tmp_path):
    said = [
        "This elasticity sets prices" in "".join(findings(run(k), tmp_path)) for k in ("promotions", "logs")
    ]
    assert said == [True, False]
