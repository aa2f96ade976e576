"""Puts the names from `data.labels` beside the groups' codes."""

from collections.abc import Mapping

import polars as pl

from orthopanel.design.modifiers import term_of


def with_names(table: pl.DataFrame, names: Mapping[str, Mapping[str, str]]) -> pl.DataFrame:
    """Adds `label` after `group` or `term`. Without any names the table stays as it is."""
    if not names:
        return table
    of_term = {term_of(by, group): name for by, each in names.items() for group, name in each.items()}
    after = "term" if "term" in table.columns else "group"
    terms = table["term"] if after == "term" else map(term_of, table["by"], table["group"])
    labels = pl.Series("label", [of_term.get(term) for term in terms], pl.String)
    return table.clone().insert_column(table.get_column_index(after) + 1, labels)
