"""A pedigree's estimates, as the source of a `Fit`.

What a pedigree fit must say of its own limits.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from mfam._errors import InputError, counted
from mfam._linalg import chunks, divide
from mfam._typing import Bools, Floats, Ints, Pair
from mfam.families.members import Members
from mfam.families.pedigree_data import PedigreeData, count_pairs
from mfam.inference.entries import Entries
from mfam.inference.normal import carry_to_null
from mfam.inference.pivots import Estimates, PiecewisePivot, Pivot, Unbounded
from mfam.inference.plugin import Lookup
from mfam.inference.sandwich import cross_product
from mfam.pedigree.kinds import UNKNOWN, Kind
from mfam.reduction.covariates import Design
from mfam.relatives.forms import RelationshipForms, ratio
from mfam.relatives.kinship import FEWEST_PAIRS, Kinship
from mfam.relatives.normal_errors import Cells, PedigreeTheory
from mfam.relatives.subsets import Subsets
from mfam.results.source import Counts, IntervalOptions, SamplingErrors, Settings, Slopes, Source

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
class RelativesEstimator(Source):
    """Correlations by relationship, with normal-theory or sandwich errors.

    Attributes:
        people: Those in the fit, in the forest's order.
    """

    settings: Settings
    kinship: Kinship
    theory: PedigreeTheory
    design: Design
    pedigree_data: PedigreeData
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
        self,
        entries: Entries,
        rows: int,
        get: Callable[[RelationshipForms, int, Ints, Ints], object],
    ) -> Floats:
        cells = self.cells(entries)
        return self.theory.subsets.gather(*cells, rows, lambda r, i, j: get(r, cells.kernel, i, j))

    def why_not_estimable(self, pair: Pair) -> str | None:
        return self.obstacles[pair][0] if pair in self.obstacles else None

    def has_pairs(self, pair: Pair) -> bool:
        return pair not in self.obstacles or self.obstacles[pair][1]

    def components(self, entries: Entries) -> tuple[Floats, Floats, Floats]:
        cross, first, second = self._gather(entries, 3, RelationshipForms.components)
        return cross, first, second

    def estimate(self, entries: Entries) -> Floats:
        return ratio(*self.components(entries))

    def totals(self, pair: Pair) -> tuple[Floats, Floats] | None:
        (ratios, traits), *others = self.theory.subsets.fits
        whole = ratios.of_kernels and not others and len(traits) == len(self.theory.truth)
        return (ratios.cross[0], ratios.cross[0]) if whole else None

    def counts(self, entries: Entries) -> Counts:
        def get(ratios: RelationshipForms, kernel: int, i: Ints, j: Ints) -> Floats:
            families, first, second, pairs = ratios.counts(kernel)
            units = min(self.theory.subsets.couplings[ratios].units[kernel], first, second, pairs)
            return np.array([families, first, second, max(units - 2, 1), pairs])[:, None]

        return Counts(*np.nan_to_num(self._gather(entries, 5, get)))

    def effective_n_clusters(self, entries: Entries) -> Floats:
        if not self._sandwich:
            return self.counts(entries).df + 2
        return self._gather(entries, 1, lambda r, kernel, *_: r.n_effective(kernel)).ravel()

    def errors(self, entries: Entries) -> SamplingErrors:
        variance, bias, raised = self.theory.moments(self.cells(entries))
        absent = np.isnan(self.estimate(entries))
        remarks = {ABSENT: absent, RAISED: raised & ~absent}
        if self._sandwich:
            variance = self.covariance(entries, entries, paired=True)
            del remarks[RAISED]
        if not self.unbiased:
            remarks[BIASED] = bias**2 > variance
        return SamplingErrors(
            np.where(absent, np.nan, variance), np.where(absent, np.nan, bias), remarks
        )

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

        return PiecewisePivot.of(known, known.se > 1e-12, unbounded)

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

    def leave_one_out(self, entries: Entries) -> tuple[Sequence[str], Floats]:
        forest, kernel = self.kinship.forest, self.cells(entries).kernel
        if len(forest) < 2:
            raise InputError(
                "The people form one connected pedigree, which cannot be left out. "
                "fit.diagnostics() names a person or a sibship that moves an estimate."
            )
        moved, paths = self.moved(entries), self.kinship.everyone.by_pedigree[kernel]
        moved[paths == paths.sum()] = np.nan
        first = self.people.family[forest.first]
        family = self.pedigree_data.keys[first].get_level_values(0).astype(str)
        named = family.is_unique and "" not in family
        return list(family if named else self.pedigree_data.names(first)), moved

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
        self, entries: Sequence[Entries], method: str, level: float, options: IntervalOptions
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


def obstacles(kinship: Kinship, subsets: Subsets, sandwich: bool) -> dict[Pair, tuple[str, bool]]:
    """Why some relationships have no block, and whether that calls for a warning."""
    found, fits = {}, [ratios for ratios, _ in subsets.fits]
    for kind, pairs in kinship.pairs.items():
        kernel, reason = kinship.basis.place.get(kind), None
        if kernel is None or not any(ratios.enough[kernel] for ratios in fits):
            pairs = pairs if kernel is None else max(r.tally.pairs[kernel] for r in fits)
            reason = (
                f"it has {counted(pairs, 'measured pair')}, and {FEWEST_PAIRS} are needed.",
                False,
            )
        elif not any(ratios.kept[kernel] for ratios in fits):
            text = (
                "it is confounded with the mean, the covariates or closer relationships, as when "
                "all share one sire or the sire is adjusted for. The other correlations are "
                "then net of it."
            )
            reason = text, True
        elif sandwich and (n := max(ratios.counts(kernel)[0] for ratios in fits)) < 3:
            text = (
                f"its pairs are in {counted(n, 'separate pedigree')}, and sandwich errors need at "
                "least 3. Use covariance='normal'."
            )
            reason = text, True
        if reason:
            found[kind.ends] = f"Cannot estimate {kind.name!r}: {reason[0]}", reason[1]
    return found


def on_pairs(kinship: Kinship) -> Iterator[str]:
    """Sentences on the pairs that are in no block, or may be in the wrong one."""
    few = [
        f"{kind.name} ({pairs:.0f})"
        for kind, pairs in kinship.pairs.items()
        if 0 < pairs < FEWEST_PAIRS and kind.sexes != UNKNOWN
    ]
    if few:
        yield f"Too few pairs for a block, which needs {FEWEST_PAIRS}: {', '.join(few)}."
    if unsexed := sum(pairs for kind, pairs in kinship.pairs.items() if kind.sexes == UNKNOWN):
        yield f"{counted(unsexed, 'pair is', 'pairs are')} in no subtype, as a sex is unknown."
    doubtful, halves = doubtful_half_sibs(kinship)
    if doubtful:
        yield (
            f"In {doubtful:,} of the {counted(halves, 'half-sib pair')} the other parent is "
            "unknown, so they may be full sibs."
        )


def doubtful_half_sibs(kinship: Kinship) -> tuple[int, float]:
    """The pairs of half-sibs in which one or both lack the other parent; and all the pairs."""
    forest, pedigree, found = kinship.forest, kinship.forest.pedigree, 0
    father, mother, twin = (
        own[forest.measured] for own in (pedigree.father, pedigree.mother, pedigree.twin)
    )

    def pairs(group: Ints) -> int:
        return count_pairs(np.bincount(group[group >= 0]))

    for shared, other in ((father, mother), (mother, father)):
        found += (
            pairs(shared) - pairs(shared[other >= 0]) - pairs(twin[(shared >= 0) & (other < 0)])
        )
    return found, sum(n for kind, n in kinship.pairs.items() if kind.relationship == "half_sib")


def on_probes(kinship: Kinship, subsets: Subsets) -> Iterator[str]:
    """Sentences on the noise that random probes have left."""
    errors = max(coupling.monte_carlo_error for coupling in subsets.couplings.values())
    estimates = max(ratios.monte_carlo_error for ratios in subsets.couplings)
    moves = [f"an estimate by about {estimates:.2f} of its standard error"] if estimates else []
    moves += [f"a standard error by about {max(errors, 0.001):.1%}"] if errors else []
    if moves:
        yield f"Traces come from random probes. Another rng= would move {', and '.join(moves)}."
    if not all(piece.exact_inbreeding for piece in kinship.pieces):
        yield "The pedigree is so large that inbreeding is estimated, to about 0.06 in one person."
