"""How often filled zeros are called stock-outs, in panels with and without any.

python benchmarks/stock_outs.py [PANELS]
"""

import sys

import numpy as np

from orthopanel.data.prepare.stock_outs import gap_chances, highest_implausible

UNITS, WEEKS = 30, 80


def shares_found(
    rng: np.random.Generator, rate: float, spread: float, season: float, runs_out: float
) -> tuple[float, float]:
    """Of the stock-outs, and of the other weeks without a sale."""
    ratio = rng.choice([1, 1, 0.9, 0.8, 1.1], (UNITS, WEEKS))
    is_out = (np.roll(ratio, 1, axis=1) == 0.8) & (rng.random(ratio.shape) < runs_out)
    shocks = rng.gamma(1 / spread, spread, ratio.shape) if spread else 1
    sales = rng.poisson(rate * shocks * np.exp(season * np.sin(np.arange(WEEKS) / 8)) / ratio**2) * ~is_out
    unit, week = np.nonzero(sales)
    is_first = np.diff(unit, prepend=-1) > 0
    gaps = np.where(np.roll(is_first, -1), 0, np.diff(week, append=0) - 1)
    chances = gap_chances(is_first, sales[unit, week].astype(float), gaps)
    found = np.zeros_like(is_out)
    for at in np.flatnonzero(chances <= highest_implausible(chances[chances < 1], int((~is_first).sum()))):
        found[unit[at], week[at] + 1 : week[at] + 1 + gaps[at]] = True
    true_zeros = (sales == 0) & ~is_out
    return found[is_out].sum() / max(is_out.sum(), 1), found[true_zeros].sum() / max(true_zeros.sum(), 1)


if __name__ == "__main__":
    panels, rng = int(sys.argv[1]) if sys.argv[1:] else 100, np.random.default_rng(0)
    print("sales a week, spread, season | sound panels named | with stock-outs: named, weeks found")
    for rate in (0.3, 1, 2, 4, 6, 12, 50):
        for spread, season in ((0, 0), (0.2, 0), (1, 0), (0, 1.5)):
            sound, faulty = (
                np.array([shares_found(rng, rate, spread, season, runs_out) for _ in range(panels)])
                for runs_out in (0, 0.6)
            )
            named, found = (faulty[:, 0] > 0).mean(), faulty[:, 0].mean()
            false = (sound[:, 1] > 0).mean()
            print(f"{rate:4} {spread:4} {season:4} | {false:4.0%} | {named:4.0%} {found:4.0%}")
