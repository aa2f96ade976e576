"""From a file, and what the user has said, to a proposed model."""

from dataclasses import dataclass, field

from orthopanel._base.notices import Notice, name_some
from orthopanel.config.reading import CalendarOptions
from orthopanel.data.sources import Source, match_column
from orthopanel.errors import ConfigError, did_you_mean
from orthopanel.starter import vocabulary as named
from orthopanel.starter.columns import Column, distinct_rows, distinct_values, is_sampled, sample_columns
from orthopanel.starter.key_columns import find_time, find_unit
from orthopanel.starter.measures import find_outcome, find_treatment, wants_log
from orthopanel.starter.modifiers import control_candidates, group_candidates, is_promotion, suits_a_first_run
from orthopanel.starter.questions import Ask, Finding
from orthopanel.starter.quoting import sql_name, unused_name
from orthopanel.starter.times import time_candidates

# A lag costs each unit a row, and biases unit effects that rest on only a few.
_LEAST_ROWS_FOR_LAGS = 8


@dataclass
class Proposal:
    # By role: outcome, treatment, time, unit, heterogeneity, controls and lags.
    roles: dict[str, Finding] = field(default_factory=dict)
    # The outcome and the treatment under the names that the model uses.
    modelled: dict[str, str] = field(default_factory=dict)
    derive: dict[str, str] = field(default_factory=dict)
    calendar_format: str | None = None
    periods: int = 0

    def columns(self, role: str) -> list[str]:
        return self.roles[role].columns or []

    @property
    def has_one_period(self) -> bool:
        return bool(self.columns("unit")) and self.periods == 1

    @property
    def warnings(self) -> list[Notice]:
        if self.columns("controls") or self.columns("lags"):
            return []
        if self.columns("unit") and self.columns("time") and not self.has_one_period:
            return []
        cause = "One period allows no unit effects, and there are " if self.has_one_period else "There are "
        message = f"{cause}no controls, so the effect is a raw association. Fill in model.controls."
        return [Notice("no_controls", message)]


def propose(
    source: Source, given: dict[str, list[str]], calendar: CalendarOptions, ask: Ask | None
) -> Proposal:
    """`given` holds the roles that flags settled. Without `ask`, a role without evidence is an error."""
    return _Proposer(source, given, calendar, ask).propose()


class _Proposer:
    def __init__(
        self, source: Source, given: dict[str, list[str]], calendar: CalendarOptions, ask: Ask | None
    ) -> None:
        self._source, self._calendar, self._ask = source, calendar, ask
        self._given = {role: [self._known(name, role) for name in names] for role, names in given.items()}
        source.declare(
            labels=self._given.get("unit", []),
            numbers=[*self._given.get("outcome", []), *self._given.get("treatment", [])],
        )
        self._columns = sample_columns(source)
        self._used = [name for names in self._given.values() for name in names]
        for name in self._used:
            if self._used.count(name) > 1:
                raise ConfigError(f"'{name}' is given twice. A column can have only one role.")
            if name not in self._columns:
                source.head(1, [name])
                raise ConfigError(f"'{name}' holds {source.schema[name]} values, not numbers or labels.")
        self._proposal = Proposal()

    def propose(self) -> Proposal:
        self._settle("outcome", find_outcome(self._free()))
        has_y = any(column.is_called(named.OUTCOME) for column in self._columns.values())
        self._settle("treatment", find_treatment(self._free(), has_y))
        self._settle_keys()
        self._refuse_open_roles()
        for role in ("outcome", "treatment"):
            self._choose_scale(role)
        self._choose_modifiers()
        self._choose_lags()
        return self._proposal

    def _settle(self, role: str, finding: Finding) -> list[str] | None:
        if role in self._given:
            finding = Finding(self._given[role], "you chose it")
        elif self._ask:
            free = [column.name for column in self._free()]
            answer = self._ask(role, finding, list(dict.fromkeys([*free, *finding.candidates])))
            finding = finding if answer == finding.columns else Finding(answer, "you chose it")
        self._proposal.roles[role] = finding
        self._used += finding.columns or []
        return finding.columns

    def _settle_keys(self) -> None:
        times = time_candidates(self._free(), self._source.columns)
        timeless = {time.column.name for time in times}

        def others() -> list[Column]:
            return [column for column in self._free() if column.name not in timeless]

        unit = [self._columns[name] for name in self._given.get("unit", [])]
        found = (
            Finding(None, "") if "time" in self._given else find_time(times, others(), unit, self._calendar)
        )
        chosen = self._settle("time", found)
        if chosen is None:
            return
        if not chosen:
            self._proposal.roles["unit"] = Finding(self._given.get("unit", []), "each row stands alone")
            if "unit" in self._given:
                self._settle("unit", found)
            return
        joined = next((time for time in times if time.expression and time.column.name == chosen[0]), None)
        if joined and joined.expression:
            self._proposal.derive[chosen[0]] = joined.expression
            self._proposal.calendar_format = joined.format
            self._proposal.periods = len(joined.column.levels)
            self._used += joined.parts
        else:
            self._proposal.periods = len(distinct_values(self._source, chosen[0]))
        if is_sampled(self._source, self._columns):
            # Only whole periods can show whether a unit has one row in each.
            self._columns = sample_columns(self._source, joined.parts[1] if joined else chosen[0])
            again = time_candidates(list(self._columns.values()), self._source.columns)
            joined = next((time for time in again if joined and time.parts == joined.parts), None)
        time = joined.column if joined else self._columns[chosen[0]]
        self._settle("unit", Finding(None, "") if "unit" in self._given else find_unit(time, others()))

    def _refuse_open_roles(self) -> None:
        lines = []
        for role, finding in self._proposal.roles.items():
            if finding.columns is None:
                alternative = ", or say --cross-section" if role in ("unit", "time") else ""
                candidates = (
                    f" Candidates: {name_some(finding.candidates, 15)}." if finding.candidates else ""
                )
                lines.append(
                    f"Cannot tell the {role}: {finding.reason}. "
                    f"Name it with --{role}{alternative}.{candidates}"
                )
        if lines:
            raise ConfigError("\n".join(lines))

    def _choose_scale(self, role: str) -> None:
        proposal = self._proposal
        (name,) = proposal.columns(role)
        column = self._columns[name]
        in_logs, why = wants_log(column)
        proposal.modelled[role] = name
        if in_logs:
            logged = unused_name("_".join(["log", *column.words]), [*self._source.columns, *proposal.derive])
            proposal.derive[logged], proposal.modelled[role] = f"ln({sql_name(name)})", logged
        if why:
            proposal.roles[role] = Finding([name], f"{proposal.roles[role].reason}; {why}")

    def _choose_modifiers(self) -> None:
        roles = self._proposal.roles
        unit = [self._columns[name] for name in self._proposal.columns("unit")]
        dates = {time.column.name for time in time_candidates(self._free(), []) if time.column.is_text}
        free = [column for column in self._free() if column.name not in dates]
        groups = group_candidates([*unit, *free], unit)
        best = groups[:1] if groups and suits_a_first_run(groups[0]) else []
        reason = (
            f"it sorts the rows into {len(best[0].levels)} groups"
            if best
            else "no text column splits the rows into a few large groups"
        )
        roles["heterogeneity"] = Finding(_names(best), reason, _names(groups[len(best) :]))
        absorbed = unit if self._proposal.periods > 1 else []
        candidates = [column for column in control_candidates(free, absorbed) if column not in best]
        is_demand = self._columns[self._proposal.columns("treatment")[0]].is_called(named.PRICE)
        controls = [column for column in candidates if is_demand and is_promotion(column)]
        reason = (
            "promotions move with the price"
            if controls
            else "the file cannot tell a confounder from a consequence"
        )
        others = [column for column in candidates if column not in controls]
        roles["controls"] = Finding(
            _names(controls), reason if candidates else "no column is left", _names(others)
        )

    def _choose_lags(self) -> None:
        proposal = self._proposal
        unit = [self._columns[name] for name in proposal.columns("unit")]
        rows_per_unit = self._source.rows / (distinct_rows(unit) if unit else 1)
        modelled = list(proposal.modelled.values())
        if not proposal.columns("time"):
            finding = Finding([], "there is no time")
        elif clashes := [f"{name}_lag1" for name in modelled if f"{name}_lag1" in self._source.columns]:
            finding = Finding([], f"the file has its own {clashes[0]}")
        elif unit and proposal.periods < _LEAST_ROWS_FOR_LAGS:
            finding = Finding([], "in so few periods, lags beside unit effects would bias the effect")
        elif rows_per_unit < max(_LEAST_ROWS_FOR_LAGS, proposal.periods / 3):
            finding = Finding([], "units are seen in too few of the periods")
        else:
            finding = Finding(modelled, "the last period can move both the treatment and the outcome")
        proposal.roles["lags"] = finding

    def _free(self) -> list[Column]:
        return [column for name, column in self._columns.items() if name not in self._used]

    def _known(self, name: str, role: str) -> str:
        columns = self._source.columns
        found = match_column(name, columns)
        if found is None:
            hint = did_you_mean(name, columns) or f" It has: {name_some(columns, 15)}."
            raise ConfigError(f"--{role}: no column '{name}' in {self._source.name}.{hint}")
        return found


def _names(columns: list[Column]) -> list[str]:
    return [column.name for column in columns]
