"""What a sample's prices show over time: promotions, steps in the regular price, and who shares those."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from orthopanel.data.columns.regular_prices import LEAST_DISCOUNT, PriceCounts, infer_regular_prices
from orthopanel.design.period_evidence import FEWEST_ROWS_IN_A_CELL, LEAST_VARIATION_LEFT
from orthopanel.design.pilot import Pilot, PilotRegression
from orthopanel.starter.columns import share

# Log prices that differ by less are the same but for rounding.
_SAME_PRICE = 0.005
# A smaller step says little about the elasticity, and noise in the prices can make one.
LEAST_STEP = 0.03
# In standard errors: how far flagged prices must lie below the others.
_LEAST_EVIDENCE = 4


@dataclass(frozen=True)
class PricePaths:
    """`rows` have a price, and are sorted by unit and period.

    Their columns are the keys `unit` and `item`, `period`, the logarithms `paid` and `regular`, `flagged`,
    and `row`, their place in the sample. `longest` is the longest promotion, in periods.
    """

    rows: pl.DataFrame
    longest: int

    @classmethod
    def of(cls, columns: dict[str, pl.Series], longest: int) -> "PricePaths":
        """`columns` are those of `rows`, with the prices not yet in logs."""
        rows = pl.DataFrame(columns).with_row_index("row").with_columns(pl.col("paid", "regular").log())
        rows = rows.filter(pl.col("paid").is_finite(), pl.col("regular").is_finite()).drop_nulls()
        return cls(rows.sort("unit", "period"), longest)

    def smoothed(self) -> "PricePaths":
        """With only the lasting steps of `regular`, as a run would find them."""
        unit, price = self.rows["unit"].rle_id().to_numpy(), self.rows["regular"].exp().to_numpy()
        regular = infer_regular_prices(unit, price, self.rows["flagged"].to_numpy(), self.longest)
        return replace(self, rows=self.rows.with_columns(regular=np.log(regular)))

    @property
    def counts(self) -> PriceCounts:
        return PriceCounts.of(*(self.rows[name].exp().to_numpy() for name in ("paid", "regular")))

    @property
    def discounted(self) -> float:
        """The share of rows with more discount than their unit's least, which may be a tax or a rebate."""
        gap = (pl.col("paid") - pl.col("regular")).clip(upper_bound=0)
        return share(self.rows.select(gap < gap.max().over("unit") - LEAST_DISCOUNT).to_series())

    @property
    def flags_cut_prices(self) -> bool:
        """Whether a unit's flagged prices are lower than its others, by a discount and beyond chance."""
        both = pl.col("paid", "flagged").cast(pl.Float64)
        paid, flagged = self.rows.select(both - both.mean().over("unit")).to_numpy().T
        squares = flagged @ flagged
        return paid @ flagged < -max(LEAST_DISCOUNT * squares, _LEAST_EVIDENCE * paid.std() * squares**0.5)

    @property
    def _moves(self) -> pl.Series:
        """Each row's change in the regular price. A unit's first row has none."""
        is_later = pl.col("unit") == pl.col("unit").shift()
        return self.rows.select(pl.when(is_later).then(pl.col("regular").diff())).to_series()

    @property
    def changes(self) -> float:
        """The share of periods in which the regular price changes at all."""
        return share(self._moves.abs() > _SAME_PRICE)

    @property
    def reversals(self) -> float:
        """The share of its changes that go against the one before."""
        moves = self.rows.select("unit", move=self._moves).filter(pl.col("move").abs() > _SAME_PRICE)
        return share(moves.select(pl.col("move").sign().diff().over("unit") != 0).to_series())

    @property
    def steps(self) -> pl.DataFrame:
        return self.rows.filter(self._moves.abs() >= LEAST_STEP)

    def local_share(self) -> float | None:
        """The share of the stores' steps in the regular price that the item's other stores do not follow.

            1 − Σ (the others' mean move, in the step's direction) / Σ |the store's own move|

        A move runs from the longest promotion before the step to as long after it, since noise and
        promotions blur its date. None if no other store has prices at those times.
        """
        reach = max(min(self.longest, self.rows["period"].n_unique() // 4), 1)
        prices = self.rows.select("unit", "item", "period", "regular")
        before, after = (prices.with_columns(pl.col("period") + shift) for shift in (reach, 1 - reach))
        moves = before.join(after.drop("item"), on=["unit", "period"], suffix="_after")
        move, cell = pl.col("regular_after") - pl.col("regular"), ("item", "period")
        others = (move.sum().over(cell) - move) / (pl.len().over(cell) - 1)
        moves = (
            moves.with_columns(own=move.abs(), followed=others * move.sign(), stores=pl.len().over(cell))
            .filter(pl.col("own") >= LEAST_STEP, pl.col("stores") > 1)
            .join(self.steps, on=["unit", "period"], how="semi")
        )
        own, followed = moves.select(pl.sum("own", "followed")).row(0)
        return min(max(1 - followed / own, 0.0), 1.0) if own else None

    def survive(self, cell: pl.Series) -> tuple[bool, bool]:
        """Whether the regular price, and the discount, still vary beside an effect for each cell and period.

        `cell` has a key for each row of the sample.
        """
        rows = self.rows.with_columns(cell=cell.gather(self.rows["row"]))
        unit, period, cells = (
            rows.select(key.rank("dense").cast(pl.Int64) - 1).to_series().to_numpy()
            for key in (pl.col("unit"), pl.col("period"), pl.struct("cell", "period").hash())
        )
        if rows.height < FEWEST_ROWS_IN_A_CELL * (cells.max() + 1):
            return False, False
        prices = rows.select("regular", (pl.col("paid") - pl.col("regular")).clip(upper_bound=0)).to_numpy()
        nothing, ones = np.zeros((rows.height, 0)), np.ones(rows.height)
        pilot = Pilot(unit, period, 0 * unit, unit, None, ones, ones, prices, nothing, nothing, [])
        left, whole = (PilotRegression(pilot, each).variation for each in (cells, None))
        regular, discount = left > LEAST_VARIATION_LEFT * whole
        return bool(regular), bool(discount)
