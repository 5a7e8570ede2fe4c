"""What the panel shows of each scheme, as numbers and text."""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mfam._cache import Cache
from mfam._errors import InputError, MfamWarning
from mfam._notes import Note
from mfam._typing import Floats, Pair
from mfam.families.container import Families, family_data
from mfam.fitting.moments import estimate
from mfam.fitting.schemes import EfficiencyReference, UserSchemes, run_likelihood, run_moments
from mfam.forms.bmatrices import BMatrices
from mfam.forms.named import ANOVA, INTERCLASS, INTRACLASS, SRIVASTAVA, resolve
from mfam.forms.weights import Weights
from mfam.inference.entries import Entries
from mfam.likelihood.estimator import LikelihoodEstimator
from mfam.moments.blocks import Blocks, SchemeOptions
from mfam.moments.estimator import MomentEstimator
from mfam.reduction.cases import Adjust
from mfam.reduction.prepare import prepare_study
from mfam.results.display import MOST_SHOWN
from mfam.results.fit import fit_data
from mfam.results.fit_data import FitData
from mfam.results.matrices import Grid, grids
from mfam.results.source import IntervalOptions
from mfam.results.tables import DEFAULT_INTERVAL, EntryTable, add_intervals, summarise
from mfam.results.views import Which

#: The name of the scheme that the slider sets.
SLIDER = "(slider)"
#: The most traits, over all roles, for which the likelihood is fitted; and the most bars.
_LIKELIHOOD_TRAITS, _MOST_BARS = 24, 12


@dataclass(frozen=True, eq=False)
class Candidate:
    """A scheme as `estimate` takes it, and as a user would write it."""

    scheme: str | Weights | BMatrices
    code: str


@dataclass(frozen=True, eq=False)
class SchemeResult:
    """One scheme's row in the comparison.

    Attributes:
        entries: `estimate`, `lower`, `upper` and `efficiency` of each trait with itself; or of
            every entry, if the two roles share no trait.
        sizes: For each size of family, their `number`, and the `weight` of one against the mean.
    """

    entries: pd.DataFrame
    sizes: pd.DataFrame


@dataclass(frozen=True, eq=False)
class SchemeDetail:
    """The whole block by one scheme, with that fit's notes and the code that gives it."""

    matrix: Grid
    notes: Sequence[Note]
    call: str


class SchemeExplorer:
    """Some families, reduced once, on which schemes are tried. Results are kept for reuse."""

    def __init__(
        self, families: Families, adjust: Adjust, schemes: UserSchemes | None, covariance: str
    ) -> None:
        self._data, self._covariance = family_data(families), covariance
        self._data.refuse_ordinal("The panel")
        if (widest := max(map(len, families.traits.values()))) > MOST_SHOWN:
            raise InputError(
                f"The panel shows {MOST_SHOWN} traits at most, not {widest:,}. "
                "Choose some with families.select(traits=...)."
            )
        self._families, self._adjust, self._users = families, adjust, _checked(schemes)
        self._fit = self._estimate({})
        with warnings.catch_warnings(action="ignore", category=MfamWarning):
            self._study = prepare_study(self._data, adjust)
        self._default = Blocks(self._study, SchemeOptions(SRIVASTAVA, ANOVA, truncate=True))
        self._references: Cache[EfficiencyReference] = Cache()
        self._results: Cache[SchemeResult | str] = Cache()
        self._details: Cache[SchemeDetail] = Cache()
        self.blocks = {"-".join(pair): pair for pair in self._fit.pairs}

    def start(self, pair: Which | None) -> Pair:
        """The block that was asked for; or one in which weights matter, as its sizes vary."""
        if pair is not None:
            return self._fit.view(pair).entries.pair
        return max(self._fit.pairs, key=lambda block: self._fit.tables[block].counts.n_pairs.max())

    def candidates(self, pair: Pair, power: float) -> dict[str, Candidate]:
        """A block's schemes by name: mfam's, the user's, and the slider's at some power."""
        intraclass = pair[0] == pair[1]
        named = {n: Candidate(n, repr(n)) for n in (INTRACLASS if intraclass else INTERCLASS)}
        users = {n: Candidate(scheme, f"own[{n!r}]") for n, scheme in self._users.items()}
        return {**named, **users, SLIDER: _power_of_pairs(power, intraclass)}

    def labels(self, pair: Pair) -> list[str]:
        """The names of the entries on which schemes are compared."""
        entries, traits = self._compared(pair), self._study.traits
        ends = zip(entries.i, entries.j, strict=True)
        return [
            " ~ ".join(dict.fromkeys([traits[pair[0]][i], traits[pair[1]][j]])) for i, j in ends
        ]

    def result(self, pair: Pair, candidate: Candidate) -> SchemeResult | str:
        """A scheme's estimates, efficiencies and weights; or the reason why it has none."""

        def attempt() -> SchemeResult | str:
            try:
                return self._result(pair, candidate)
            except InputError as error:
                return str(error)

        return self._results.get((pair, candidate.code), attempt)

    def detail(self, pair: Pair, candidate: Candidate) -> SchemeDetail:
        """The fit that a user would get with a scheme, so that its checks are that scheme's."""
        return self._details.get((pair, candidate.code), lambda: self._detail(pair, candidate))

    def _detail(self, pair: Pair, candidate: Candidate) -> SchemeDetail:
        kind = "intraclass" if pair[0] == pair[1] else "interclass"
        fit = self._estimate({kind: candidate.scheme})
        (block,) = add_intervals(
            [fit.table(fit.view(pair))], 0.95, DEFAULT_INTERVAL, IntervalOptions()
        )
        of_other_blocks = set(fit.unestimable.values())
        options = f", adjust={self._adjust!r}" if self._adjust else ""
        options += f", covariance={self._covariance!r}" if self._covariance != "normal" else ""
        call = f"fit = mfam.estimate(families, {kind}={candidate.code}{options})"
        return SchemeDetail(
            grids(summarise([block]))[0],
            [note for note in (*fit.notes, *block.notes) if note not in of_other_blocks],
            f"{call}\nfit.block({pair!r})",
        )

    def _estimate(self, schemes: Mapping[str, str | Weights | BMatrices]) -> FitData:
        # The warnings are in the fit's notes, which the panel shows.
        with warnings.catch_warnings(action="ignore", category=MfamWarning):
            options: dict[str, Any] = {"adjust": self._adjust, "covariance": self._covariance}
            return fit_data(estimate(self._families, **(options | dict(schemes))))

    @cached_property
    def _likelihood(self) -> LikelihoodEstimator | None:
        if sum(map(len, self._study.traits.values())) <= _LIKELIHOOD_TRAITS:
            with suppress(InputError):
                return run_likelihood(self._study, "ml", "normal")
        return None

    def _compared(self, pair: Pair) -> Entries:
        same = Entries.distinct(pair, self._study.traits, False)
        return same if len(same) else Entries.distinct(pair, self._study.traits)

    def _result(self, pair: Pair, candidate: Candidate) -> SchemeResult:
        entries = self._compared(pair)
        scheme = resolve(candidate.scheme, intraclass=entries.intraclass)
        if scheme.by_family:
            self._study.require_people("A weight for each family")
        scheme = scheme.bound(self._data)
        source = run_moments(self._study, scheme, entries.intraclass, self._covariance)
        if reason := source.why_not_estimable(pair):
            raise InputError(reason)
        (block,) = add_intervals(
            [EntryTable(source, entries)], 0.95, DEFAULT_INTERVAL, IntervalOptions()
        )
        reference = self._references.get(
            pair, lambda: EfficiencyReference.of(self._likelihood, self._default, entries)
        )
        rows = pd.DataFrame(block.columns, self.labels(pair))
        rows["efficiency"] = reference.efficiency(source)
        return SchemeResult(rows, _by_size(source, entries))


def _checked(schemes: UserSchemes | None) -> UserSchemes:
    """The user's schemes, which must be `Weights` or `BMatrices` under names of their own."""
    if schemes is None:
        return {}
    if not isinstance(schemes, Mapping) or not all(
        isinstance(name, str) and isinstance(scheme, Weights | BMatrices)
        for name, scheme in schemes.items()
    ):
        raise InputError("Give your own Weights or BMatrices by name: own={'name': Weights(...)}.")
    for name in schemes.keys() & {*INTERCLASS, *INTRACLASS, SLIDER}:
        raise InputError(f"The name {name!r} is taken. Give your own scheme another.")
    return dict(schemes)


def _power_of_pairs(power: float, intraclass: bool) -> Candidate:
    """The scheme that weights a family by a power of its number of pairs."""
    power, within = round(power, 6), "product_moment"
    scheme, formula = Weights(lambda a, b: (a * b) ** power, within), "a, b: (a * b)"
    if intraclass:
        scheme = Weights(lambda k: (k > 1) * (k * (k - 1)) ** power, within)
        formula = "k: (k > 1) * (k * (k - 1))"
    return Candidate(scheme, f"mfam.Weights(lambda {formula} ** {power:g}, {within!r})")


def _by_size(source: MomentEstimator, entries: Entries) -> pd.DataFrame:
    """The diagonal of B, in the large-sample limit, gathered by the size of a family."""
    cross, count = source.blocks.ratio(entries, limit=True).cross, source.blocks.rows.count
    a, b = cross.a.size, cross.b.size
    size: Floats = a if entries.intraclass else a * b
    rows = pd.DataFrame({"size": size, "number": count, "weight": cross.matrix.diagonal})
    rows = rows[size > 0].groupby("size").sum()
    runs = np.array_split(rows.index.to_numpy(), min(len(rows), _MOST_BARS))
    labels = ["-".join(dict.fromkeys(f"{end:.0f}" for end in run[[0, -1]])) for run in runs]
    rows = rows.groupby(np.repeat(labels, list(map(len, runs))), sort=False).sum()
    mean = rows["weight"].sum() / rows["number"].sum()
    rows["weight"] /= rows["number"] * mean
    return rows.rename_axis("sibs" if entries.intraclass else "pairs")
