"""Measures dependence within units and between them, on a sample of whole units laid out as matrices.

Z is a treatment's residual, or its instrument's, and U the outcome's. A score Z · U inherits the product of
their correlations, so only the dependence that both have matters to a standard error.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from orthopanel._base.arrays import Floats, Ints, ratio
from orthopanel.design.reader import Arrays

# The sample has about this many units × periods. Its products then take milliseconds.
_SAMPLED_CELLS = 200_000
_FEWEST_SAMPLED_UNITS = 50
# A large sample is made of this many runs of consecutive units, so that neighbours stay together.
_RUNS = 200
# Dependence between units is measured in this many periods: those in which Z is largest.
_HEAVIEST_PERIODS = 16
# A table of all pairs of this many units takes 18 MB.
_MOST_PAIRED = 1_500


@dataclass(frozen=True)
class UnitSample:
    """A sample of units in the order of their ids, with their values in every period.

    `treatments` and `instruments` are treatments × units × periods, and `errors` (U) is units × periods.
    """

    # For each treatment: its value, NaN where a unit has no row; and w · Z, zero there.
    treatments: Floats
    instruments: Floats
    errors: Floats

    @classmethod
    def of(
        cls,
        arrays: Arrays,
        places: Ints,
        units: int,
        treatments: list[Floats],
        instruments: list[Floats],
        errors: Floats,
    ) -> "UnitSample":
        """Draw one partition's part of the sample, from a panel that has this many `units`.

        `treatments`, `instruments` and `errors` have a value for each row of `arrays`. `places` maps each
        period to its position among those in use.
        """
        periods = int(places.max()) + 1
        wanted = max(_SAMPLED_CELLS // periods, _FEWEST_SAMPLED_UNITS)
        ids = np.arange(int(arrays.unit[0]), int(arrays.unit[-1]) + 1)
        # Multiples of the golden ratio spread evenly, whatever pattern the units' numbers follow.
        is_chosen = ids // max(wanted // _RUNS, 1) * 0.6180339887498949 % 1 < wanted / units
        lengths = np.diff(np.searchsorted(arrays.unit, ids.astype(arrays.unit.dtype)), append=arrays.count)
        rows, lengths = np.flatnonzero(is_chosen.repeat(lengths)), lengths[is_chosen & (lengths > 0)]
        unit, period = np.arange(len(lengths)).repeat(lengths), places[arrays.period[rows]]

        def laid_out(columns: list[Floats], missing: float, scale: Floats | float = 1.0) -> Floats:
            out = np.full((len(columns), len(lengths), periods), missing)
            out[:, unit, period] = [scale * column[rows] for column in columns]
            return out

        weight = 1.0 if arrays.weight is None else arrays.weight[rows]
        return cls(
            laid_out(treatments, np.nan), laid_out(instruments, 0.0, weight), laid_out([errors], 0.0)[0]
        )

    def __add__(self, other: "UnitSample") -> "UnitSample":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return UnitSample(*(np.concatenate(pair, axis=-2) for pair in pairs))


def persistence(instrument: Floats, errors: Floats) -> float:
    """The factor by which a unit's own dependence over time multiplies the variance of a sum of scores.

        Σ_{i ≠ j} (Σ_t Z_it U_jt)² / Σ_{i ≠ j} Σ_t Z_it² U_jt²

    It pairs each unit's Z with every other unit's U. So it is far less noisy than a clustered variance, and
    a unit whose effect differs from its group's does not pass for one whose residuals persist.

    Both arguments are units × periods, with zero where a unit has no row.
    """
    z, u = _scaled(instrument), _scaled(errors)
    whole = ((z @ u.T) ** 2).sum() if len(z) < z.shape[1] else ((z.T @ z) * (u.T @ u)).sum()
    diagonal, own = (z**2).sum(axis=0) @ (u**2).sum(axis=0), z * u
    whole, diagonal = whole - (own.sum(axis=1) ** 2).sum(), diagonal - (own**2).sum()
    return float(whole / diagonal) if diagonal > 0 else 1.0


def comovement(instrument: Floats, errors: Floats) -> tuple[float, float]:
    """The factor by which dependence between units multiplies that variance, and its degrees of freedom.

        Σ_{t < s} (Σ_i Z_is ΔU_it)² / Σ_{t < s} Σ_i Z_is² ΔU_it²

    Units whose treatments move together in period s are checked for outcomes that moved together before it.
    So one period of Z is enough, and an effect that grows after it is not taken for a shared shock.

    Both arguments are units × periods, with zero where a unit has no row.
    """
    z, u = _scaled(instrument), _scaled(errors)
    heaviest = np.argsort(-(z**2).sum(axis=0).round(9), kind="stable")[:_HEAVIEST_PERIODS]
    z, changes = z[:, heaviest], np.diff(u) * (u[:, 1:] != 0) * (u[:, :-1] != 0)
    before = np.arange(1, u.shape[1]) < heaviest[:, None]
    together, apart = (z.T @ changes)[before] ** 2, (z.T**2 @ changes**2)[before]
    if not apart.any():
        return 1.0, 1.0
    # Consecutive differences of noise have a correlation of −½, which costs a third of the freedom.
    return float(together.sum() / apart.sum()), float(apart.sum() ** 2 / (apart**2).sum() / 1.5)


def treatment_paths(treatment: Floats) -> Ints:
    """Give each unit a code that it shares with the units whose treatment is the same in every period.

    `treatment` is units × periods, with NaN where a unit has no row. Such a gap is filled with the unit's
    previous value, or before its first row with its first value.
    """
    present, periods = ~np.isnan(treatment), np.arange(treatment.shape[1])
    source = np.maximum.accumulate(np.where(present, periods, present.argmax(axis=1)[:, None]), axis=1)
    mixture = np.random.default_rng(0).uniform(1, 2, len(periods))
    return np.unique(
        (np.take_along_axis(treatment, source, axis=1) * mixture).sum(axis=1), return_inverse=True
    )[1]


def sums_by_path(path: Ints, values: Floats) -> Floats:
    """Sum `values` (units × periods) over the units of each path, and divide by √(their number)."""
    sums = np.zeros((int(path.max()) + 1, values.shape[1]))
    np.add.at(sums, path, values)
    return sums / np.sqrt(np.bincount(path))[:, None]


def directions(values: Floats) -> Floats:
    """Standardise units × periods: subtract each period's mean, then scale each unit's series to length one.

    A zero marks a missing row, and stays zero.
    """
    present = values != 0
    centred = _scaled(values - ratio(values.sum(axis=0), present.sum(axis=0)) * present)
    return ratio(centred, np.linalg.norm(centred, axis=1, keepdims=True))


def variance_between_paths(path: Ints, errors: Floats) -> tuple[float, float]:
    """Test whether units on one treatment path share shocks, by an analysis of variance.

    `path` is each unit's path, and `errors` is units × periods, as `directions` gives it. Returns the F
    statistic and its p-value.

    F estimates Moulton's factor, 1 + (units on a path − 1) · their correlation. Dependence over time lowers
    both degrees of freedom, by Greenhouse and Geisser's tr(W)² / tr(W²) for the covariance W within paths.
    """
    sizes, sums = np.bincount(path), sums_by_path(path, errors)
    within = errors - (sums / np.sqrt(sizes)[:, None])[path]
    products = within @ within.T if len(within) < within.shape[1] else within.T @ within
    left, freedom = products.trace(), np.array([len(sizes) - 1, len(path) - len(sizes)])
    if freedom.min() < 1 or left <= 0:
        return 1.0, 1.0
    factor = float((sums**2).sum() / freedom[0] / (left / freedom[1]))
    return factor, float(special.fdtrc(*(freedom * left**2 / (products**2).sum()), factor))


def likeness_within_paths(path: Ints, errors: Floats) -> float:
    """The p-value of a test that units on one path have more look-alikes there than on the other paths.

    Two paths' means give `variance_between_paths` few degrees of freedom. But if a path is made of states,
    its units' series also bunch around each state's own. So this is the same analysis of variance with
    c_ij³ as the product of two units, for the correlation c_ij of their whitened series. The cube stresses
    close pairs. It is odd, so paths that differ only in variance, persistence or gaps pass the test.
    """
    chosen = np.linspace(0, len(path) - 1, min(len(path), _MOST_PAIRED)).round().astype(np.int64)
    path = np.unique(path[chosen], return_inverse=True)[1]
    axes, lengths, _ = np.linalg.svd(errors[chosen], full_matrices=False)
    sizes, count = np.bincount(path), len(path)
    if not 1 < len(sizes) < count or lengths[0] == 0:
        return 1.0
    # The ridge grows with periods / units, since whitening a long panel in full would erase the bunches.
    white = axes * lengths / np.sqrt(lengths**2 + (lengths**2).sum() / count)
    white = ratio(white, np.linalg.norm(white, axis=1, keepdims=True))
    products = white @ white.T
    products *= products * products
    products -= products.mean(axis=0)
    products -= products.mean(axis=1, keepdims=True)
    between = (products.sum(axis=1, where=path == path[:, None]) / sizes[path]).sum()
    own, freedom = products.diagonal(), np.array([len(sizes) - 1, count - len(sizes)])
    within, across = own.sum() - between, np.vdot(products, products) - own @ own
    if within <= 0 or across <= 0:
        return 1.0
    dimensions = own.mean() ** 2 * count * (count - 1) / across
    return float(special.fdtrc(*(freedom * dimensions), between / freedom[0] / (within / freedom[1])))


def autocorrelation(series: Floats) -> float:
    """The pooled correlation of each period with the next, in a table whose columns are periods."""
    return float(np.sum(series[:, 1:] * series[:, :-1]) / max(np.sum(series**2), 1e-300))


def _scaled(values: Floats) -> Floats:
    """Scale the values to at most one, so that their fourth powers stay in the range of floats."""
    return values / max(np.abs(values).max(initial=0.0), 1e-300)
