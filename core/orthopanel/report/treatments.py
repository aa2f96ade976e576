"""The result tables, regrouped by treatment."""

from collections.abc import Container, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from orthopanel.config.inputs import LOG_DISCOUNT, LOG_REGULAR_PRICE
from orthopanel.config.log_scales import Logs, find_logs, is_split
from orthopanel.exports import rows_by, with_label
from orthopanel.report.excerpts import MOST_LISTED, extremes, split_by_reliability
from orthopanel.report.formatting import label
from orthopanel.results import Results

Row = dict[str, Any]
# Beyond this many, treatments appear in the tables and the overall chart only.
MOST_DESCRIBED = 6
# At each end, of a column with too many groups to list.
EXTREMES = 25
_PATH_SEPARATOR = " / "
_PRICE_PARTS = {LOG_REGULAR_PRICE: "the regular price", LOG_DISCOUNT: "a discount"}


@dataclass(frozen=True)
class Treatment:
    name: str
    overall: Row
    # Grouping column → its levels' effects. Each also holds its row of `differences`, or None.
    groups: dict[str, list[Row]]
    # Both strongest first.
    differences: list[Row]
    slopes: list[Row]
    # The groups and slopes that the adjusted p-values single out, strongest first.
    standouts: list[Row]
    test: Row | None
    logs: Logs | None
    # In words, for the regular price and the discount of a split price.
    price_part: str | None

    @property
    def is_discount(self) -> bool:
        return bool(self.price_part) and self.name == LOG_DISCOUNT

    @property
    def listed(self) -> list[Row]:
        """The effects that tables show: all of a column's, or of very many the lowest and the highest."""
        shown = (
            rows if len(rows) <= MOST_LISTED else extremes(rows, EXTREMES) for rows in self.groups.values()
        )
        return [self.overall, *(row for rows in shown for row in rows)]

    @cached_property
    def doubtful(self) -> set[tuple[str, str]]:
        """The column and name of each group that is not reliable enough to lead with."""
        return {
            (row["by"], row["group"])
            for rows in self.groups.values()
            for row in split_by_reliability(rows)[1]
        }

    def is_reliable(self, row: Row) -> bool:
        return (row["by"], row["group"]) not in self.doubtful

    def leading(self, count: int) -> list[Row]:
        """The overall effect, and the largest reliable groups of the first column: `count` in all."""
        rows = filter(self.is_reliable, next(iter(self.groups.values()), []))
        return [self.overall, *sorted(rows, key=lambda row: -row["rows"])[: count - 1]]

    @property
    def measure(self) -> str:
        return "elasticity" if self.logs else "effect"


def split_by_treatment(results: Results) -> list[Treatment]:
    summary = results.summary
    effects = rows_by(results.effects.to_dicts(), "treatment")
    differences = rows_by(results.differences.to_dicts(), "treatment")
    tests = {test["treatment"]: test for test in summary["heterogeneity_test"]}
    continuous = set(summary["continuous_modifiers"])
    treatments = []
    # The indexes of `model.cross_prices` are treatments too, but the pairs speak for them.
    for name in results.config["model"]["treatment"]:
        overall, *levels = effects[name]
        ranked = sorted(differences[name], key=evidence_rank)
        for row in ranked:
            row["stands_out"] = is_significant(row["p_adjusted"], summary["level"])
        by_group = {(row["by"], row["group"]): row for row in ranked}
        for row in levels:
            row["difference"] = by_group.get((row["by"], row["group"]))
        treatments.append(
            Treatment(
                name=name,
                overall=overall,
                groups=dict(rows_by(levels, "by")),
                differences=[row for row in ranked if row["by"] not in continuous],
                slopes=[row for row in ranked if row["by"] in continuous],
                standouts=[row for row in ranked if row["stands_out"]],
                test=tests.get(name),
                logs=find_logs(results.config, name),
                price_part=_price_part(results.config, name),
            )
        )
    return treatments


def _price_part(config: Row, treatment: str) -> str | None:
    """What to call a treatment that is one part of a split price, if its effect is an elasticity."""
    return _PRICE_PARTS.get(treatment) if is_split(config) and find_logs(config, treatment) else None


def is_event_study(summary: Row) -> bool:
    """An earlier run folder lacks the setting."""
    return bool(summary["config"]["model"].get("event_study"))


def is_significant(p_value: float | None, level: float) -> bool:
    return p_value is not None and p_value < 1 - level


def stands_out(effect: Row) -> bool:
    return bool(effect.get("difference") and effect["difference"]["stands_out"])


def evidence_rank(row: Row | None) -> tuple[float, float]:
    """Sorts the smallest p-value first. The t statistic decides between those that underflow."""
    if row is None or row["p_value"] is None:
        return 2.0, 0.0
    return row["p_value"], -abs(row["estimate"] / row["std_error"])


def name_of(row: Row) -> str:
    """A group's name as a chart's title."""
    return "Overall" if row["by"] == "overall" else label(with_label(row, "group"))


def panel_titles(rows: Iterable[Row]) -> dict[str, Row]:
    """The rows by name. A name that is taken gets its column's in front."""
    named: dict[str, Row] = {}
    for row in rows:
        named[f"{row['by']}: {name_of(row)}" if name_of(row) in named else name_of(row)] = row
    return named


def branch_of(path: str, branches: Container[str]) -> str:
    """The branch that a group's path starts with. A name itself may contain the separator."""
    while path:
        path = path.rpartition(_PATH_SEPARATOR)[0]
        if path in branches:
            break
    return path


def axis_title(treatment: Treatment, summary: Row) -> str:
    if treatment.logs and treatment.is_discount:
        return f"% change in {treatment.logs.outcome} for a discount 1% shallower"
    if treatment.logs:
        cause = treatment.price_part or treatment.logs.treatment
        return f"% change in {treatment.logs.outcome} for a 1% rise in {cause}"
    return f"Change in {summary['outcome']} for a rise of 1 in {treatment.name}"


def chart_title(treatment: Treatment, summary: Row, ending: str) -> str:
    subject = f" to {treatment.price_part or treatment.name}" if treatment.logs else f" of {treatment.name}"
    return f"{treatment.measure.capitalize()}{subject if len(summary['treatments']) > 1 else ''} {ending}"


def chart_name(kind: str, treatment: Treatment, summary: Row, *rest: str) -> tuple[str, ...]:
    return (kind, treatment.name, *rest) if len(summary["treatments"]) > 1 else (kind, *rest)
