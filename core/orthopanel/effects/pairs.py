"""Each rival's own effect on a product, beyond what the index of its ring gives it.

    U_i = Σ_j δ_ij · V̂_j + error

U_i is what the moment leaves of product i's sales, and V̂_j the residual of rival j's price in the same market
and period. `PairRegression` is one product's regression. Most δ are small beside their errors, so
`shrink_pairs` learns from all the pairs how large they are, in two steps:

1. A normal prior, fitted by maximum likelihood. In each ring it has a variance for every pair, another that
   grows with the rival's share, and a third for a product that answers the whole index more or less than
   others do. It yields each pair's debiased estimate z, given the other pairs' shrunk ones.
2. A mixture of normals is fitted to each ring's z, and gives each pair a prior variance of its own. So a few
   close rivals keep their size, while the rest go to zero.

The interval is the robust one of step 1, stretched to follow the estimate of step 2.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from orthopanel._base.arrays import Flags, Floats, Ints, ratio, sum_by
from orthopanel.design.pair_regression import ROUNDING, inverse_root
from orthopanel.effects.robust_intervals import robust_critical_value
from orthopanel.effects.shrinkage import true_moments

# The prior is fitted to about this many products × rivals², and the mixture to this many pairs of a ring.
_MOST_WORK, _MOST_PAIRS = 4e7, 20_000
# The prior's variances are sought within this factor of a typical pair's sampling variance.
_RANGE = 1e4
_MIXTURE_SCALES, _MIXTURE_ROUNDS, _REWEIGHINGS = 12, 100, 4
# Fewer pairs cannot show the shape of their distribution, and are shrunk as if it were normal.
_FEWEST_FOR_A_MIXTURE = 50


@dataclass(frozen=True)
class PairEvidence:
    """For products that compete. Arrays are products × rivals; `precision` has rivals twice.

    A product's `score` has the mean precision · δ and the variance `precision`. Its own price is among its
    rivals', with a `ring` of −1.
    """

    ring: Ints
    share: Floats
    precision: Floats
    score: Floats

    def unshrunk(self, absorbed: list[int]) -> tuple[Floats, Floats]:
        """Least-squares δ and their standard errors, or NaN where they are not identified.

        The time effects take the mean effect of the `absorbed` rings, so there a product's δ sum to zero.
        """
        out = np.full((2, *self.score.shape), np.nan)
        for product, (precision, score) in enumerate(zip(self.precision, self.score, strict=True)):
            sums = (self.ring[product] == np.array(absorbed)[:, None]) * (precision.diagonal() > 0) * 1.0
            root, unseen = inverse_root(precision + _RANGE * precision.max() * sums.T @ sums)
            is_seen = np.abs(unseen).max(axis=1, initial=0.0) < np.sqrt(ROUNDING)
            out[:, product, is_seen] = np.array([root @ (score @ root), np.linalg.norm(root, axis=1)])[
                :, is_seen
            ]
        return out[0], out[1]

    def own_slopes(self, deviation: Floats, mean: Floats, precision: float) -> Floats:
        """Each product's own δ, given its rivals' `deviation`, under a normal prior."""
        each = np.arange(len(self.score))
        row = self.precision[each, each]
        left = self.score[each, each] - np.sum(row * deviation * (self.ring >= 0), axis=1)
        return ratio(left + precision * mean, row[each, each] + precision, np.nan)

    def beside_own(self, mean: Floats, precision: float) -> "PairEvidence":
        """The evidence on the rivals alone, with each own δ integrated out under a normal prior."""
        each = np.arange(len(self.score))
        row = self.precision[each, each]
        score, slopes = self.score - row * mean[:, None], row / (row[each, each] + precision)[:, None]
        is_rival = self.ring >= 0
        left = (self.precision - slopes[..., None] * row[:, None]) * is_rival[..., None] * is_rival[:, None]
        return replace(self, precision=left, score=(score - slopes * score[each, each, None]) * is_rival)

    def less(self, mean: Floats) -> "PairEvidence":
        """The evidence on δ − `mean`."""
        return replace(self, score=self.score - (self.precision @ mean[..., None])[..., 0])

    def every(self, step: int) -> "PairEvidence":
        return PairEvidence(*(each[::step] for each in vars(self).values()))


@dataclass(frozen=True)
class _Prior:
    """`variances` is 3 × rings: for a pair, for a pair by its squared share, and for a product's slope."""

    variances: Floats
    # The root mean square of each ring's shares, by which those three are on one scale.
    typical_share: Floats

    def parts(self, evidence: PairEvidence) -> tuple[Floats, Floats]:
        """Rings × products × rivals: whether a pair is in the ring, and its scaled share there."""
        is_in = (evidence.ring == np.arange(len(self.typical_share))[:, None, None]) * 1.0
        return is_in, is_in * ratio(evidence.share, self.typical_share[:, None, None])

    def of_pairs(self, evidence: PairEvidence) -> Floats:
        is_in, share = self.parts(evidence)
        return np.tensordot(self.variances[0], is_in, 1) + np.tensordot(self.variances[1], share**2, 1)

    def update(self, evidence: PairEvidence, own: Floats) -> tuple[Floats, Floats, float]:
        """With prior covariance T and precision Λ: u = (I + ΛT)⁻¹ score, K = (I + ΛT)⁻¹Λ, the log likelihood.

        The posterior mean is T u, and its covariance T − T K T.
        """
        share, identity = self.parts(evidence)[1].transpose(1, 2, 0), np.eye(evidence.score.shape[1])
        prior = (share * self.variances[2]) @ share.transpose(0, 2, 1)
        prior += own[:, None, :] * identity
        system, score = identity + evidence.precision @ prior, evidence.score[..., None]
        solved = np.linalg.solve(system, np.concatenate([score, evidence.precision], axis=2))
        fit = np.sum(score * (prior @ solved[..., :1])) - np.linalg.slogdet(system)[1].sum()
        return solved[..., 0], solved[..., 1:], fit / 2

    def slopes(self, evidence: PairEvidence, u: Floats, k: Floats) -> tuple[Floats, Floats]:
        """Rings × products: s′u and s′K s, for the scaled shares s of each ring."""
        share = self.parts(evidence)[1]
        return (share * u).sum(axis=2), ((share[..., None, :] @ k)[..., 0, :] * share).sum(axis=2)


def _ring_means(markets: list[PairEvidence], rings: int, power: int) -> Floats:
    """The mean of share to this power, over each ring's pairs."""
    ring = np.concatenate([each.ring.ravel() for each in markets]) + 1
    share = np.concatenate([each.share.ravel() for each in markets])
    return ratio(sum_by(ring, share**power, rings + 1), sum_by(ring, ring > 0, rings + 1))[1:]


def _first_guess(markets: list[PairEvidence], rings: int) -> _Prior:
    """Every variance is that of a typical pair's estimate."""
    precision = np.concatenate([each.precision.diagonal(0, 1, 2).ravel() for each in markets])
    variances = np.full((3, rings), 1 / np.median(precision[precision > 0]))
    return _Prior(variances, np.sqrt(_ring_means(markets, rings, 2)))


def _fit_evenness(
    markets: list[PairEvidence], guess: _Prior, has_index: Flags
) -> tuple[list[Floats], Floats]:
    """The mean of δ, where rivals count more evenly than their shares say, or less.

        E δ_ij = a_ring · (1 − share_ij · mean share / mean share²)

    The index cannot see that pattern, and shrinking it away would misjudge all rivals' effects together. a is
    fitted by generalised least squares. Also returns the variance that it adds to each ring's γ.
    """
    rings, (mean, square) = len(has_index), (_ring_means(markets, len(has_index), k) for k in (1, 2))
    slope, products, score, patterns = ratio(mean, square), np.zeros((rings, rings)), np.zeros(rings), []
    for each in markets:
        u, k, _ = guess.update(each, guess.of_pairs(each))
        pattern = guess.parts(each)[0] * (1 - each.share * slope[:, None, None]) * has_index[:, None, None]
        products += np.tensordot((pattern[..., None, :] @ k)[..., 0, :], pattern, ((1, 2), (1, 2)))
        score += np.tensordot(pattern, u)
        patterns.append(pattern)
    # Where the data say little, a is taken to be about as large as the mean share.
    covariance = np.linalg.inv(products + np.diag(ratio(np.ones(rings), mean**2, 1.0)))
    of_centres = covariance.diagonal() * ratio(1 - mean * slope, mean) ** 2 * has_index
    return [np.tensordot(covariance @ score, each, 1) for each in patterns], of_centres


def _fit_prior(markets: list[PairEvidence], guess: _Prior) -> _Prior:
    # Imported here, since it would add 20 MB to every run.
    from scipy import optimize

    step = int(np.ceil(sum(each.precision.size for each in markets) / _MOST_WORK))
    sample = [each.every(step) for each in markets]
    pairs = sum(each.score.size for each in sample)

    def scaled(logs: Floats) -> _Prior:
        return replace(guess, variances=guess.variances * np.exp(logs.reshape(3, -1)))

    def loss(logs: Floats) -> tuple[float, Floats]:
        prior, total, slope = scaled(logs), 0.0, np.zeros(guess.variances.shape)
        for each in sample:
            (u, k, fit), (is_in, share) = prior.update(each, prior.of_pairs(each)), prior.parts(each)
            excess, (along, spread) = u**2 - k.diagonal(0, 1, 2), prior.slopes(each, u, k)
            slope += [np.tensordot(is_in, excess), np.tensordot(share**2, excess), (along**2 - spread).sum(1)]
            total += fit
        return -total / pairs, -(slope * prior.variances).ravel() / 2 / pairs

    start = np.full(guess.variances.size, -1.0)
    bounds = [(-np.log(_RANGE), np.log(_RANGE))] * len(start)
    return scaled(optimize.minimize(loss, start, jac=True, bounds=bounds, options={"maxiter": 30}).x)


@dataclass(frozen=True)
class ShrunkPairs:
    """For every pair of all markets in turn, the product's own included: δ, and its uncertainty.

    `below`, `above` and `variance` leave out the error in the product's slope on its ring's index, whose
    variance is `slope_variance` times the squared share.
    """

    # δ's mean under the prior, and its estimate.
    mean: Floats
    estimate: Floats
    below: Floats
    above: Floats
    variance: Floats
    slope_variance: Floats
    # For each ring: what the error in `mean` adds to the variance of its γ.
    centre_variance: Floats


def shrink_pairs(markets: list[PairEvidence], has_index: Flags, level: float) -> ShrunkPairs:
    """`has_index` has an entry for each ring. Some pair must have a precision above zero."""
    guess = _first_guess(markets, rings := len(has_index))
    means, of_centres = _fit_evenness(markets, guess, has_index)
    markets = [each.less(mean) for each, mean in zip(markets, means, strict=True)]
    prior, ring = _fit_prior(markets, guess), np.concatenate([each.ring.ravel() for each in markets])
    normal = np.concatenate([prior.of_pairs(each).ravel() for each in markets])
    edges = np.cumsum([each.ring.size for each in markets])[:-1]

    def solve(variances: Floats) -> Floats:
        pieces = zip(markets, np.split(variances, edges), strict=True)
        return np.hstack([_debias(each, prior, own.reshape(each.ring.shape)) for each, own in pieces])

    z, noise, linear, slope_variance = solve(normal)
    is_seen, members = np.isfinite(noise), [each for number in range(rings) if (each := ring == number).any()]
    # Within a ring, pairs are put on one scale by the spread that their shares give them.
    scale, half, variance, own = np.ones(len(ring)), np.zeros(len(ring)), np.zeros(len(ring)), normal.copy()
    for chosen in members:
        scale[chosen] = np.sqrt(normal[chosen] / normal[chosen].mean())
        # A ring of which the data say nothing is taken to vary as all the others do.
        guide = chosen & is_seen if (chosen & is_seen).any() else is_seen
        half[chosen], variance[chosen] = _robust_margins(z / scale, noise / scale**2, chosen, guide, level)
    estimate = linear
    for _ in range(_REWEIGHINGS):
        for chosen in (each for ring in members if (each := ring & is_seen).sum() >= _FEWEST_FOR_A_MIXTURE):
            kept = _kept_by_mixture((z / scale)[chosen], (noise / scale**2)[chosen])
            # Half of the way, since rivals whose prices are alike would otherwise take turns.
            own[chosen] = np.sqrt(own[chosen] * noise[chosen] * kept / np.maximum(1 - kept, ROUNDING))
        z, noise, estimate, _ = solve(own)
    half, beyond = half * scale, estimate - linear
    below, above = half + np.maximum(beyond, 0), half - np.minimum(beyond, 0)
    mean = np.concatenate([each.ravel() for each in means])
    return ShrunkPairs(mean, mean + estimate, below, above, variance * scale**2, slope_variance, of_centres)


def _debias(evidence: PairEvidence, prior: _Prior, own: Floats) -> Floats:
    """For each pair, if its own part of δ has the prior variance `own`: z for that part, and z's variance;
    the posterior mean of the whole δ; and the posterior variance of its product's slope.
    """
    (u, k, _), (is_in, share) = prior.update(evidence, own), prior.parts(evidence)
    of_slopes, (along, spread) = prior.variances[2][:, None], prior.slopes(evidence, u, k)
    mean = own * u + np.einsum("rp,rpj->pj", of_slopes * along, share)
    left = ratio(np.maximum(of_slopes - of_slopes**2 * spread, 0.0), prior.typical_share[:, None] ** 2)
    # Leaving a pair's own prior out of its posterior gives z.
    seen = np.where(evidence.precision.diagonal(0, 1, 2) > 0, k.diagonal(0, 1, 2), 0.0)
    noise = np.maximum(ratio(np.ones(1), seen, np.inf) - own, ROUNDING * own)
    return np.reshape([ratio(u, seen), noise, mean, np.einsum("rp,rpj->pj", left, is_in)], (4, -1))


def _robust_margins(
    z: Floats, noise: Floats, chosen: Flags, guide: Flags, level: float
) -> tuple[Floats, Floats]:
    """For the `chosen` pairs' linear shrinkage: the robust half-width, and the mean squared error.

    The `guide` pairs show how the true values are spread.
    """
    variance = noise[guide]
    second, kurtosis = true_moments(z[guide], variance, 1 / (variance + np.median(variance)) ** 2)
    noise = np.minimum(noise[chosen], _RANGE**2 * second)
    kept = second / (second + noise)
    half = robust_critical_value(noise / second, kurtosis, level) * kept * np.sqrt(noise)
    # The spread is an estimate too, so the squared error allows for one standard error more of it.
    cautious = second + np.sqrt(2 / np.sum((variance + second) ** -2.0))
    return half, (1 - kept) ** 2 * cautious + kept**2 * noise


def _kept_by_mixture(z: Floats, noise: Floats) -> Floats:
    """The posterior mean over z, under a mixture of centred normals that is fitted to them by EM."""
    least = np.median(noise) / 100
    spreads = np.geomspace(least, max(np.max(z**2 - 9 * noise), 100 * least), _MIXTURE_SCALES)[:, None]
    # Components × pairs: the likelihood, up to a factor for each pair.
    chances = special.softmax(-(np.log(spreads + noise) + z**2 / (spreads + noise)) / 2, axis=0)
    sample, weights = chances[:, :: len(z) // _MOST_PAIRS + 1].copy(), np.ones(_MIXTURE_SCALES)
    for _ in range(_MIXTURE_ROUNDS):
        # One more pair, shared among the components, keeps each of them possible.
        weights = weights * (sample @ (1 / (weights @ sample))) + 1 / _MIXTURE_SCALES
    return weights @ (chances * spreads / (spreads + noise)) / (weights @ chances)


@dataclass(frozen=True)
class CrossModel:
    """What pricing and the report need. Arrays have an entry for each pair, unless they say otherwise."""

    price: str
    products: list[str]
    # Each product's mean revenue, and for rings × products the number of its nest.
    revenue: Floats
    nests: Ints
    product: Ints
    rival: Ints
    ring: Ints
    share: Floats
    # Shrunk; and with horizons, lasting.
    effect: Floats
    # An effect's error has three independent parts: the pair's own; share times that of its product's slope
    # on the ring's index; and share times that of the ring's centre.
    variance: Floats
    slope_variance: Floats
    centre_variance: Floats
    # For each product: what the pairs add to the own elasticity that the moment alone gives it, and the
    # error of the result.
    own_shift: Floats
    own_error: Floats
