"""A pedigree's estimates, as the source of a `Fit`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from mfam._errors import InputError
from mfam._linalg import chunks, divide
from mfam._typing import Bools, Floats, Ints, Pair
from mfam.estimators.relatives.kinship import Kinship
from mfam.estimators.relatives.normal_errors import Cells, PedigreeTheory
from mfam.estimators.relatives.ratios import Ratios, ratio
from mfam.estimators.relatives.remarks import obstacles
from mfam.families.lineage import Lineage
from mfam.families.members import Members
from mfam.inference.entries import Entries
from mfam.inference.pivots import Estimates, Patchwork, Pivot
from mfam.inference.plugin import Lookup
from mfam.inference.sandwich import cross_product
from mfam.inference.theory import carry_to_null
from mfam.inference.unbounded import Unbounded
from mfam.pedigree.kinds import Kind
from mfam.reduction.covariates import Design
from mfam.results.source import Counts, Errors, Resampling, Settings, Slopes, Source

#: The remainder's coefficient has entries under this name, but no block: it is no correlation.
DISTANT = ("distant", "distant")
ABSENT = "no estimate, as too few such pairs have both traits, or a variance is not positive"
RAISED = "the estimates are not a possible covariance, and the error may be far too small"
BIASED = (
    "Pearson's r over pairs is biased here by more than its standard error. The interval allows "
    "for that, but the estimate does not. Use weights='adaptive'"
)
#: How many influences are kept, for the covariances that need them again.
_KEPT = 1 << 24


@dataclass(eq=False)
class Relatives(Source):
    """Correlations by relationship, with normal-theory or sandwich errors.

    Attributes:
        people: Those in the fit, in the forest's order.
    """

    settings: Settings
    kinship: Kinship
    theory: PedigreeTheory
    design: Design
    lineage: Lineage
    people: Members
    _influences: dict[tuple[int, bytes, bytes], Floats] = field(default_factory=dict)

    @cached_property
    def obstacles(self) -> Mapping[Pair, tuple[str, bool]]:
        """Why some blocks have no estimates, and whether that calls for a warning."""
        return obstacles(self.kinship, self.theory.subsets, self._sandwich)

    @property
    def unbiased(self) -> bool:
        """False for Pearson's r over the pairs."""
        return self.theory.subsets.fits[0][0].of_kernels

    @property
    def kinds(self) -> dict[Pair, Kind]:
        """The kind of each pair of ends."""
        return {kind.ends: kind for kind in self.kinship.pairs}

    @property
    def has_distant(self) -> bool:
        """Whether the remainder has a coefficient, which is one more estimate of A."""
        return any(ratios.kept[-1] for ratios, _ in self.theory.subsets.fits)

    @property
    def _sandwich(self) -> bool:
        return self.settings.covariance == "sandwich"

    def cells(self, entries: Entries) -> Cells:
        """The same entries, by the number of their kernel."""
        basis = self.kinship.basis
        if entries.same_person or entries.pair == DISTANT:
            return Cells(0 if entries.same_person else len(basis) - 1, entries.i, entries.j)
        place = next(place for kind, place in basis.place.items() if kind.ends == entries.pair)
        return Cells(place, entries.i, entries.j)

    def _gather(
        self, entries: Entries, rows: int, get: Callable[[Ratios, int, Ints, Ints], object]
    ) -> Floats:
        cells = self.cells(entries)
        return self.theory.subsets.gather(*cells, rows, lambda r, i, j: get(r, cells.kernel, i, j))

    def obstacle(self, pair: Pair) -> str | None:
        return self.obstacles[pair][0] if pair in self.obstacles else None

    def has_pairs(self, pair: Pair) -> bool:
        return pair not in self.obstacles or self.obstacles[pair][1]

    def components(self, entries: Entries) -> tuple[Floats, Floats, Floats]:
        cross, first, second = self._gather(entries, 3, Ratios.components)
        return cross, first, second

    def estimate(self, entries: Entries) -> Floats:
        return ratio(*self.components(entries))

    def totals(self, pair: Pair) -> tuple[Floats, Floats] | None:
        (ratios, traits), *others = self.theory.subsets.fits
        whole = ratios.of_kernels and not others and len(traits) == len(self.theory.truth)
        return (ratios.cross[0], ratios.cross[0]) if whole else None

    def counts(self, entries: Entries) -> Counts:
        def get(ratios: Ratios, kernel: int, i: Ints, j: Ints) -> Floats:
            families, first, second, pairs = ratios.counts(kernel)
            units = min(self.theory.subsets.couplings[ratios].units[kernel], first, second, pairs)
            return np.array([families, first, second, max(units - 2, 1), pairs])[:, None]

        return Counts(*np.nan_to_num(self._gather(entries, 5, get)))

    def informing(self, entries: Entries) -> Floats:
        if not self._sandwich:
            return self.counts(entries).df + 2
        return self._gather(entries, 1, lambda r, kernel, *_: r.n_effective(kernel)).ravel()

    def errors(self, entries: Entries) -> Errors:
        variance, bias, raised = self.theory.moments(self.cells(entries))
        absent = np.isnan(self.estimate(entries))
        remarks = {ABSENT: absent, RAISED: raised & ~absent}
        if self._sandwich:
            variance = self.covariance(entries, entries, paired=True)
            del remarks[RAISED]
        if not self.unbiased:
            remarks[BIASED] = bias**2 > variance
        return Errors(np.where(absent, np.nan, variance), np.where(absent, np.nan, bias), remarks)

    def null_variance(self, entries: Entries, variance: Floats, rho0: Floats) -> Floats:
        at_null = self.theory.moments(cells := self.cells(entries), rho0)[0]
        if not self._sandwich:
            return at_null
        return carry_to_null(variance, self.theory.moments(cells)[0], at_null)

    def pivot(self, entries: Entries, known: Estimates) -> Pivot:
        def unbounded(chosen: Bools) -> Pivot:
            some, part = entries[chosen], known.take(chosen)
            variance = partial(self.null_variance, some, part.se**2)
            return Unbounded(part, variance, some.i != some.j, bound=1)

        return Patchwork.of(known, known.se > 1e-12, unbounded)

    def covariance(self, first: Entries, second: Entries, paired: bool = False) -> Floats:
        if self._sandwich:
            # An influence is worked out for many entries at little more cost than for one.
            cost = len(self.kinship.forest) // (32 if paired else 1)
            return cross_product(self.influence, first, second, paired, cost)
        if paired:
            parts = [(first[run], second[run]) for run in chunks(len(first), 32)]
            return np.concatenate([self.theory.covariance(*map(self.cells, p)) for p in parts])
        covariance = np.empty((len(first), len(second)))
        for run in chunks(len(first), 32 * len(second)):
            down, across = np.indices(covariance[run].shape).reshape(2, -1)
            covariance[run][down, across] = self.covariance(first[run][down], second[across], True)
        return covariance

    def moved(self, entries: Entries) -> Floats:
        """Estimates less what they are without each connected pedigree, on (pedigree, entry)."""
        n = len(self.kinship.forest)
        without = self._gather(entries, n, lambda ratios, *cells: ratio(*ratios.without(*cells)))
        return np.asarray(self.estimate(entries) - without)

    def without_each(self, entries: Entries) -> tuple[Sequence[str], Floats]:
        forest, kernel = self.kinship.forest, self.cells(entries).kernel
        if len(forest) < 2:
            raise InputError(
                "The people form one connected pedigree, which cannot be left out. "
                "fit.diagnostics() names a person or a sibship that moves an estimate."
            )
        moved, paths = self.moved(entries), self.kinship.everyone.by_pedigree[kernel]
        moved[paths == paths.sum()] = np.nan
        first = self.people.family[forest.first]
        family = self.lineage.keys[first].get_level_values(0).astype(str)
        named = family.is_unique and "" not in family
        return list(family if named else self.lineage.names(first)), moved

    def influence(self, entries: Entries) -> Floats:
        """The terms whose cross product is the jackknife's covariance."""
        kernel, i, j = self.cells(entries)
        if (terms := self._influences.get(key := (kernel, i.tobytes(), j.tobytes()))) is None:
            terms = self.moved(entries)
            terms *= np.sqrt(1 - divide(1.0, self.counts(entries).n_families))
            if sum(kept.size for kept in self._influences.values()) + terms.size <= _KEPT:
                self._influences[key] = terms
        return terms

    def limits(
        self, entries: Sequence[Entries], method: str, level: float, options: Resampling
    ) -> list[tuple[Floats, Mapping[str, Bools]]]:
        raise InputError(
            f"The {method!r} interval is for separate nuclear families. In a pedigree use the "
            "default; for traits that are not normal, with covariance='sandwich'."
        )

    def slopes(self, role: str) -> Slopes:
        slopes = np.full((len(self.design.names), len(self.theory.truth)), np.nan)
        every = np.arange(slopes.shape[1])
        for places, ratios, own, _ in self.theory.subsets.split(0, every, every):
            white, gram = ratios.projection.white, ratios.projection.gram
            determined = np.isclose(np.diag(white @ white.T @ gram), 1)[1:, None]
            slopes[:, places] = np.where(determined, ratios.slopes[1:, own], np.nan)
        return Slopes(self.design.names, {"estimate": slopes / self.design.scale[:, None]})

    def plug_in(self) -> Lookup:
        raise InputError("A model of nuclear families needs a fit by roles, as from mfam.estimate.")

    def harmonic_size(self, role: str) -> float:
        raise InputError(
            "Kowalik's approximation is for nuclear families. Use correlation='joint'."
        )
