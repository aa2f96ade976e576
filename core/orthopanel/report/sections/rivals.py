"""Where the sales go: the matrix of cross effects, the nearest rivals, and the nests' responses."""

import numpy as np
import polars as pl

from orthopanel.report import formatting, palette, tables
from orthopanel.report.drawing import LINE_HEIGHT, MARGIN, WIDTH, Canvas
from orthopanel.report.formatting import exact_percent, label, number, quoted
from orthopanel.report.page import Block, Figure, Heading
from orthopanel.results import Results

_NEAREST = 3
# Tables and pictures show the products that sell most. A matrix of more would have no room for names.
_MOST_LISTED, _MOST_DRAWN, _MOST_PICTURES = 200, 60, 4
_NAME_WIDTH, _LARGEST_CELL = 190, 28.0
_GAINS = (palette.PALE_BLUE, palette.MID_BLUE, palette.BLUE)
_LOSSES = (palette.PALE_ORANGE, palette.MID_ORANGE, palette.ORANGE)


def rivals_section(results: Results) -> list[Block]:
    pairs, summary = results.cross_effects, results.summary
    if pairs.is_empty():
        return []
    model = results.item("cross_model")
    names = _names(pairs)
    sold = np.argsort(-model.revenue, kind="stable")
    leading = [model.products[each] for each in sold[:_MOST_LISTED]]
    nearest = (
        pairs.filter(pl.col("rival").is_in(leading))
        .sort("rival", "shrunk", descending=[False, True])
        .filter(pl.int_range(pl.len()).over("rival") < _NEAREST)
        .with_columns(pl.col("product", "rival").replace(names))
    )
    columns = [
        tables.text("If this price rises", "rival"),
        tables.text("This product gains", "product"),
        tables.numeric("Share of the lost units", "diversion", formatting.percent),
        tables.estimate("Elasticity", "shrunk"),
        tables.span(f"{exact_percent(summary['level'])} interval", "shrunk"),
    ]
    of_nests = [
        tables.text("By", "by"),
        tables.text("Group", "group"),
        tables.count("Products", "products"),
        tables.estimate("Elasticity"),
        tables.span(f"{exact_percent(summary['level'])} interval", "ci"),
        tables.remarks("Note", "note", "note"),
    ]
    some = f" These are the {_MOST_LISTED} products that sell most." if len(sold) > _MOST_LISTED else ""
    markets = list(dict.fromkeys(model.nests[0, sold].tolist()))[:_MOST_PICTURES]
    indexes = [
        quoted(name) for name in summary["treatments"] if name not in results.config["model"]["treatment"]
    ]
    return [
        "A cross elasticity is the % change in a product’s sales when a rival’s price rises by 1%. Each pair "
        "is shrunk toward what the rival’s size and nest predict, as far as its own data are weak."
        + (f" That prediction comes from the indexes {formatting.listing(indexes)}." if indexes else ""),
        *(
            _matrix(results, sold[model.nests[0, sold] == each], names, place)
            for place, each in enumerate(markets)
        ),
        Heading("Nearest rivals"),
        f"For each product, the {_NEAREST} whose sales grow fastest when its price rises.{some}",
        tables.make_table("nearest-rivals", columns, nearest.to_dicts()),
        Heading("Moving all prices together"),
        "The % change in a group’s whole sales when all of its prices rise by 1%. Buyers who only switch "
        "within the group do not count.",
        tables.make_table("nest-effects", of_nests, results.nest_effects.head(_MOST_LISTED).to_dicts()),
    ]


def describe_pairs(results: Results) -> str:
    """For the methods. Empty without `model.cross_prices`."""
    if not (settings := results.config["model"].get("cross_prices")):
        return ""
    nests = f" within {formatting.names(settings['nests'])} and" if settings["nests"] else ""
    return (
        f"Rivals’ prices entered as further treatments, in indexes weighted by revenue{nests} within the "
        "market. Each product’s final residual was then regressed on every rival’s price residual. Those "
        "pairs were shrunk toward the indexes by empirical Bayes, with the robust intervals of Armstrong, "
        "Kolesár and Plagborg-Møller."
    )


def _names(pairs: pl.DataFrame) -> dict[str, str]:
    """Each product's code, after the name that `data.labels` gives it."""
    columns = [name for name in ("product_label", "product") if name in pairs]
    shown = pl.concat_str(columns, separator=" ", ignore_nulls=True)
    return dict(pairs.select(code="product", name=shown).unique().iter_rows())


def _matrix(results: Results, by_sales: np.ndarray, names: dict[str, str], position: int) -> Figure:
    """Products are in the order of their nests, so that close rivals are near the diagonal."""
    model = results.item("cross_model")
    drawn = by_sales[:_MOST_DRAWN]
    products = [model.products[each] for each in drawn[np.lexsort(model.nests[::-1, drawn])]]
    places = pl.col("product", "rival").replace_strict(products, range(len(products)), default=None)
    row, column, effect = results.cross_effects.select(places, "shrunk").drop_nulls().to_numpy().T
    edges = np.array([0.1, 0.3, 0.6]) * max(np.quantile(np.append(np.abs(effect), 0.0), 0.99), 1e-6)
    shades = [
        (colour, sign * effect >= edge, f"{word} {number(sign * edge, edge)}")
        for sign, word, colours in ((1, "Over", _GAINS), (-1, "Under", _LOSSES))
        for colour, edge in zip(colours, edges, strict=True)
    ]
    canvas = Canvas(
        "Cross-price elasticities", [("box", c, text) for c, cells, text in shades if cells.any()]
    )
    left, top = MARGIN + _NAME_WIDTH, canvas.bottom + LINE_HEIGHT
    side = min((WIDTH - MARGIN - left) / len(products), _LARGEST_CELL)

    def boxes(rows: np.ndarray, columns: np.ndarray) -> list[tuple[float, float, float, float]]:
        corners = zip(left + side * columns, top + side * rows, strict=True)
        return [(x, y, x + side - 0.5, y + side - 0.5) for x, y in corners]

    for colour, cells, _ in shades:
        canvas.boxes(boxes(row[cells], column[cells]), colour)
    canvas.boxes(boxes(*np.indices((len(products),)).repeat(2, axis=0)), palette.GREY)
    size = int(min(side, 11))
    for place, product in enumerate(products):
        middle, name = side * (place + 0.5), label(names.get(product, product))
        canvas.text(left - 28, top + middle, name, max_width=_NAME_WIDTH - 30, anchor="end", size=size)
        canvas.text(left - 6, top + middle, str(place + 1), anchor="end", size=size, colour=palette.MUTED)
        if side >= 16 or place % 5 == 4:
            canvas.text(
                left + middle, top - 9, str(place + 1), anchor="middle", size=10, colour=palette.MUTED
            )
    canvas.bottom = top + side * len(products) + 6
    caption = (
        f"The {len(products)} of these {len(by_sales)} rivals that sell most."
        if len(drawn) < len(by_sales)
        else ""
    )
    footer = "A row is a product’s sales, and a column is the price of the product with that number"
    return Figure(("cross-prices", str(position + 1)), canvas.svg(footer), caption)
