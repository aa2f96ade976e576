"""Settles the outcome, treatment, time and unit, and whether rows must be summed to make a panel."""

from collections.abc import Collection

from orthopanel._base.notices import name_some
from orthopanel.config.reading import CalendarOptions
from orthopanel.data.rows import Rows
from orthopanel.data.sources import match_column
from orthopanel.errors import ConfigError, did_you_mean
from orthopanel.starter import vocabulary as named
from orthopanel.starter.columns import Column, Sample, distinct_keys, distinct_rows, names_of
from orthopanel.starter.grain import Grain, LinePrices, Sales
from orthopanel.starter.groups import is_fixed_within
from orthopanel.starter.key_columns import LEAST_FILLED_GRID, filled_share, find_time, find_unit
from orthopanel.starter.lines import find_outlet, find_product, marks_of_lines, repeats_of_lines
from orthopanel.starter.measures import find_outcome, find_revenue, find_treatment, is_price, names_an_outcome
from orthopanel.starter.proposal import Proposal
from orthopanel.starter.questions import Ask, Finding
from orthopanel.starter.scales import is_amount
from orthopanel.starter.summing import ONE_EACH, propose_summing
from orthopanel.starter.times import Time, moments_of, time_candidates
from orthopanel.starter.yes_or_no import coding_of

_MEASURES = ("outcome", "treatment")
_CHOSEN = "you chose it"


class Roles:
    def __init__(
        self,
        source: Rows,
        traits: Collection[str],
        given: dict[str, list[str]],
        calendar: CalendarOptions,
        ask: Ask | None,
    ) -> None:
        """`given` holds the roles that flags settled. `traits` are joined columns fixed in time."""
        self.traits, self._ask = traits, ask
        self._given = {role: [_known(source, name, role) for name in names] for role, names in given.items()}
        self._used = [name for names in self._given.values() for name in names]
        for name in self._used:
            if self._used.count(name) > 1:
                raise ConfigError(f"'{name}' is given twice. A column can have only one role.")
        measures = [name for role in _MEASURES for name in self._given.get(role, [])]
        # Stata's codes for yes and no may be 1 and 2, so there the labels say more.
        numbers = [name for name in measures if not _has_two_answers(source, name)]
        source.declare(labels=self._given.get("unit", []), numbers=numbers)
        self.sample = Sample(source, calendar)
        for name in self._used:
            if name not in self.sample.columns:
                source.head(1, [name])
                raise ConfigError(f"'{name}' holds {source.schema[name]} values, not numbers or labels.")
        self.proposal = Proposal(is_sampled=not self.sample.is_whole)
        # The outcome and the treatment as numbers, by their names in the sample.
        self.measured: dict[str, str] = {}

    def settle(self) -> None:
        """Without a way to ask, a role without evidence is an error."""
        self._settle("outcome", self._outcome())
        self._settle("treatment", self._treatment())
        for role in _MEASURES:
            self._as_numbers(role)
        self._settle_keys()
        self._refuse_open_roles()

    def free(self) -> list[Column]:
        return [column for column in self._unused() if not column.numbers_the_rows]

    def _unused(self) -> list[Column]:
        return [c for c in self.sample.columns.values() if c.name not in self._used and not c.expression]

    def _settle(self, role: str, finding: Finding) -> list[str] | None:
        if role in self._given:
            finding = Finding(self._given[role], _CHOSEN)
        elif self._ask:
            free = [name for name in self.sample.columns if name not in self._used]
            answer = self._ask(role, finding, list(dict.fromkeys([*free, *finding.candidates])))
            finding = finding if answer == finding.columns else Finding(answer, _CHOSEN)
        self.proposal.roles[role] = finding
        self._used += finding.columns or []
        return finding.columns

    def _stated(self, role: str) -> list[Column]:
        return [self.sample[name] for name in self._given.get(role, [])]

    def _own(self) -> list[Column]:
        """The free columns, less those that only describe a product or a store."""
        return [column for column in self.free() if column.name not in self.traits]

    def _outcome(self) -> Finding:
        stated = self._stated("treatment")
        has_price = any(is_price(column) and column.is_number for column in stated or self._own())
        finding = find_outcome(self._own(), has_price, self._stated("unit"))
        is_unnamed = finding.columns is None and not any(map(names_an_outcome, self._own()))
        if "outcome" not in self._given and is_unnamed and has_price and self._lines_by_marks():
            counted = self.sample.derive("units", ONE_EACH)
            reason = "a guess, since no column holds a quantity: each line counts as one item"
            return Finding([counted.name], reason, finding.candidates)
        return finding

    def _treatment(self) -> Finding:
        has_y = any(column.is_called(named.OUTCOME) for column in self.sample.columns.values())
        finding = find_treatment(self._own(), has_y)
        if "treatment" in self._given or finding.columns or any(map(is_price, self._own())):
            return finding
        sold = [self.sample[name] for name in self.proposal.columns("outcome")]
        revenue = find_revenue(self._own())
        if revenue and sold and sold[0].is_called(named.QUANTITY) and is_amount(sold[0], False):
            price = self.sample.derive("price", f"{revenue.sql} / {sold[0].sql}")
            self._used.append(revenue.name)
            reason = f"no column holds a price, so it is {revenue.name} over {sold[0].name}"
            return Finding([price.name], reason, finding.candidates)
        return find_treatment(self.free(), has_y)

    def _as_numbers(self, role: str) -> None:
        for name in self.proposal.columns(role):
            column = self.sample[name]
            if coding := coding_of(column):
                flag = "_".join([*column.words, "is", *named.words(coding.one)])
                column = self.sample.derive(flag, coding.sql(column))
                self.proposal.add_reason(role, str(coding))
            self.measured[role] = column.name

    def _times(self) -> list[Time]:
        """A counter of rows can be the time of a single series. A joined calendar serves for want of any."""
        columns = self._unused()
        own = [column for column in columns if column.name not in self.traits]
        taken = self.sample.source.columns
        return time_candidates(own, taken) or time_candidates(columns, taken)

    def _timeless(self) -> list[Column]:
        times = {time.column.name for time in self._times()}
        return [column for column in self._own() if column.name not in times]

    def _lines_by_marks(self) -> tuple[Finding, str] | None:
        """The time of sale lines, and what shows that they are such."""
        times = [time for time in self._times() if not time.expression]
        if "time" in self._given:
            times = [Time(self.sample[name], _CHOSEN) for name in self._given["time"]]
        marks = times and marks_of_lines(times[0].column, self._unused(), self.sample.calendar)
        names = [time.column.name for time in times]
        return (Finding(names[:1], times[0].reason, names), marks) if marks else None

    def _can_be_summed(self) -> bool:
        if len(self.measured) < len(_MEASURES):
            return False
        outcome, treatment = (self.sample[self.measured[role]] for role in _MEASURES)
        is_logged = treatment.is_called(named.LOGARITHM) or outcome.is_called(named.PRICE)
        return not is_logged and treatment.is_number and is_amount(outcome, is_price(treatment))

    def _settle_keys(self) -> None:
        times, stated = self._times(), self._stated("unit")
        found, evidence = (self._can_be_summed() and self._lines_by_marks()) or (Finding(None, ""), None)
        if not evidence and "time" not in self._given:
            found = find_time(times, self._timeless(), stated, self.sample.calendar)
        chosen = self._settle("time", found)
        if chosen is None:
            return
        if not chosen:
            self.proposal.roles["unit"] = Finding(
                names_of(stated), _CHOSEN if stated else "each row stands alone"
            )
            return
        time = next((each for each in times if each.column.name == chosen[0]), None)
        if time and time.expression:
            self.sample.derive(chosen[0], time.expression)
            self._used += time.parts
        if time:
            self.proposal.calendar_format = time.format
            self.sample.calendar = time.options(self.sample.calendar)
        if not evidence:
            # Only whole periods can show whether a unit has one row in each.
            self.sample.keep_together(time.parts[1:] if time and time.parts else chosen)
        self._settle_unit(chosen[0], evidence)

    def _settle_unit(self, time: str, evidence: str | None) -> None:
        summable = self._can_be_summed() and not self.sample[time].expression
        found = Finding(None, "")
        if not (evidence and summable):
            if "unit" not in self._given or summable:
                stated = self._stated("unit")
                found = find_unit(self.sample[time], [*stated, *self._timeless()])
            evidence = self._lines_by_repeats(time, found) if summable else None
        if evidence and summable:
            self._sum_lines(time, evidence)
        elif (unit := self._settle("unit", found)) is not None:
            self.sample.keep_together(unit)
            if summable:
                self._sum_days(time, unit)

    def _lines_by_repeats(self, time: str, found: Finding) -> str | None:
        when, stated = self.sample[time], self._stated("unit")
        if stated and distinct_rows([*stated, when]) == len(when.values):
            return None
        product = find_product([*stated, *self._timeless()], self._price())
        if product is None:
            return None
        if found.columns is None:
            outlet = find_outlet([*stated, *self._timeless()])
            sold = [outlet, product] if outlet else [product]
            return repeats_of_lines(when, sold, self.sample[self.measured["outcome"]])
        unit = [self.sample[name] for name in found.columns]
        # Among sparse lines, a buyer and a day can identify the rows by chance.
        is_of_buyers = any(column.is_called(named.BUYER) for column in unit) or not is_fixed_within(
            product, unit
        )
        if unit and not stated and is_of_buyers and filled_share(unit, when) < LEAST_FILLED_GRID:
            return f"each is one {product.name} that was bought, and they make no regular panel"
        return None

    def _sum_lines(self, time: str, evidence: str) -> None:
        stated = self._given.get("unit")
        product = None if stated else find_product(self._timeless(), self._price())
        unit = stated or ([product.name] if product else [])
        self.sample.keep_together(unit)
        sales = self._sales(time)
        outlet = None if stated else find_outlet(self._timeless())
        grain = sales.grain([self.sample[name] for name in unit], outlet)
        reason = (
            "it says what was sold"
            if product
            else "no column says what was sold, so it is taken to be one thing"
        )
        if outlet in grain.unit:
            reason = "they say where and what was sold" if product else f"{reason}, in each {outlet.name}"
        elif outlet:
            reason += f"; each {outlet.name} sells too seldom to be kept apart"
        candidates = names_of([column for column in self._timeless() if column.is_label])
        chosen = self._settle("unit", Finding(names_of(grain.unit), reason, candidates)) or []
        if chosen != names_of(grain.unit):
            self.sample.keep_together(chosen)
            sales = self._sales(time)
            grain = sales.grain([self.sample[name] for name in chosen], None)
        self._sum(f"the rows are sale lines, since {evidence}", grain, sales.line_prices(grain))

    def _sum_days(self, time: str, unit: list[str]) -> None:
        keys = [self.sample[name] for name in unit]
        # Repeated rows are for `check` to refuse, not for a sum to hide.
        if not self._price() or distinct_rows([*keys, self.sample[time]]) < self.sample.frame.height:
            return
        sales = self._sales(time)
        if evidence := sales.idle_days(keys):
            self._sum(evidence, sales.grain(keys, None), None)

    def _sum(self, evidence: str, grain: Grain, prices: LinePrices | None) -> None:
        measures = self.sample[self.measured["outcome"]], self.sample[self.measured["treatment"]]
        # The traits of a buyer, or of an outlet that is summed over, say nothing of a period.
        others = [c for c in self.free() if c.name not in self.traits or is_fixed_within(c, grain.unit)]
        self.proposal.summing = propose_summing(evidence, grain, measures, others, prices)

    def _sales(self, time: str) -> Sales:
        when = self.sample[time]
        measures = (self.sample[self.measured[role]] for role in _MEASURES)
        return Sales(when, moments_of(when, self.sample.calendar), *measures)

    def _price(self) -> Column | None:
        treatment = self.sample[self.measured["treatment"]]
        return treatment if treatment.is_called(named.PRICE) else None

    def _refuse_open_roles(self) -> None:
        lines = []
        for role, finding in self.proposal.roles.items():
            if finding.columns is None:
                alternative = ", or say --cross-section" if role in ("unit", "time") else ""
                names = [
                    name for name in finding.candidates if role not in _MEASURES or name not in self._used
                ]
                candidates = f" Candidates: {name_some(names, 15)}." if names else ""
                lines.append(
                    f"Cannot tell the {role}: {finding.reason}. "
                    f"Name it with --{role}{alternative}.{candidates}"
                )
        if lines:
            raise ConfigError("\n".join(lines))


def _known(source: Rows, name: str, role: str) -> str:
    found = match_column(name, source.columns)
    if found is None:
        hint = did_you_mean(name, source.columns) or f" It has: {name_some(source.columns, 15)}."
        raise ConfigError(f"--{role}: no column '{name}' in {source.name}.{hint}")
    return found


def _has_two_answers(source: Rows, name: str) -> bool:
    if not Column(name, source.head(0, [name]).to_series()).is_text:
        return False
    return coding_of(Column(name, distinct_keys(source, [name]).to_series())) is not None
