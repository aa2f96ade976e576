"""Given the columns' roles, propose the rest of the model: logarithms, groups, controls and lags."""

from dataclasses import replace

import polars as pl

from orthopanel._base.notices import Notice
from orthopanel.config.inputs import REGULAR_PRICE
from orthopanel.config.models import Data
from orthopanel.data import vocabulary as named
from orthopanel.data.prepare import prepare_source
from orthopanel.data.sources import frame_source
from orthopanel.design.clusters import ENOUGH_CLUSTERS
from orthopanel.starter.clusters import find_treatment_level
from orthopanel.starter.columns import ColumnProfile, RoleEvidence, key_of, names_of, share, unused_name
from orthopanel.starter.covariates import find_controls, find_groups, find_item, find_item_tree, find_labels
from orthopanel.starter.dynamics import Dynamics
from orthopanel.starter.key_columns import periods_of, step_of, time_candidates, timestamps_of
from orthopanel.starter.measures import is_amount, is_money, wants_log
from orthopanel.starter.price_split import Setting
from orthopanel.starter.proposal import Proposal
from orthopanel.starter.rivals import find_rivalry
from orthopanel.starter.roles import RoleFinder
from orthopanel.starter.splitting import SplitProposer

# Fewer rows than this lost to a logarithm hardly move an elasticity.
_FEW_ZEROS = 0.02
# With more, the bias from dropping them outweighs the extra noise of the log link.
_COMMON_ZEROS = 0.05
# Enough clusters by period, after the two that lags cost.
_FEWEST_PERIODS_OF_ITEMS = ENOUGH_CLUSTERS + 2


class ModelProposer:
    def __init__(self, roles: RoleFinder) -> None:
        self._proposal = proposal = roles.proposal
        self._calendar, self._taken = roles.sample.calendar, list(roles.sample.source.columns)
        self._traits = roles.traits
        columns, measured, self._free = roles.sample.columns, roles.measured, roles.free()
        proposal.labels = find_labels([columns[name] for name in proposal.columns("unit")], self._free)
        if summing := proposal.summing:
            columns = self._summed(roles)
            measured = {"outcome": summing.outcome, "treatment": summing.treatment}
            self._free = [columns[column.name] for column in self._free if column.name in columns]
            self._taken += summing.columns
            proposal.warnings += summing.warnings
        elif columns[measured["treatment"]].is_called(named.PRICE):
            columns = self._on_offer(columns, *(columns[measured[role]] for role in ("outcome", "treatment")))
            self._free = [columns[column.name] for column in self._free]
        self._measures = {role: columns[name] for role, name in measured.items()}
        self._unit = [columns[name] for name in proposal.columns("unit")]
        self._time = [columns[name] for name in proposal.columns("time")]
        self._is_demand = self._measures["treatment"].is_called(named.PRICE)
        self._base_price = columns[roles.base_price] if roles.base_price else None

    def propose(self) -> Proposal:
        proposal = self._proposal
        proposal.derive |= {time.name: time.expression for time in self._time if time.expression}
        proposal.has_one_period = bool(self._unit and self._time) and not self._time[0].varies
        logged = {"outcome": self._choose_scale("outcome")}
        splitter = self._choose_split() if logged["outcome"] else None
        logged["treatment"] = splitter is not None or self._choose_scale("treatment")
        cluster, item = self._choose_cluster(), splitter.item if splitter else []
        if self._is_demand and all(logged.values()) and cluster is None:
            item = self._choose_rivals() or item
        groups = self._choose_modifiers(cluster, item)
        if splitter and proposal.split:
            splitter.choose_dynamics(proposal.split, groups)
        else:
            self._choose_dynamics(logged, groups)
        self._control_for_weekends()
        if proposal.time_effects and proposal.time_effects.absorbs:
            message = (
                "The treatment moves alike in all units, so its effect cannot be told from trends, "
                "seasons and other shocks that they share. Add controls for those."
            )
            proposal.warnings.append(Notice("time_effects_matter", message))
        self._warn_of_scales(logged)
        self._warn_of_no_controls()
        return proposal

    def _summed(self, roles: RoleFinder) -> dict[str, ColumnProfile]:
        """The sample's rows, as `data.aggregate` will make them."""
        proposal, summing = self._proposal, self._proposal.summing
        assert summing is not None
        unit, (time,) = proposal.columns("unit"), proposal.columns("time")
        # A run finds a code's commonest description by itself.
        summing.carried = [name for name in summing.carried if name not in proposal.labels.values()]
        for name in proposal.labels.values():
            summing.columns.pop(name, None)
        settings = {"unit": unit, "time": time, "aggregate": summing.settings, "calendar": self._calendar}
        panel = prepare_source(frame_source(roles.sample.frame), Data.model_validate(settings))
        frame = panel.read([*unit, time, *summing.columns, *summing.carried])
        if summing.grain.period:
            # The time column now holds dates, however the lines spelled them.
            self._calendar = type(self._calendar)()
        return {values.name: ColumnProfile.of(values) for values in frame}

    def _on_offer(
        self, columns: dict[str, ColumnProfile], quantity: ColumnProfile, price: ColumnProfile
    ) -> dict[str, ColumnProfile]:
        """The sample, less any periods in which a price of zero says that the thing was not for sale."""
        absent = share(((price.numbers == 0) & (quantity.numbers == 0)).fill_null(False))
        if absent <= _FEW_ZEROS or price.is_called(named.LOGARITHM):
            return columns
        reason = f"{absent:.0%} of the rows have neither a price nor a sale, so the thing was not on offer"
        self._proposal.where = Setting(f"{price.sql} > 0", reason)
        return {name: replace(c, values=c.values.filter(price.numbers > 0)) for name, c in columns.items()}

    def _choose_scale(self, role: str) -> bool:
        proposal, column = self._proposal, self._measures[role]
        is_outcome = role == "outcome"
        in_logs, why = wants_log(
            column, is_outcome and self._is_demand, is_outcome and bool(proposal.summing)
        )
        name, zeros = column.name, share(column.numbers == 0) if column.is_number else 0.0
        is_count = is_outcome and (in_logs or is_amount(column, self._is_demand)) and len(column.levels) > 2
        if is_count and zeros > _COMMON_ZEROS and not share(column.numbers < 0):
            in_logs, proposal.has_log_link = False, True
            why = f"under the log link, which keeps the {100 * zeros:.2g}% of rows at zero"
        if in_logs:
            name = unused_name("_".join(["log", *column.words]), [*self._taken, *proposal.derive])
        if in_logs or column.expression:
            proposal.derive[name] = f"ln({column.sql})" if in_logs else column.sql
        proposal.modelled[role] = name
        if why:
            proposal.add_reason(role, why)
        return in_logs or (is_outcome and proposal.has_log_link)

    def _choose_split(self) -> SplitProposer | None:
        """None unless the price is split into a regular price and a discount."""
        price = self._measures["treatment"]
        is_logged = wants_log(price)[0] or (price.is_number and price.is_called(named.LOGARITHM))
        if not (self._is_demand and is_logged and self._time) or self._proposal.has_one_period:
            return None
        # The split adds a column of this name, which says in any case that promotions are not in it.
        if price.name == REGULAR_PRICE:
            return None
        splitter = SplitProposer(self._proposal, price, self._base_price, self._unit, self._free)
        if not splitter.propose(self._time[0], self._calendar, self._taken):
            return None
        self._free = [column for column in self._free if column.name not in splitter.used]
        return splitter

    def _choose_cluster(self) -> ColumnProfile | None:
        """Returns the column at which the treatment is set, if errors should be clustered by it."""
        if not (self._unit and self._time) or self._proposal.has_one_period:
            return None
        time, treatment = self._time[0], self._measures["treatment"]
        periods = periods_of(time, self._calendar)
        found = find_treatment_level(self._free, self._unit, time, periods, treatment, self._is_demand)
        if found:
            reason = f"the units in each of its {len(found.levels):,} levels always have the same treatment"
            self._proposal.roles["cluster"] = RoleEvidence([found.name], reason)
        return found

    def _choose_rivals(self) -> list[ColumnProfile]:
        """Proposes cross prices. Returns the column of products if they are switched on, or else nothing."""
        proposal, (quantity, price) = self._proposal, (self._measures[r] for r in ("outcome", "treatment"))
        if not self._time or len(item := find_item(self._free, self._unit, price)) != 1:
            return []
        if proposal.split:
            rows = proposal.split.paths.rows.select("row", "period", "paid", "regular")
        else:
            paid, period = price.numbers.log(), periods_of(self._time[0], self._calendar)
            rows = pl.DataFrame({"period": period, "paid": paid, "regular": paid}).with_row_index("row")
        rows = rows.with_columns(sold=quantity.numbers.log().gather(rows["row"]))
        proposal.rivalry = find_rivalry(self._free, self._unit, item[0], proposal.labels, rows)
        return item if proposal.rivalry and proposal.rivalry.is_on else []

    def _choose_modifiers(
        self, cluster: ColumnProfile | None, item: list[ColumnProfile]
    ) -> list[ColumnProfile]:
        """Returns the columns of groups. A group inside one `cluster` would have no standard error.

        `item` is empty unless each is to have an effect.
        """
        proposal = self._proposal
        dates = {time.column.name for time in time_candidates(self._free, []) if time.column.is_text}
        free = [column for column in self._free if column.name not in dates]
        # An item's standard error comes from its periods.
        has_periods = item and len(self._time[0].levels) >= _FEWEST_PERIODS_OF_ITEMS
        if has_periods and cluster is None:
            proposal.labels |= find_labels([c for c in item if c not in self._unit], free)
            groups = find_item_tree(free, item, proposal.labels)
        else:
            groups = find_groups(free, self._unit, proposal.labels, cluster)
        role = "hierarchy" if len(groups.levels) > 1 else "heterogeneity"
        proposal.roles[role] = RoleEvidence(names_of(groups.levels), groups.reason, groups.candidates)
        proposal.deeper = groups.deeper
        if role == "heterogeneity":
            proposal.categorical = [column.name for column in groups.levels if column.is_number]
        if proposal.summing and proposal.is_sampled:
            for column in groups.levels:
                if column.name in proposal.summing.carried and column.name not in self._traits:
                    proposal.summing.take_last(column, "it may differ between lines outside the sample")
        absorbing = self._unit if self._time and not proposal.has_one_period else []
        others = [column for column in free if column not in groups.levels]
        proposal.roles["controls"] = controls = find_controls(others, absorbing, self._is_demand)
        costs = [c for c in others if c.name in controls.candidates and c.is_called(named.COST)]
        if self._is_demand and (cost := next((c for c in costs if c.is_number), None)):
            reason = (
                "not a control, since the price changes that follow cost are the best evidence; add it if "
                "trade deals come with promotions that the data lack, or try it in model.instruments"
            )
            proposal.roles["cost"] = RoleEvidence([cost.name], reason)
        return groups.levels

    def _choose_dynamics(self, logged: dict[str, bool], groups: list[ColumnProfile]) -> None:
        proposal, modelled = self._proposal, list(self._proposal.modelled.values())
        if not self._time or proposal.has_one_period:
            proposal.roles["lags"] = RoleEvidence(
                [], "there is only one period" if self._time else "there is no time"
            )
            return
        periods = periods_of(self._time[0], self._calendar)
        scaled = (c.numbers.log() if logged[role] else c.numbers for role, c in self._measures.items())
        dynamics = Dynamics(key_of(self._unit, len(periods)), key_of(groups, len(periods)), periods, *scaled)
        if self._unit and dynamics.is_staggered and not proposal.has_log_link:
            proposal.event_study = Setting(True, "units adopt the treatment at different times, and keep it")
            proposal.roles["lags"] = RoleEvidence([], "after adoption they would hold part of the effect")
            return
        proposal.roles["lags"] = dynamics.lags(modelled, self._is_demand)
        if clashes := [f"{name}_lag1" for name in modelled if f"{name}_lag1" in self._taken]:
            proposal.roles["lags"] = RoleEvidence([], f"the file has its own {clashes[0]}")
        if self._unit:
            proposal.time_effects = dynamics.time_effects()
        if dynamics.is_slow:
            reason = (
                f"the treatment changes in only {100 * dynamics.changes:.2g}% of the periods, "
                "and short windows would absorb it"
            )
            proposal.window = Setting("all", reason)
            message = (
                "The treatment seldom changes, so each effect rests on few changes, and a unit's own trend "
                "can pass for one. Expect wide intervals. Without groups, the overall effect is more precise."
            )
            proposal.warnings.append(Notice("slow_treatment", message))

    def _control_for_weekends(self) -> None:
        """On daily sales, unless time effects or a column of the file already tell the days apart."""
        proposal = self._proposal
        if not (self._is_demand and self._time) or (proposal.time_effects and proposal.time_effects.is_on):
            return
        time, controls, names = self._time[0], proposal.roles["controls"], proposal.columns("controls")
        stamps = None if time.expression else timestamps_of(time, self._calendar)
        if stamps is None or any(named.is_called(name, named.WEEKEND) for name in names):
            return
        if step_of(time, self._calendar) == "1 day" and 0 < share(stamps.dt.weekday() > 5) < 1:
            name = unused_name("weekend", [*self._taken, *proposal.derive])
            proposal.derive[name] = f"dayofweek({time.sql}) IN (0, 6)"
            reason = f"{controls.reason}; " * bool(names) + "weekends sell differently"
            proposal.roles["controls"] = RoleEvidence([*names, name], reason, controls.candidates)

    def _warn_of_scales(self, logged: dict[str, bool]) -> None:
        proposal, outcome = self._proposal, self._measures["outcome"]
        proposal.is_elasticity = all(logged.values())
        lost = share(outcome.numbers <= 0)
        if logged["treatment"] and not logged["outcome"] and not outcome.is_called(named.LOGARITHM):
            message = (
                f"Unless '{outcome.name}' is a logarithm already, the effect is in its own units and is not "
                f"an elasticity. For one, derive ln({outcome.sql}) and make that model.outcome."
            )
            proposal.warnings.append(Notice("not_an_elasticity", message))
        elif logged["outcome"] and not proposal.has_log_link and lost > _FEW_ZEROS:
            message = (
                "Rows without a sale have no logarithm, so the effect describes those with one. That "
                "tends to understate it for things that seldom sell. With no negative values, "
                "model.outcome_link: log keeps them."
            )
            proposal.warnings.append(Notice("zeros_dropped", message))
        if proposal.is_elasticity and self._is_demand and is_money(outcome):
            message = f"'{outcome.name}' seems to be money. The elasticity of the quantity is lower by 1."
            proposal.warnings.append(Notice("revenue_outcome", message))

    def _warn_of_no_controls(self) -> None:
        proposal = self._proposal
        has_unit_effects = self._unit and self._time and not proposal.has_one_period
        if not (has_unit_effects or proposal.columns("controls") or proposal.columns("lags")):
            cause = "One period allows no unit effects, and there" if proposal.has_one_period else "There"
            message = f"{cause} are no controls, so the effect is a raw association. Fill in model.controls."
            proposal.warnings.append(Notice("no_controls", message))
