"""Which estimates set the prices, and the reasons to doubt that they fit a lasting change."""

from dataclasses import asdict, dataclass
from typing import Any

from orthopanel._base.notices import Notice
from orthopanel.config.inputs import LOG_DISCOUNT, LOG_REGULAR_PRICE
from orthopanel.config.price_rules import PriceRules
from orthopanel.design.period_evidence import LEAST_VARIATION_LEFT
from orthopanel.pricing.elasticities import Demand
from orthopanel.pricing.roles import PriceRoles
from orthopanel.pricing.run_units import RunUnits
from orthopanel.results import Results

# Two estimates disagree if they are this many errors of their difference apart. That error misses the drift
# that an item's stores share, so they must also differ by this share of the run's own estimate.
_LEAST_ERRORS, _LEAST_SHARE = 2.0, 0.2


@dataclass(frozen=True)
class TwoEstimates:
    """The overall elasticity from changes over time, and from differences between an item's stores."""

    over_time: float
    between_stores: float
    # Which of the two fields is the run's own, and whether they differ beyond chance.
    used: str
    disagree: bool

    @property
    def shift(self) -> float:
        """From the run's estimate to the other one, if they disagree; otherwise zero."""
        gap = (self.between_stores - self.over_time) * self.disagree
        return gap if self.used == "over_time" else -gap


def find_two_estimates(results: Results, treatment: str, run: RunUnits | None) -> TwoEstimates | None:
    """From the run's ladder. None unless its items are sold in several stores, at prices that differ."""
    rungs = {row["setting"]: row for row in results.ladder.filter(treatment=treatment).to_dicts()}
    between = rungs.get(f"[{run.history.item}]") if run else None
    own = next((row for row in rungs.values() if row["taken"]), None)
    if not between or not own or (between["variation_left"] or 0.0) < LEAST_VARIATION_LEFT:
        return None
    other = rungs["true"] if between is own else between
    if own["estimate"] is None or other["difference"] is None:
        return None
    least = max(_LEAST_ERRORS * other["difference_error"], _LEAST_SHARE * abs(own["estimate"]))
    disagree = abs(other["difference"]) > least
    if between is own:
        return TwoEstimates(other["estimate"], own["estimate"], "between_stores", disagree)
    return TwoEstimates(own["estimate"], other["estimate"], "over_time", disagree)


def describe_basis(
    results: Results, demand: Demand, roles: PriceRoles, two: TwoEstimates | None
) -> dict[str, Any]:
    """`basis`, as in the summary."""
    return {
        "treatment": roles.own,
        "regular": roles.is_regular,
        "shrunk": demand.own.shrinkage is not None,
        "horizon": demand.horizon,
        "cross_price": roles.market if roles.has_rivals else None,
        "pairs": demand.pairs is not None,
        "instrumented": bool(results.config["model"].get("instruments")),
        "unit_spread": demand.own.unit_spread or None,
        "two_estimates": two and asdict(two),
    }


def promotion_warnings(roles: PriceRoles, run: RunUnits | None) -> list[Notice]:
    """A warning if the run has one elasticity for promotions and regular prices together."""
    if roles.is_regular or run is None or not (counts := run.history.counts).show_promotions:
        return []
    message = (
        f"About {counts.below / counts.rows:.0%} of the prices are promotions, and the run has one "
        "elasticity for all changes. It comes mostly from promotions, and can overstate the answer to a "
        "lasting change by half or more. Split the price with data.promotions, and set model.treatment: "
        f"[{LOG_REGULAR_PRICE}, {LOG_DISCOUNT}]. orthopanel init proposes the whole model."
    )
    return [Notice("promotions_pooled", message)]


def disagreement_warnings(two: TwoEstimates | None, rules: PriceRules | None) -> list[Notice]:
    if two is None or not two.disagree:
        return []
    used = "first" if two.used == "over_time" else "second"
    consequence = "A move counts as certain only if it gains under both."
    if rules is None or rules.require != "certain":
        consequence = "Under the rule require: certain, a move would have to gain under both."
    message = (
        f"The elasticity is about {two.over_time:.2f} by changes over time, and {two.between_stores:.2f} by "
        "differences between an item's stores. Chain-wide advertising steepens the first, and errors in the "
        f"prices flatten the second. The figures here use the {used}. {consequence} A randomised test "
        "would settle it."
    )
    return [Notice("estimates_disagree", message)]


def run_warnings(
    results: Results, demand: Demand, has_ranges: bool, rules: PriceRules | None
) -> list[Notice]:
    """What a run of an earlier release lacks, and that the run has warnings of its own."""
    warnings, lacks = [], []
    if not demand.is_joint:
        lacks += [] if "shrunk" in results.effects.columns else ["shrunk estimates", "each group's warnings"]
        lacks += ["lasting effects", "the covariance between treatments, so intervals assume the worst"]
    if "unit_spread" not in results.summary["diagnostics"]:
        lacks += ["the spread of units within groups", "each item's own prices"]
    if not has_ranges:
        is_asked = rules and rules.stay_in_range
        lacks.append("the range of prices seen" + (", so stay_in_range is not applied" if is_asked else ""))
    if lacks:
        message = f"This run is from an earlier release. It lacks {'; '.join(lacks)}."
        warnings.append(Notice("older_run", f"{message} Run its config again for these."))
    if codes := list(dict.fromkeys(each["code"] for each in results.warnings)):
        message = f"The run has warnings, which its report explains: {', '.join(codes)}."
        warnings.append(Notice("run_warnings", message))
    return warnings
