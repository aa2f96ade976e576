"""What `init` asks and what it says it chose."""

import sys

import typer

from orthopanel._base.notices import name_some
from orthopanel.data.sources import match_column
from orthopanel.errors import ConfigError, did_you_mean
from orthopanel.exports import visible
from orthopanel.starter.columns import RoleEvidence
from orthopanel.starter.price_split import Setting
from orthopanel.starter.proposal import Proposal
from orthopanel.starter.tables import Tables
from orthopanel_cli.display.text import facts

_NONE = "none"
_OPTIONAL_ROLES = ("unit", "time")


def proposal_lines(tables: Tables, proposal: Proposal) -> list[str]:
    pairs = (
        [("table", f"{tables.main.path}: the others are looked up from its rows")] if tables.lookups else []
    )
    for lookup in tables.lookups:
        keys = (ours if ours == theirs else f"{ours} = {theirs}" for ours, theirs in lookup.by.items())
        pairs.append(("join", f"{lookup.file.path} by {', '.join(keys)}: {lookup.reason}"))
    pairs += _roles(proposal, "unit", "time", "outcome", "treatment")
    if summing := proposal.summing:
        reasons = "; ".join(filter(None, (summing.evidence, summing.grain.reason)))
        pairs.append(("aggregate", f"by {summing.grain.period or proposal.columns('time')[0]}: {reasons}"))
        if summing.conditions:
            pairs.append(("", f"where {summing.settings['where']}: {summing.left_out}"))
        for name, (expression, why) in summing.columns.items():
            pairs.append(("", f"{name} = {expression}" + (f": {why}" if why else "")))
    if proposal.where:
        pairs.append(("where", _shown(proposal.where)))
    if split := proposal.split:
        labels = {"regular": "regular price", "smooth": "smooth", "flags": "flags"}
        pairs += [(labels[key], _shown(each)) for key, each in split.promotions.items() if key in labels]
        pairs += [("split into", _shown(split.treatment)), ("weight", _shown(split.weight))]
    pairs += _roles(proposal, "lags")
    if proposal.event_study:
        pairs.append(("event study", _shown(proposal.event_study)))
    if proposal.window:
        pairs.append(("window", _shown(proposal.window)))
    if split:
        pairs += [(key.replace("_", " "), _shown(each)) for key, each in split.switches.items()]
    if switch := proposal.time_effects:
        cells = " × ".join([*switch.columns, *proposal.columns("time")]) if switch.columns else "yes"
        pairs.append(("time effects", f"{cells if switch.is_on else _NONE}: {switch.reason}"))
    if rivalry := proposal.rivalry:
        pairs.append(("cross prices", f"{'yes' if rivalry.is_on else 'only as a comment'}: {rivalry.reason}"))
    pairs += _roles(proposal, "hierarchy", "heterogeneity", "controls", "cost", "cluster")
    pairs += [("labels", f"{names}: it names each {codes}") for codes, names in proposal.labels.items()]
    if proposal.is_sampled:
        pairs.append(("sample", "the figures above are from a sample, and those below from every row"))
    return facts(pairs)


def _shown(setting: Setting) -> str:
    value = setting.value
    if isinstance(value, bool):
        value = "yes" if value else _NONE
    return f"{', '.join(value) if isinstance(value, list) else value}: {setting.reason}"


def _roles(proposal: Proposal, *roles: str) -> list[tuple[str, str]]:
    return [
        (role, f"{', '.join(proposal.columns(role)) or _NONE}: {proposal.roles[role].reason}")
        for role in roles
        if role in proposal.roles
    ]


def ask_for_columns(role: str, finding: RoleEvidence, columns: list[str]) -> list[str]:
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
