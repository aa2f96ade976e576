"""A proposal as a commented YAML config."""

import shlex
import textwrap
from typing import Any

from orthopanel.config.loading import dump_yaml
from orthopanel.report.exports import visible
from orthopanel.starter.proposal import Proposal
from orthopanel.starter.quoting import yaml_list, yaml_names, yaml_text

_COMMENT_COLUMN = 36
_MOST_CANDIDATES = 40


def config_text(proposal: Proposal, data_path: str, config_name: str, reading: dict[str, Any]) -> str:
    """`reading` holds any `read` and `calendar` sections of `data`."""
    lines = [
        "# Proposed by orthopanel init. Review it, then:",
        visible(f"#   orthopanel check {shlex.quote(config_name)}"),
        visible(f"#   orthopanel run {shlex.quote(config_name)}"),
        "",
        *_data(proposal, data_path, reading),
        "",
        *_model(proposal),
        "",
    ]
    lines += ["inference:", _line("  level: 0.95", "of the intervals and bands")]
    return "\n".join(lines) + "\n"


def _data(proposal: Proposal, data_path: str, reading: dict[str, Any]) -> list[str]:
    lines = ["data:", _line(f"  path: {yaml_text(data_path)}", "relative to this file")]
    for role in ("unit", "time"):
        names = proposal.columns(role)
        lines.append(
            _line(f"  {role}: {yaml_names(names)}" if names else f"  # {role}:", _why(proposal, role))
        )
    if proposal.derive:
        lines.append(_line("  derive:", "Polars SQL, one row at a time"))
        lines += [f"    {yaml_text(name)}: {yaml_text(text)}" for name, text in proposal.derive.items()]
    if lagged := proposal.columns("lags"):
        lines.append(_line("  lags:", "they become controls; 2 means lags 1 and 2"))
        lines += [f"    {yaml_text(name)}: 1" for name in lagged]
    if proposal.calendar_format:
        reading = {**reading, "calendar": {"format": proposal.calendar_format, **reading.get("calendar", {})}}
    if reading:
        lines += [f"  {line}" for line in dump_yaml(reading).splitlines()]
    return lines


def _model(proposal: Proposal) -> list[str]:
    lines = ["model:"]
    for role, name in proposal.modelled.items():
        lines.append(_line(f"  {role}: {yaml_text(name)}", _why(proposal, role)))
    if all(name in proposal.derive for name in proposal.modelled.values()):
        lines.append("  # Log on log, so each effect is an elasticity.")
    if proposal.has_one_period:
        lines.append(_line("  unit_effects: none", "in one period, they would fit every row exactly"))
    for role, meaning in (
        ("heterogeneity", "Columns that the effect may depend on. Text gives one effect for each group."),
        ("controls", "Whatever moves both the treatment and the outcome, and is a result of neither."),
    ):
        finding = proposal.roles[role]
        lines += ["", f"  # {meaning}", f"  {role}: {yaml_list(proposal.columns(role))}"]
        if candidates := finding.candidates[:_MOST_CANDIDATES]:
            more = len(finding.candidates) - len(candidates)
            text = f"Other candidates: {yaml_list(candidates)}" + (f" and {more:,} more" if more else "")
            lines += textwrap.wrap(
                visible(text), 100, initial_indent="  # ", subsequent_indent="  #   ", break_long_words=False
            )
    return lines


def _why(proposal: Proposal, role: str) -> str:
    return proposal.roles[role].reason


def _line(setting: str, comment: str) -> str:
    return f"{setting.ljust(_COMMENT_COLUMN - 2)}  # {visible(comment)}"
