"""Decides, from the source's shape alone, whether its rows stay in memory and how large partitions are."""

from dataclasses import dataclass

from orthopanel.config.models import Execution
from orthopanel.data.columns.plan import PanelPlan
from orthopanel.runtime.machine import memory_limit, thread_count

# Python, Polars and SciPy, and Numba while it compiles.
BASE_BYTES = 350e6
_LARGEST_PARTITION = 250_000
_SMALLEST_PARTITION = 2_000
# Copies of a row that exist at once: of all rows in memory, and of a partition that is being worked on.
_RESIDENT_COPIES = 2.0
_WORKING_COPIES = 6.0


@dataclass(frozen=True)
class Budget:
    limit: int
    in_memory: bool
    partition_rows: int
    # Holding every row; and working on the partitions in flight.
    resident_bytes: float
    working_bytes: float

    @property
    def expected_bytes(self) -> float:
        return BASE_BYTES + self.working_bytes + self.in_memory * self.resident_bytes


def room_for_rows(limit: int) -> float:
    return max(limit - BASE_BYTES, 0.1 * limit)


def plan_budget(rows: int, plan: PanelPlan, settings: Execution) -> Budget:
    roles, limit = plan.roles, memory_limit(settings)
    columns = {*plan.recipe.origins, *roles.columns}
    labels = {*roles.categorical, *roles.clusters, *plan.data.unit}
    row_bytes = 8.0 * (len(columns) + len(labels) + len(roles.treatments) + 3 + plan.horizons)
    in_flight = _WORKING_COPIES * row_bytes * thread_count(settings)
    room = room_for_rows(limit)
    partition_rows = settings.partition_rows
    if partition_rows == "auto":
        affordable = min(0.35 * room, 200e6 * thread_count(settings)) / in_flight
        partition_rows = int(max(min(_LARGEST_PARTITION, affordable), _SMALLEST_PARTITION))
    resident = _RESIDENT_COPIES * row_bytes * rows
    working = in_flight * min(partition_rows if plan.data.unit else rows, rows / thread_count(settings))
    return Budget(limit, resident + working <= room, partition_rows, resident, working)
