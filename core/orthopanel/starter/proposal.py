"""What `init` proposes, with the reason for each part."""

from dataclasses import dataclass, field

from orthopanel._base.notices import Notice
from orthopanel.starter.columns import RoleEvidence
from orthopanel.starter.dynamics import Switch
from orthopanel.starter.summing import Summing


@dataclass
class Proposal:
    # By role: outcome, treatment, time, unit, heterogeneity or hierarchy, controls, lags, and any cost.
    roles: dict[str, RoleEvidence] = field(default_factory=dict)
    # The outcome and the treatment under the names that the model uses.
    modelled: dict[str, str] = field(default_factory=dict)
    summing: Summing | None = None
    derive: dict[str, str] = field(default_factory=dict)
    labels: dict[str, str] = field(default_factory=dict)
    categorical: list[str] = field(default_factory=list)
    # A tree with more levels than are proposed.
    deeper: list[str] = field(default_factory=list)
    # None where there are not both units and periods.
    time_effects: Switch | None = None
    # Why each unit has one effect for all time, if it has.
    one_window: str | None = None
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
