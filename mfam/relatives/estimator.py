"""A pedigree's correlations by relationship, as the source of a `Fit`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Protocol, runtime_checkable

import numpy as np

from mfam._cache import Cache
from mfam._errors import DataWarning, InputError, counted, option
from mfam._linalg import chunks, divide
from mfam._notes import Note, doubt
from mfam._typing import Bools, Floats, Ints, Pair
from mfam.families.members import Members
from mfam.families.pedigree_data import PedigreeData
from mfam.inference.entries import Entries
from mfam.inference.normal import FRAGILE, rescale_to_null
from mfam.inference.pivots import Estimates, PiecewisePivot, Pivot, Unbounded
from mfam.inference.sandwich import cross_product, expected_squares, with_leverage
from mfam.pedigree.kinds import Kind, RelationshipCoefficients
from mfam.reduction.covariates import Design
from mfam.reduction.sparse_design import SparseDesign
from mfam.relatives.forms import RelationshipForms, ratio
from mfam.relatives.kinship import FEWEST_PAIRS, Kinship
from mfam.relatives.normal_errors import KernelEntries, PedigreeTheory
from mfam.results.source import Counts, SamplingErrors, Settings, Slopes, Source

#: The remainder's coefficient has entries under this name, but no block: it is no correlation.
DISTANT = ("distant", "distant")
_ABSENT = doubt(
    "no_estimate",
    "no estimate, as too few such pairs have both traits, or a variance is not positive",
)
#: How many influences are kept, for the covariances that need them again.
_KEPT = 1 << 24


@runtime_checkable
class HasKinship(Protocol):
    """A source that knows how the people of a pedigree are related."""

    kinship: Kinship

    @property
    def unbiased(self) -> bool:
        """Whether the estimates are MINQUE's, rather than Pearson's r over the pairs."""

    @property
    def relatives_estimator(self) -> "RelativesEstimator | None":
        """The source itself, unless it converts the correlations to another scale."""


@dataclass(eq=False)
class RelativesEstimator(Source):
    """Correlations by relationship, with normal-theory or sandwich standard errors.

    Attributes:
        people: The people in the fit, in the forest's order.
        scale: The power of two by which each trait was divided, so that no square overflows.
    """

    settings: Settings
    kinship: Kinship
    theory: PedigreeTheory
    design: Design | SparseDesign
    pedigree_data: PedigreeData
    people: Members
    scale: Floats
    _influences: Cache[Floats] = field(default_factory=lambda: Cache(most_numbers=_KEPT))

    @property
    def unbiased(self) -> bool:
        """Whether the estimates are MINQUE's, rather than Pearson's r over the pairs."""
        return self.theory.subsets.fits[0][0].is_minque

    @property
    def relatives_estimator(self) -> "RelativesEstimator":
        """This estimator, whose correlations are on the scale of the data."""
        return self

    @property
    def has_distant(self) -> bool:
        """Whether distant kinship has a coefficient, which is one more estimate of heritability."""
        return any(forms.kept[-1] for forms, _ in self.theory.subsets.fits)

    def cells(self, entries: Entries) -> KernelEntries:
        """Some entries, with the number of their relationship's kernel in place of its ends."""
        basis = self.kinship.basis
        if entries.same_person or entries.pair == DISTANT:
            return KernelEntries(0 if entries.same_person else len(basis) - 1, entries.i, entries.j)
        place = next(place for kind, place in basis.place.items() if kind.ends == entries.pair)
        return KernelEntries(place, entries.i, entries.j)

    def _gather(
        self,
        entries: Entries,
        rows: int,
        get: Callable[[RelationshipForms, int, Ints, Ints], object],
    ) -> Floats:
        cells = self.cells(entries)
        return self.theory.subsets.gather(*cells, rows, lambda r, i, j: get(r, cells.kernel, i, j))

    def why_not_estimable(self, pair: Pair) -> Note | None:
        return self._unestimable.get(pair)

    @cached_property
    def _unestimable(self) -> dict[Pair, Note]:
        reasons = {kind.ends: self._why_no_block(kind) for kind in self.kinship.pairs}
        return {pair: reason for pair, reason in reasons.items() if reason}

    def _why_no_block(self, kind: Kind) -> Note | None:
        fits = [forms for forms, _ in self.theory.subsets.fits]
        kernel, lead = self.kinship.basis.place.get(kind), f"Cannot estimate {kind.name!r}"
        if kernel is None or not any(forms.enough[kernel] for forms in fits):
            n_pairs = self.kinship.pairs[kind]
            if kernel is not None:
                n_pairs = max(forms.tally.pairs[kernel] for forms in fits)
            finding = f"it has {counted(n_pairs, 'measured pair')}, and {FEWEST_PAIRS} are needed."
            return Note("not_estimable", finding, lead=lead)
        if not any(forms.kept[kernel] for forms in fits):
            finding = (
                "it is confounded with the mean, the covariates or closer relationships, as when "
                "all share one sire or the sire is adjusted for. The other correlations are "
                "what remains once it is taken out."
            )
            return Note("confounded", finding, category=DataWarning, lead=lead)
        n_pedigrees = max(forms.counts(kernel)[0] for forms in fits)
        if self.settings.sandwich and n_pedigrees < 3:
            finding = (
                f"its pairs are in {counted(n_pedigrees, 'separate pedigree')}, and sandwich "
                "errors "
                "need at least 3."
            )
            remedy = f"Use {option('covariance', 'normal')}."
            return Note("not_estimable", finding, remedy, DataWarning, lead=lead)
        return None

    def components(self, entries: Entries) -> tuple[Floats, Floats, Floats]:
        cross, first, second = self._gather(entries, 3, RelationshipForms.components)
        scale_a, scale_b = self.scale[entries.i], self.scale[entries.j]
        return cross * scale_a * scale_b, first * scale_a**2, second * scale_b**2

    def estimate(self, entries: Entries) -> Floats:
        return ratio(*self._gather(entries, 3, RelationshipForms.components))

    def totals(self, pair: Pair) -> tuple[Floats, Floats] | None:
        """The total covariance matrix at each end; or None, if entries have their own."""
        (forms, traits), *others = self.theory.subsets.fits
        whole = forms.is_minque and not others and len(traits) == len(self.theory.truth)
        if not whole:
            return None
        kernel = self.cells(Entries(pair, traits, traits)).kernel
        first, second = forms.cross[forms.triples[kernel, 1:]] * np.outer(self.scale, self.scale)
        return first, second

    def coefficients(
        self, stated: Mapping[Pair, RelationshipCoefficients], i: Ints, j: Ints
    ) -> Floats:
        """How much of A, C and D some blocks' covariances hold; and last, the variance.

        They are the `stated` ones, unless the blocks have absorbed a confounded relationship or
        inbreeding. They are on (entry, block, component), for the pairs of traits (i, j).
        """
        basis, subsets = self.kinship.basis, self.theory.subsets
        kernels = [*(self.cells(Entries(pair, i, j)).kernel for pair in stated), 0]
        true = basis.coefficients({k: stated[k.ends] for k in basis.kinds if k.ends in stated})
        coefficients = np.tile(true[kernels], (len(i), 1, 1))
        for places, forms, _, _ in subsets.split(0, i, j):
            coefficients[places] = (forms.contents[kernels] @ true).round(9) + 0.0
        return coefficients

    def counts(self, entries: Entries) -> Counts:
        def get(forms: RelationshipForms, kernel: int, i: Ints, j: Ints) -> Floats:
            families, first, second, pairs = forms.counts(kernel)
            satterthwaite_df = min(
                self.theory.subsets.traces[forms].satterthwaite_df[kernel], first, second, pairs
            )
            return np.array([families, first, second, max(satterthwaite_df - 2, 1), pairs])[:, None]

        return Counts(*np.nan_to_num(self._gather(entries, 5, get)))

    def effective_n_clusters(self, entries: Entries) -> Floats:
        """How many connected pedigrees of equal weight would be as informative on each entry."""
        return self._gather(entries, 1, lambda forms, kernel, *_: forms.n_effective(kernel)).ravel()

    def remedy_for_few_clusters(self) -> str:
        """What to use when the pedigrees are too few for sandwich standard errors."""
        return f"{option('covariance', 'normal')} holds in any number of pedigrees"

    def errors(self, entries: Entries) -> SamplingErrors:
        variance, bias, raised = self.theory.moments(self.cells(entries))
        absent = np.isnan(self.estimate(entries))
        notes = {_ABSENT: absent}
        if self.settings.sandwich:
            variance = self.covariance(entries, entries, paired=True)
        else:
            notes[FRAGILE] = raised & ~absent
        if not self.unbiased:
            finding = (
                "Pearson's r over pairs is biased here by more than its standard error. The "
                "interval allows for that only in part, and the estimate not at all"
            )
            remedy = f"Use {option('weights', 'adaptive')}"
            notes[doubt("pearson_bias", finding, remedy)] = bias**2 > variance
        variance, bias = (np.where(absent, np.nan, values) for values in (variance, bias))
        return SamplingErrors(variance, bias, notes)

    def null_variance(self, entries: Entries, variance: Floats, rho0: Floats) -> Floats:
        at_null = self.theory.moments(cells := self.cells(entries), rho0)[0]
        if not self.settings.sandwich:
            return at_null
        return rescale_to_null(variance, self.theory.moments(cells)[0], at_null)

    def pivot(self, entries: Entries, known: Estimates) -> Pivot:
        def unbounded(chosen: Bools) -> Pivot:
            subset, part = entries[chosen], known.take(chosen)
            variance = partial(self.null_variance, subset, part.se**2)
            return Unbounded(part, variance, subset.i != subset.j, bound=1)

        return PiecewisePivot.of(known, known.se > 1e-12, unbounded)

    def covariance(self, first: Entries, second: Entries, paired: bool = False) -> Floats:
        if self.settings.sandwich:
            # An influence is worked out for many entries at little more cost than for one.
            cost = len(self.kinship.forest) // (32 if paired else 1)
            return cross_product(self.influence, first, second, paired, cost)
        if first.log_variance or second.log_variance:
            kernels = np.array([self.cells(first).kernel]), np.array([self.cells(second).kernel])
            scaled = not first.log_variance, not second.log_variance
            return self.theory.joint(
                kernels, (first.i, first.j), (second.i, second.j), scaled
            ).ravel()
        if paired:
            parts = [(first[run], second[run]) for run in chunks(len(first), 32)]
            return np.concatenate([self.theory.covariance(*map(self.cells, p)) for p in parts])
        covariance = np.empty((len(first), len(second)))
        for run in chunks(len(first), 32 * len(second)):
            down, across = np.indices(covariance[run].shape).reshape(2, -1)
            covariance[run][down, across] = self.covariance(first[run][down], second[across], True)
        return covariance

    def _changes(self, entries: Entries) -> Floats:
        """Estimates less what they are without each connected pedigree, on (pedigree, entry)."""
        n = len(self.kinship.forest)
        if entries.log_variance:
            without = self._gather(entries, n, lambda forms, *cells: forms.leave_one_out(*cells)[0])
            return np.asarray(
                1 - without / self._gather(entries, 3, RelationshipForms.components)[0]
            )
        without = self._gather(
            entries, n, lambda forms, *cells: ratio(*forms.leave_one_out(*cells))
        )
        return np.asarray(self.estimate(entries) - without)

    def leave_one_out(self, entries: Entries) -> tuple[Sequence[str], Floats]:
        """The pedigrees' names; and on (pedigree, entry), each estimate less that without one."""
        forest, kernel = self.kinship.forest, self.cells(entries).kernel
        if len(forest) < 2:
            raise InputError(
                "The individuals form one connected pedigree, which cannot be left out. "
                "fit.diagnostics() names an individual or a sibship that moves an estimate."
            )
        change, paths = self._changes(entries), self.kinship.everyone.by_pedigree[kernel]
        change[paths == paths.sum()] = np.nan
        first = self.people.person_numbers[forest.first]
        family = self.pedigree_data.keys[first].get_level_values(0).astype(str)
        named = family.is_unique and "" not in family
        return list(family if named else self.pedigree_data.names(first)), change

    def influence(self, entries: Entries) -> Floats:
        """The terms whose cross product is the jackknife's covariance."""

        def compute() -> Floats:
            terms = self._changes(entries)
            terms *= np.sqrt(1 - divide(1.0, self.counts(entries).n_families))
            return terms

        return self._influences.get(entries.key, compute)

    def slopes(self, role: str) -> Slopes:
        """The generalised least-squares coefficients, which every role shares."""
        slopes, se, df = np.full((3, len(self.design.names), len(self.theory.truth)), np.nan)
        every = np.arange(slopes.shape[1])
        for places, forms, traits, _ in self.theory.subsets.split(0, every, every):
            projection, determined = forms.projection, forms.projection.determined[1:, None]
            slopes[:, places] = np.where(determined, forms.slopes[1:, traits], np.nan)
            values = np.nan_to_num(self.people.values[:, places] / self.scale[places])
            residuals = values - projection.fitted(projection.slopes(values))
            residuals *= projection.present[:, None]
            sd = np.sqrt(forms.total[0, traits])
            for run in chunks(len(slopes), len(values), _KEPT // 16):
                weights = projection.weights(1 + np.arange(len(slopes))[run])
                errors, df[run, places] = self.errors_of_sums(weights, residuals / sd, places)
                se[run, places] = errors * sd
        units = self.scale / self.design.scale[:, None]
        found = {"estimate": slopes * units, "se": (se + 0 * slopes) * units, "df": df}
        return Slopes(self.design.names, found)

    @property
    def _df_of_slopes(self) -> float:
        """The degrees of freedom of their standard errors."""
        forest = self.kinship.forest
        if self.settings.sandwich:
            return max(float(forest.sizes.sum() ** 2 / (forest.sizes @ forest.sizes)) - 1, 1)
        return max(len(self.people) - len(self.design.names) - 1, 1)

    def errors_of_sums(
        self, weights: Floats, residuals: Floats, traits: Ints
    ) -> tuple[Floats, Floats]:
        """The standard errors of weighted sums of traits of unit variance, and their df.

        Args:
            weights: On (person, sum).
            residuals: On (person, trait), for the sandwich.
        """
        (variances, robust), spread = np.zeros((2, weights.shape[1], len(traits))), []
        for piece in self.kinship.pieces:
            own = weights[piece.rows]
            forms = np.einsum("kpc,pc->ck", self.kinship.basis.apply_all(piece, own), own)
            variances += forms @ self.theory.at(traits, traits).T
            if self.settings.sandwich:
                spread.append(expected_squares(own, piece.sums))
                for t, values in enumerate(residuals[piece.rows].T):
                    robust[:, t] += (piece.sums(own * values[:, None]) ** 2).sum(axis=0)
        df = np.full(variances.shape, self._df_of_slopes)
        if self.settings.sandwich:
            variances, left = with_leverage(robust, variances, np.vstack(spread))
            df = np.minimum(df, left)
        return np.sqrt(np.where(variances > 0, variances, np.nan)), df
