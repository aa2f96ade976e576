"""What `init` asks and what it says it chose."""

import sys

import typer

from orthopanel._base.notices import name_some
from orthopanel.data.sources import match_column
from orthopanel.errors import ConfigError, did_you_mean
from orthopanel.report.exports import visible
from orthopanel.starter.proposal import Proposal
from orthopanel.starter.questions import Finding
from orthopanel_cli.display.grid import facts

_NONE = "none"
_OPTIONAL_ROLES = ("unit", "time")


def proposal_lines(proposal: Proposal) -> list[str]:
    order = ("unit", "time", "outcome", "treatment", "lags", "heterogeneity", "controls")
    return facts(
        [
            (role, f"{', '.join(proposal.columns(role)) or _NONE}: {proposal.roles[role].reason}")
            for role in order
        ]
    )


def ask_for_columns(role: str, finding: Finding, columns: list[str]) -> list[str]:
    """Asks until the answer names columns. Enter takes the proposal, if there is one."""
    if finding.columns is None:
        _say(f"Cannot tell the {role}: {finding.reason}.")
        _say(f"Candidates: {name_some(finding.candidates or columns, 30)}")
        default = ""
    else:
        default = ", ".join(finding.columns) or _NONE
        _say(f"Proposed {role}: {default}, because {finding.reason}.")
        default = f" [{default}]"
    while True:
        sys.stderr.write(visible(f"{role.capitalize()}{default}: "))
        line = sys.stdin.readline()
        if not line:
            _say("")
            raise typer.Abort
        try:
            chosen = _columns_in(line.strip(), role, columns) if line.strip() else finding.columns
        except ConfigError as error:
            _say(str(error))
            continue
        if chosen is not None:
            _say("")
            return chosen


def _columns_in(answer: str, role: str, columns: list[str]) -> list[str]:
    if whole := match_column(answer, columns):
        return [whole]
    if role in _OPTIONAL_ROLES and answer.lower() == _NONE:
        return []
    chosen = []
    for name in map(str.strip, answer.split(",")) if role == "unit" else [answer]:
        found = match_column(name, columns)
        if found is None:
            raise ConfigError(f"No column '{name}' is free for that role.{did_you_mean(name, columns)}")
        chosen.append(found)
    return list(dict.fromkeys(chosen))


def _say(text: str) -> None:
    sys.stderr.write(visible(text) + "\n")
