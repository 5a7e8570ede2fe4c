"""Tetrachoric, polychoric and polyserial correlations, as a layer over a moment estimator.

The estimator underneath is given scores in place of categories. Its correlation r of the scores,
and all that is known of r's error, are mapped to the liabilities' correlation rho by Mehler's
series. Entries between two continuous traits pass through unchanged.
"""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mfam._cache import Cache
from mfam._errors import worded
from mfam._linalg import divide, group_sums
from mfam._notes import Note, doubt
from mfam._typing import Bools, Floats, Ints, Pair
from mfam.inference.entries import Entries
from mfam.inference.pivots import Estimates, PiecewisePivot, Pivot
from mfam.inference.sandwich import with_leverage
from mfam.liability import pairs as pair_sums
from mfam.liability.pairs import Pairs
from mfam.liability.pivot import QuasiLikelihood, VarianceFunction
from mfam.liability.scores import Scores
from mfam.liability.series import Curve, PairMeans, PairVariance
from mfam.liability.simulation import N_STUDIES, SimulatedStudies, fitted_model
from mfam.moments.nuclear import NuclearEstimator
from mfam.pedigree.kinds import RelationshipCoefficients
from mfam.relatives.estimator import RelativesEstimator
from mfam.relatives.kinship import Kinship
from mfam.results.source import (
    Counts,
    EntryNotes,
    HasSlopes,
    IntervalMethod,
    IntervalOptions,
    Limits,
    SamplingErrors,
    Slopes,
    Source,
)

#: No variance of a correlation is given as larger than this.
_MOST_VARIANCE = 4.0
#: With fewer pairs than this in a cell of an entry's two by two table, its estimate is rough.
FEW_PAIRS = 10
_EMPTY_CELL = doubt(
    "extreme_estimate",
    "no pair is concordant, or none is discordant, so the data bound the correlation on one side "
    "only",
    "Quote the interval, and not the estimate",
)
_SMALL_CELL = doubt(
    "few_concordant_pairs",
    f"under {FEW_PAIRS} pairs are concordant, or discordant, so the estimate is rough",
    "Quote the interval, and not the standard error",
)


def liability_details(categories: Mapping[str, Sequence[str]]) -> dict[str, str]:
    """What a fit on the liability scale says of itself, in its heading and its attributes."""
    return {"scale": "liability", "ordinal": ", ".join(categories)} if categories else {}


@dataclass(frozen=True, eq=False)
class _Block:
    """What is known of every entry of a block, in the order of `keys`.

    Attributes:
        keys: i times the number of the second role's traits, plus j.
        r: The estimated correlations of the scores.
        rho: Those of the liabilities.
        fewest: The fewest pairs in a cell of the two by two table; infinite if there is none.
        ordinal: Whether either trait is ordinal.
    """

    keys: Ints
    r: Floats
    rho: Floats
    fewest: Floats
    ordinal: Bools
    curve: Curve
    per_pair: PairVariance

    def __getitem__(self, places: Ints) -> "_Block":
        return _Block(*(part[places] for part in vars(self).values()))

    def pivot(self, variance: VarianceFunction, df: Floats | None) -> QuasiLikelihood:
        """The entries' pivot. It reads r as it is, even where the estimate has stopped at +/-1."""
        r = np.clip(self.r, *self.per_pair.span)
        return QuasiLikelihood(r, self.curve, variance, df, np.trunc(self.rho))


class LiabilityEstimator(Source):
    """Correlations on the liability scale, from an estimator that was fitted to scores.

    Attributes:
        inner: That estimator.
        scores: The scores of each role.
        pooled: Whether its correlations are scaled by everyone's variances.
    """

    warned_of = (_EMPTY_CELL, _SMALL_CELL)
    inner: NuclearEstimator | RelativesEstimator
    pooled = False

    def __init__(
        self, inner: NuclearEstimator | RelativesEstimator, scores: Mapping[str, Scores]
    ) -> None:
        self.inner, self.scores, self.settings = inner, scores, inner.settings
        self._blocks: Cache[_Block] = Cache()
        self._errors: Cache[SamplingErrors] = Cache()
        self._functions: Cache[tuple[VarianceFunction, Floats]] = Cache()

    @abstractmethod
    def _relatives(self, entries: Entries, sampled: bool) -> Pairs:
        """The pairs of a block between two different people."""

    def pairs(self, entries: Entries, sampled: bool) -> Pairs:
        """All the pairs of the entries' block, or a sample that stands for them."""
        if entries.same_person:
            return pair_sums.with_themselves(len(self.scores[entries.pair[0]].people), sampled)
        return self._relatives(entries, sampled)

    def pair_means(self, entries: Entries) -> PairMeans:
        """The means over a sample of the pairs, unless that misses an entry."""
        first, second = (self.scores[role] for role in entries.pair)
        every = self.pairs(entries, False).weighted()
        if every.as_second is not None:
            as_first = every.times(np.ones((len(every.second), 1)))[:, 0]
            first = first.recentred(every.first, as_first)
            second = (
                first if entries.intraclass else second.recentred(every.second, every.as_second)
            )
        sample = PairMeans(first, second, self.pairs(entries, True).weighted(), entries)
        return (
            PairMeans(first, second, every, entries) if np.isnan(sample.n_pairs).any() else sample
        )

    def _block(self, entries: Entries) -> _Block:
        """The entries' part of their block, which is worked out whole and kept."""
        width = len(self.settings.traits[entries.pair[1]])
        key = entries.pair, entries.same_person
        whole = self._blocks.get(key, lambda: self._whole_block(*key, width))
        i, j = entries.i, entries.j
        if entries.intraclass:
            i, j = np.minimum(i, j), np.maximum(i, j)
        return whole[np.searchsorted(whole.keys, i * width + j)]

    def _whole_block(self, pair: Pair, same_person: bool, width: int) -> _Block:
        every = Entries.distinct(pair, self.settings.traits, self.settings.cross_traits)
        entries = replace(every, same_person=same_person)
        first, second = (self.scores[role] for role in entries.pair)
        ordinal = first.is_ordinal[entries.i] | second.is_ordinal[entries.j]
        ordinal &= ~(entries.same_person & (entries.i == entries.j))
        means = self.pair_means(entries)
        curve = means.curve()
        r, pairs = self.inner.estimate(entries), self.pairs(entries, False)
        left, right = first.halves(pairs.first), second.halves(pairs.second)
        cells = np.array([[pairs.sums(a, b, entries) for b in right] for a in left])
        if entries.intraclass and not entries.same_person:
            cells[[0, 1], [0, 1]] /= 1 + (entries.i == entries.j)  # Those stand in both orders.
        has_table = ordinal & cells.any(axis=(0, 1))
        fewest = np.where(has_table, cells.min(axis=(0, 1)), np.inf)
        rho = np.where(ordinal, curve.inverse(r), r)
        binary = first.is_binary[entries.i] & second.is_binary[entries.j]
        # With an empty cell the likelihood is greatest at an end, wherever r happens to fall.
        at_end = binary & (fewest == 0) & ~np.isnan(r)
        rho = np.where(at_end, np.where(cells[0, 0] * cells[1, 1] > 0, 1.0, -1.0), rho)
        return _Block(
            entries.i * width + entries.j,
            r,
            rho,
            fewest,
            ordinal,
            curve,
            means.pair_variance(curve, self.pooled),
        )

    def _score_errors(self, entries: Entries) -> tuple[Floats, Floats]:
        """Some values of the scores' correlations, and the estimates' variances at those."""
        return self.inner.estimate(entries), self.inner.errors(entries).variance

    def _score_covariance(self, first: Entries, second: Entries, paired: bool) -> Floats:
        """The covariance of the scores' correlations, whose diagonal is in `_score_errors`."""
        return self.inner.covariance(first, second, paired)

    def _variance_function(self, entries: Entries) -> tuple[VarianceFunction, Floats]:
        """The variances of the scores' correlations at any true values; and `_score_errors`'."""
        return self._functions.get(entries.key, lambda: self._find_variance_function(entries))

    def _find_variance_function(self, entries: Entries) -> tuple[VarianceFunction, Floats]:
        r, variance = self._score_errors(entries)
        n_pairs, per_pair = self.inner.counts(entries).n_pairs, self._block(entries).per_pair
        function = VarianceFunction.through(r, variance, n_pairs, per_pair)
        return replace(function, growth=self._growth(entries, function, variance)), variance

    def _growth(self, entries: Entries, function: VarianceFunction, variance: Floats) -> Floats:
        """How the design effect's root grows with r, as normal theory has it."""
        low = np.minimum(np.nan_to_num(function.base), 0.8)
        at_low, at_high = (
            self.inner.null_variance(entries, variance, r)
            / (1 + r**2 if self.pooled else (1 - r**2) ** 2)
            for r in (low, low + 0.05)
        )
        return np.asarray(np.nan_to_num(np.sqrt(divide(at_high, at_low)) - 1).clip(0) / 0.05)

    def _variance_at(self, entries: Entries, r: Floats, rho: Floats) -> Floats:
        """The delta method's variances of the liabilities' correlations."""
        variance = self._variance_function(entries)[0](r)
        slope = self._block(entries).curve.slope(rho)
        return np.asarray(variance / np.maximum(slope**2, variance / _MOST_VARIANCE))

    def why_not_estimable(self, pair: Pair) -> Note | None:
        return self.inner.why_not_estimable(pair)

    def estimate(self, entries: Entries) -> Floats:
        return self._block(entries).rho

    def linearised(self, entries: Entries, rho0: Floats) -> Floats:
        """One step of Newton's method from rho0, which is unbiased if rho0 is near the truth."""
        block = self._block(entries)
        rho0 = np.clip(rho0, -0.3, 0.98)
        step = divide(block.r - block.curve.at(rho0), block.curve.slope(rho0))
        return np.where(block.ordinal, rho0 + step, block.rho)

    def components(self, entries: Entries) -> tuple[Floats, Floats, Floats]:
        first, second = (
            np.where(self.scores[role].is_ordinal[trait], 1.0, variance)
            for (role, trait), variance in zip(
                entries.slots, self.inner.components(entries)[1:], strict=True
            )
        )
        return self.estimate(entries) * np.sqrt(first * second), first, second

    def counts(self, entries: Entries) -> Counts:
        return self.inner.counts(entries)

    def errors(self, entries: Entries) -> SamplingErrors:
        return self._errors.get(entries.key, lambda: self._find_errors(entries))

    def _find_errors(self, entries: Entries) -> SamplingErrors:
        block, inner = self._block(entries), self.inner.errors(entries)
        variance = self._variance_at(entries, block.r, block.rho)
        variance = np.where(
            np.abs(block.rho) < 1, variance, np.maximum(variance, self._reach(entries) ** 2)
        )
        variance = np.where(block.ordinal, variance, self._variance_function(entries)[1])
        notes = {**inner.notes, **self.early_notes(entries)}
        return SamplingErrors(variance, inner.bias * ~block.ordinal, notes)

    def early_notes(self, entries: Entries) -> EntryNotes:
        block = self._block(entries)
        is_empty = (block.fewest == 0) & (np.abs(block.rho) == 1)
        is_small = (block.fewest < FEW_PAIRS) & ~is_empty & ~np.isnan(block.r)
        return {_EMPTY_CELL: is_empty, _SMALL_CELL: is_small}

    def _reach(self, entries: Entries) -> Floats:
        """For an estimate of +/-1, the distance to the limit at one standard error; or else 0."""
        block = self._block(entries)
        if not (at_end := block.ordinal & (np.abs(block.rho) == 1)).any():
            return np.zeros(len(entries))
        pivot = block.pivot(self._variance_function(entries)[0], None)
        return np.where(at_end, np.abs(pivot.limit(block.rho) - block.rho), 0)

    def null_variance(self, entries: Entries, variance: Floats, rho0: Floats) -> Floats:
        block = self._block(entries)
        at_null = self._variance_at(entries, block.curve.at(rho0), rho0)
        if block.ordinal.all():
            return at_null
        score_variance = self._variance_function(entries)[1]
        return np.where(
            block.ordinal, at_null, self.inner.null_variance(entries, score_variance, rho0)
        )

    def _rescaling(self, entries: Entries) -> Floats:
        """The standard errors of the liabilities' correlations, over those of the scores'."""
        if entries.log_variance:  # That of a liability is fixed.
            return 1.0 - self.scores[entries.pair[0]].is_ordinal[entries.i]
        return np.sqrt(divide(self.errors(entries).variance, self._variance_function(entries)[1]))

    def covariance(self, first: Entries, second: Entries, paired: bool = False) -> Floats:
        left, right = self._rescaling(first), self._rescaling(second)
        return self._score_covariance(first, second, paired) * (
            left * right if paired else np.outer(left, right)
        )

    def pivot(self, entries: Entries, known: Estimates) -> Pivot:
        block, pieces = self._block(entries), list[tuple[Bools | Ints, Pivot]]()
        if len(chosen := np.flatnonzero(block.ordinal)):
            function, df = self._variance_function(entries)[0][chosen], known.take(chosen).df
            pieces.append((chosen, block[chosen].pivot(function, df)))
        if len(rest := np.flatnonzero(~block.ordinal)):
            pieces.append((rest, self.inner.pivot(entries[rest], known.take(rest))))
        return PiecewisePivot(pieces)

    def from_scores(self, entries: Entries, r: Floats) -> Floats:
        """The liabilities' correlations for any rows of the scores' correlations."""
        block = self._block(entries)
        return np.where(block.ordinal, [block.curve.inverse(row) for row in r], r)

    def effective_n_clusters(self, entries: Entries) -> Floats:
        """How many independent clusters of equal weight would be as informative on each entry."""
        return self.inner.effective_n_clusters(entries)

    def leave_one_out(self, entries: Entries) -> tuple[Sequence[str], Floats]:
        """The families' IDs; and on (family, entry), to first order, the change that each makes."""
        ids, change = self.inner.leave_one_out(entries)
        block = self._block(entries)
        return ids, change * np.where(block.ordinal, divide(1.0, block.curve.slope(block.rho)), 1)

    def slopes(self, role: str) -> Slopes:
        """A role's regression coefficients. Those of an ordinal trait are its probit's."""
        assert isinstance(self.inner, HasSlopes)
        slopes, scores = self.inner.slopes(role), self.scores[role]
        values = {name: array.copy() for name, array in slopes.values.items()}
        for column, probit in scores.probits.items():
            seen, design = scores.seen[:, column], scores.design
            weights, residuals = np.zeros(design.columns.shape), np.zeros(len(seen))
            weights[seen], residuals[seen] = probit.weights(
                scores.category[seen, column], design.columns[seen]
            )
            per_unit = np.where(probit.separated, np.nan, 1 / design.scale)
            se, df = self._errors_of_sums(role, column, weights, residuals)
            own = {"estimate": probit.slopes * per_unit, "se": se * per_unit, "df": df}
            for name, array in values.items():
                # One probit serves between families and within them.
                fitted = dict(zip(design.names, own.get(name, own["estimate"]), strict=True))
                found = np.array([fitted.get(n, np.nan) for n in slopes.covariates])
                array[..., column] = found if name in own else found + 0 * array[..., column]
        return slopes._replace(values=values)

    @abstractmethod
    def _errors_of_sums(self, role: str, column: int, weights: Floats, scores: Floats) -> Floats:
        """The standard errors of sums of one trait's scores, and their df."""


class NuclearLiability(LiabilityEstimator):
    """Liabilities in nuclear families, whose errors come from the sandwich."""

    inner: NuclearEstimator

    def _relatives(self, entries: Entries, sampled: bool) -> Pairs:
        return pair_sums.in_families(self.inner.study, entries, sampled)

    def _errors_of_sums(self, role: str, column: int, weights: Floats, scores: Floats) -> Floats:
        family, n_families = self.scores[role].people.family, len(self.inner.study)
        influence, clusters = (
            group_sums(weights * scores[:, None], family, n_families),
            self.inner.clusters,
        )
        spread = clusters.spread(weights, family)
        normal = spread.sum(axis=0) * np.mean(scores[scores != 0] ** 2)
        variance, df = with_leverage(
            clusters.variances(influence)[:, None], normal[:, None], spread
        )
        return np.array([np.sqrt(variance[:, 0]), df[:, 0]])

    def remedy_for_few_clusters(self) -> str:
        """What to use when the clusters are too few for sandwich standard errors."""
        route = worded("mfam.estimate_relatives", "mfam relatives")
        return f"Read the data as a pedigree, for {route}"

    def interval_methods(self) -> Mapping[str, IntervalMethod]:
        """The bootstrap, which holds the thresholds where they are."""
        return {"bootstrap": self._bootstrap}

    def _bootstrap(
        self, blocks: Sequence[Entries], level: float, options: IntervalOptions
    ) -> list[Limits]:
        limits = self.inner.interval_methods()["bootstrap"](blocks, level, options)
        return [
            Limits(self.from_scores(entries, values), notes)
            for entries, (values, notes) in zip(blocks, limits, strict=True)
        ]


class PedigreeLiability(LiabilityEstimator):
    """Liabilities in a pedigree, whose errors come from the sandwich, or else from simulation."""

    inner: RelativesEstimator

    def __init__(self, inner: RelativesEstimator, scores: Scores, seed: int) -> None:
        super().__init__(inner, dict.fromkeys(inner.settings.traits, scores))
        self._people, self._seed, self.pooled = scores, seed, inner.unbiased
        self.kinship: Kinship = inner.kinship
        self.unbiased, self.relatives_estimator = inner.unbiased, None

    def _relatives(self, entries: Entries, sampled: bool) -> Pairs:
        return pair_sums.in_pedigree(self.inner, entries, sampled)

    def _errors_of_sums(self, role: str, column: int, weights: Floats, scores: Floats) -> Floats:
        sd = scores[scores != 0].std()
        errors, df = self.inner.errors_of_sums(weights, scores[:, None] / sd, np.array([column]))
        return np.array([sd * errors[:, 0], df[:, 0]])

    def remedy_for_few_clusters(self) -> str:
        """What to use when the pedigrees are too few for sandwich standard errors."""
        return self.inner.remedy_for_few_clusters()

    def coefficients(
        self, stated: Mapping[Pair, RelationshipCoefficients], i: Ints, j: Ints
    ) -> Floats:
        """How much of A, C and D some blocks hold, as for the scores."""
        return self.inner.coefficients(stated, i, j)

    def counts(self, entries: Entries) -> Counts:
        counts = self.inner.counts(entries)
        return (
            counts
            if self.settings.sandwich
            else counts._replace(df=np.minimum(counts.df, N_STUDIES))
        )

    def _growth(self, entries: Entries, function: VarianceFunction, variance: Floats) -> Floats:
        # One relationship's error grows with the others' correlations too, and they rise together.
        # Were all of them zero, the pairs would be as good as independent.
        design_effect = np.fmax(function.factor * self.inner.counts(entries).n_pairs, 1)
        from_zero = (
            (1 - design_effect**-0.5) / np.fmax(function.base, 0.03) * (entries.i == entries.j)
        )
        return np.asarray(np.maximum(super()._growth(entries, function, variance), from_zero))

    @cached_property
    def _studies(self) -> SimulatedStudies:
        settings, p = self.settings, len(self._people.traits)
        i, j = np.indices((p, p)).reshape(2, -1) if settings.cross_traits else [np.arange(p)] * 2
        shape = (p, p) if settings.cross_traits else (p, 1, 1)
        blocks = {
            kind: (self.estimate(Entries(pair, i, j)).reshape(shape), self.kinship.pairs[kind])
            for pair, kind in settings.relationships.items()
            if self.why_not_estimable(pair) is None
        }
        role = next(iter(settings.traits))
        phenotypic = self.estimate(Entries((role, role), i, j, same_person=True)).reshape(shape)
        return SimulatedStudies(
            self.inner, self._people, fitted_model(blocks, phenotypic), self._seed
        )

    def _score_errors(self, entries: Entries) -> tuple[Floats, Floats]:
        if self.settings.sandwich:
            return super()._score_errors(entries)
        mean, deviations = self._studies.correlations(entries)
        return mean, (deviations**2).sum(axis=0)

    def _score_covariance(self, first: Entries, second: Entries, paired: bool) -> Floats:
        if self.settings.sandwich:
            return super()._score_covariance(first, second, paired)
        left, right = (self._studies.correlations(entries)[1] for entries in (first, second))
        return np.asarray((left * right).sum(axis=0) if paired else left.T @ right)
