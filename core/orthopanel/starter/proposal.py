"""What `init` proposes, with the reason for each part, and its text as a commented YAML config."""

import json
import re
import textwrap
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from orthopanel._base.notices import Notice
from orthopanel.config.inputs import LOG_DISCOUNT
from orthopanel.config.loading import dump_yaml
from orthopanel.config.yaml_format import parse_yaml
from orthopanel.errors import ConfigError
from orthopanel.exports import visible
from orthopanel.shell import shell_word
from orthopanel.starter.columns import RoleEvidence
from orthopanel.starter.dynamics import Switch
from orthopanel.starter.price_split import PriceSplit, Setting
from orthopanel.starter.rivals import Rivalry
from orthopanel.starter.summing import Summing
from orthopanel.starter.tables import LookupFile, Tables

_COMMENT_COLUMN = 36
_MOST_CANDIDATES = 40
_MEANINGS = {
    "heterogeneity": "Columns that the effect may depend on. Text gives one effect for each group.",
    "hierarchy": "A tree of groups, from the top down. Each group at each level gets an effect.",
    "controls": "Whatever moves both the treatment and the outcome, and is a result of neither.",
}

_YAML_1_1_WORDS = {"yes", "no", "on", "off", "true", "false", "null"}


@dataclass
class Proposal:
    # By role: outcome, treatment, time, unit, heterogeneity or hierarchy, controls, lags, any cost or
    # cluster.
    roles: dict[str, RoleEvidence] = field(default_factory=dict)
    # The outcome and the treatment under the names that the model uses.
    modelled: dict[str, str] = field(default_factory=dict)
    summing: Summing | None = None
    derive: dict[str, str] = field(default_factory=dict)
    where: Setting | None = None
    labels: dict[str, str] = field(default_factory=dict)
    categorical: list[str] = field(default_factory=list)
    # A tree with more levels than are proposed.
    deeper: list[str] = field(default_factory=list)
    # None where there are not both units and periods.
    time_effects: Switch | None = None
    # None where the run is left to choose it.
    window: Setting | None = None
    event_study: Setting | None = None
    split: PriceSplit | None = None
    rivalry: Rivalry | None = None
    # Of each column in the role `lags`.
    lag_count: int = 1
    calendar_format: str | None = None
    has_one_period: bool = False
    is_elasticity: bool = False
    has_log_link: bool = False
    is_sampled: bool = False
    warnings: list[Notice] = field(default_factory=list)

    def columns(self, role: str) -> list[str]:
        return self.roles[role].columns or []

    def add_reason(self, role: str, clause: str) -> None:
        found = self.roles[role]
        self.roles[role] = RoleEvidence(found.columns, f"{found.reason}; {clause}", found.candidates)


def config_text(
    proposal: Proposal, tables: Tables, paths: dict[str, str], config_name: str, calendar: dict[str, Any]
) -> str:
    """`paths` holds each file's path as seen from the config."""
    proposed = {"format": proposal.calendar_format} if proposal.calendar_format else {}
    lines = [
        "# Proposed by orthopanel init. Review it, then:",
        visible(f"#   orthopanel check {shell_word(config_name)}"),
        visible(f"#   orthopanel run {shell_word(config_name)}"),
        "",
        "data:",
        _line(f"  path: {yaml_text(paths[tables.main.path])}", "relative to this file"),
        *_joins(tables.lookups, paths, proposal.columns("time")),
        *_panel(proposal),
        *_section("  ", "read", tables.main.read),
        *_section("  ", "calendar", proposed | calendar),
        "",
        *_model(proposal),
        "",
        "inference:",
        _line("  level: 0.95", "of the intervals and bands"),
    ]
    if cluster := proposal.roles.get("cluster"):
        lines.append(_line(f"  cluster: {yaml_list(proposal.columns('cluster'))}", cluster.reason))
    return "\n".join(lines) + "\n"


def _joins(lookups: list[LookupFile], paths: dict[str, str], time: list[str]) -> Iterator[str]:
    if lookups:
        yield _line("  join:", "each row looks up one row of each table")
    for lookup in lookups:
        yield f"    - path: {yaml_text(paths[lookup.file.path])}"
        is_alike = all(ours == theirs for ours, theirs in lookup.by.items())
        by = yaml_names(list(lookup.by)) if is_alike else _mapping(lookup.by)
        yield _line(f"      by: {by}", lookup.reason)
        if as_of := lookup.settings.get("as_of"):
            stated = yaml_text(as_of[time[0]]) if list(as_of) == time else _mapping(as_of)
            yield _line(f"      as_of: {stated}", "the latest row on or before each row's time")
        if "columns" in lookup.settings:
            yield _line(f"      columns: {_mapping(lookup.columns)}", "a name that is taken gets a prefix")
        yield from _section("      ", "read", lookup.file.read)


def _panel(proposal: Proposal) -> Iterator[str]:
    for role in ("unit", "time"):
        names = proposal.columns(role)
        yield _line(
            f"  {role}: {yaml_names(names)}" if names else f"  # {role}:", proposal.roles[role].reason
        )
    if proposal.summing:
        yield from _aggregate(proposal.summing)
    if proposal.derive:
        yield _line("  derive:", "SQL, one row at a time")
        yield from [f"    {yaml_text(name)}: {yaml_text(text)}" for name, text in proposal.derive.items()]
    if split := proposal.split:
        yield _line("  promotions:", "adds regular_price, log_regular_price, log_discount and on_promotion")
        yield from [_setting(f"    {key}", setting) for key, setting in split.promotions.items()]
        yield _setting("  weight", split.weight)
    if lagged := proposal.columns("lags"):
        yield _line("  lags:", "they become controls; 2 means lags 1 and 2")
        why = proposal.roles["lags"].reason if split else ""
        yield from [_line(f"    {yaml_text(name)}: {proposal.lag_count}", why) for name in lagged]
    elif proposal.columns("time") and not proposal.event_study:
        example = _mapping(dict.fromkeys([LOG_DISCOUNT] if split else proposal.modelled.values(), 1))
        yield _line(f"  # lags: {example}", proposal.roles["lags"].reason)
    if proposal.where:
        yield _setting("  where", proposal.where)
    if proposal.labels:
        yield _line(f"  labels: {_mapping(proposal.labels)}", "shown where effects are given by the code")
    if proposal.categorical:
        yield _line(f"  categorical: {yaml_list(proposal.categorical)}", "its numbers name groups")


def _aggregate(summing: Summing) -> Iterator[str]:
    settings = summing.settings
    yield _line("  aggregate:", summing.evidence)
    if "week_starts" in settings:
        yield _line("    period: week", "or day, month, quarter, year")
        yield _line(f"    week_starts: {settings['week_starts']}", summing.grain.reason)
    elif "period" in settings:
        yield _line(f"    period: {settings['period']}", summing.grain.reason)
    if "where" in settings:
        yield _line(f"    where: {yaml_text(settings['where'])}", summing.left_out)
    yield "    columns:"
    for name, (text, why) in summing.columns.items():
        yield _line(f"      {yaml_text(name)}: {yaml_text(text)}", why)
    if "fill" in settings:
        yield _line(f"    fill: {_mapping(settings['fill'])}", "so that periods without a sale are counted")


def _model(proposal: Proposal) -> Iterator[str]:
    yield "model:"
    for role, name in proposal.modelled.items():
        yield _line(f"  {role}: {yaml_text(name)}", proposal.roles[role].reason)
    if proposal.split:
        yield _setting("  treatment", proposal.split.treatment)
    if proposal.has_log_link:
        yield _line("  outcome_link: log", "the effect is on the logarithm of its mean, zeros included")
    if proposal.is_elasticity:
        yield "  # Log on log, so each effect is an elasticity."
    if proposal.has_one_period:
        yield _line("  unit_effects: none", "in one period, they would fit every row exactly")
    if proposal.event_study:
        yield _setting("  event_study", proposal.event_study)
    if proposal.window:
        yield _setting("  window", proposal.window)
    if proposal.split:
        yield from [_setting(f"  {key}", setting) for key, setting in proposal.split.switches.items()]
    if switch := proposal.time_effects:
        yield ""
        yield "  # An effect for each period removes seasons, holidays and trends that all units share."
        yield _setting("  time_effects", Setting(switch.columns or switch.is_on, switch.reason))
    if rivalry := proposal.rivalry:
        pairs = (f"{key}: {yaml_value(value)}" for key, value in rivalry.settings.items())
        yield from [
            "",
            "  # The effect of each product's price on the others' sales, which price then counts.",
        ]
        yield _line(f"  {'# ' * (not rivalry.is_on)}cross_prices: {{{', '.join(pairs)}}}", rivalry.reason)
    for role in (role for role in _MEANINGS if role in proposal.roles):
        yield from ["", f"  # {_MEANINGS[role]}", f"  {role}: {yaml_list(proposal.columns(role))}"]
        candidates = proposal.roles[role].candidates
        if shown := candidates[:_MOST_CANDIDATES]:
            more = f" and {len(candidates) - len(shown):,} more" if shown != candidates else ""
            yield from _comment(f"Other candidates: {yaml_list(shown)}{more}")
            if role == "heterogeneity":
                yield from _comment("A code that is a number must also be listed under data.categorical.")
        if role != "controls" and proposal.deeper:
            tree = yaml_list(proposal.deeper)
            yield from _comment(f"For finer but noisier groups, use instead: hierarchy: {tree}")
    if "cost" in proposal.roles:
        yield from _comment(f"{yaml_names(proposal.columns('cost'))} is {proposal.roles['cost'].reason}.")


def _section(indent: str, key: str, settings: dict[str, Any]) -> list[str]:
    return [indent + line for line in dump_yaml({key: settings}).splitlines()] if settings else []


def _mapping(pairs: dict[str, Any]) -> str:
    items = (
        f"{yaml_text(key)}: {yaml_text(each) if isinstance(each, str) else each}"
        for key, each in pairs.items()
    )
    return "{" + ", ".join(items) + "}"


def _comment(text: str) -> list[str]:
    return textwrap.wrap(
        visible(text), 100, initial_indent="  # ", subsequent_indent="  #   ", break_long_words=False
    )


def _setting(key: str, setting: Setting) -> str:
    return _line(f"{key}: {yaml_value(setting.value)}", setting.reason)


def _line(setting: str, comment: str) -> str:
    return f"{setting.ljust(_COMMENT_COLUMN - 2)}  # {visible(comment)}" if comment else setting


def yaml_text(text: str) -> str:
    """One scalar on one line, fit for a key, a value or an item of a [list]."""
    if re.fullmatch(r"[\w./()*+\" -]+", text) and text.lower() not in _YAML_1_1_WORDS and _reads_back(text):
        return text
    if text.isprintable():
        return "'" + text.replace("'", "''") + "'"
    return visible(json.dumps(text, ensure_ascii=False))


def yaml_value(value: str | list[str] | int | bool) -> str:
    if isinstance(value, list):
        return yaml_list(value)
    return yaml_text(value) if isinstance(value, str) else str(value).lower()


def yaml_names(names: list[str]) -> str:
    return yaml_text(names[0]) if len(names) == 1 else yaml_list(names)


def yaml_list(names: list[str]) -> str:
    return f"[{', '.join(map(yaml_text, names))}]"


def _reads_back(text: str) -> bool:
    try:
        return not text[0].isdigit() and parse_yaml(f"{text}: [{text}]", "") == {text: [text]}
    except ConfigError:
        return False
