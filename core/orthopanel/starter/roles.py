"""Which columns have a role so far, whether by a flag, an answer or a finding, and which are still free."""

from collections.abc import Collection

from orthopanel._base.notices import name_some
from orthopanel.config.reading import CalendarOptions
from orthopanel.data.prepare.names import column_in
from orthopanel.data.rows import RowSource
from orthopanel.errors import ConfigError
from orthopanel.starter.columns import ColumnProfile, SourceSample, distinct_keys
from orthopanel.starter.lines import marks_of_lines
from orthopanel.starter.proposal import Proposal
from orthopanel.starter.questions import Ask, RoleEvidence
from orthopanel.starter.times import Time, time_candidates
from orthopanel.starter.yes_or_no import coding_of

MEASURES = ("outcome", "treatment")
CHOSEN = "you chose it"


class RoleFinder:
    def __init__(
        self,
        source: RowSource,
        traits: Collection[str],
        given: dict[str, list[str]],
        calendar: CalendarOptions,
        ask: Ask | None,
    ) -> None:
        """`given` holds the roles that flags settled. `traits` are joined columns fixed in time."""
        self.traits, self._ask = traits, ask
        self.given = {
            role: [column_in(source, name, f"--{role}") for name in names] for role, names in given.items()
        }
        self.used = [name for names in self.given.values() for name in names]
        for name in self.used:
            if self.used.count(name) > 1:
                raise ConfigError(f"'{name}' is given twice. A column can have only one role.")
        measures = [name for role in MEASURES for name in self.given.get(role, [])]
        # Stata's codes for yes and no may be 1 and 2, so there the labels say more.
        numbers = [name for name in measures if not _has_two_answers(source, name)]
        source.declare(labels=self.given.get("unit", []), numbers=numbers)
        self.sample = SourceSample(source, calendar)
        for name in self.used:
            if name not in self.sample.columns:
                source.head(1, [name])
                raise ConfigError(f"'{name}' holds {source.schema[name]} values, not numbers or labels.")
        self.proposal = Proposal(is_sampled=not self.sample.is_whole)
        # The outcome and the treatment as numbers, by their names in the sample.
        self.measured: dict[str, str] = {}

    def free(self) -> list[ColumnProfile]:
        return [column for column in self._unused() if not column.numbers_the_rows]

    def _unused(self) -> list[ColumnProfile]:
        return [c for c in self.sample.columns.values() if c.name not in self.used and not c.expression]

    def settle(self, role: str, finding: RoleEvidence) -> list[str] | None:
        if role in self.given:
            finding = RoleEvidence(self.given[role], CHOSEN)
        elif self._ask:
            free = [name for name in self.sample.columns if name not in self.used]
            answer = self._ask(role, finding, list(dict.fromkeys([*free, *finding.candidates])))
            finding = finding if answer == finding.columns else RoleEvidence(answer, CHOSEN)
        self.proposal.roles[role] = finding
        self.used += finding.columns or []
        return finding.columns

    def stated(self, role: str) -> list[ColumnProfile]:
        return [self.sample[name] for name in self.given.get(role, [])]

    def own(self) -> list[ColumnProfile]:
        """The free columns, less those that only describe a product or a store."""
        return [column for column in self.free() if column.name not in self.traits]

    def times(self) -> list[Time]:
        """A counter of rows can be the time of a single series. A joined calendar serves for want of any."""
        columns = self._unused()
        own = [column for column in columns if column.name not in self.traits]
        taken = self.sample.source.columns
        return time_candidates(own, taken) or time_candidates(columns, taken)

    def timeless(self) -> list[ColumnProfile]:
        times = {time.column.name for time in self.times()}
        return [column for column in self.own() if column.name not in times]

    def lines_by_marks(self) -> tuple[RoleEvidence, str] | None:
        """The time of sale lines, and what shows that they are such."""
        times = [time for time in self.times() if not time.expression]
        if "time" in self.given:
            times = [Time(self.sample[name], CHOSEN) for name in self.given["time"]]
        marks = times and marks_of_lines(times[0].column, self._unused(), self.sample.calendar)
        names = [time.column.name for time in times]
        return (RoleEvidence(names[:1], times[0].reason, names), marks) if marks else None

    def refuse_open_roles(self) -> None:
        lines = []
        for role, finding in self.proposal.roles.items():
            if finding.columns is None:
                alternative = ", or say --cross-section" if role in ("unit", "time") else ""
                names = [name for name in finding.candidates if role not in MEASURES or name not in self.used]
                candidates = f" Candidates: {name_some(names, 15)}." if names else ""
                lines.append(
                    f"Cannot tell the {role}: {finding.reason}. "
                    f"Name it with --{role}{alternative}.{candidates}"
                )
        if lines:
            raise ConfigError("\n".join(lines))


def _has_two_answers(source: RowSource, name: str) -> bool:
    if not ColumnProfile(name, source.head(0, [name]).to_series()).is_text:
        return False
    return coding_of(ColumnProfile(name, distinct_keys(source, [name]).to_series())) is not None
