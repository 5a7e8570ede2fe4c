"""What the panel shows of one scheme, as numbers and text."""

import warnings
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from mfam._errors import InputError, MfamWarning
from mfam._typing import Floats, Pair
from mfam.families.container import Families
from mfam.fitting.moments import estimate
from mfam.fitting.schemes import EfficiencyReference, run_scheme
from mfam.forms.named import ANOVA, SRIVASTAVA, resolve
from mfam.forms.weights import Weights
from mfam.inference.entries import Entries
from mfam.moments.blocks import Blocks, SchemeOptions
from mfam.moments.estimator import MomentEstimator
from mfam.moments.nuclear import NuclearEstimator
from mfam.reduction.cases import Adjust
from mfam.reduction.prepare import as_families, prepare_study
from mfam.results.display import MOST_SHOWN, ShadedMatrices
from mfam.results.matrices import grids
from mfam.results.source import IntervalOptions
from mfam.results.tables import DEFAULT_INTERVAL, EntryTable, add_intervals, summarise
from mfam.results.views import Which

#: The most traits, over all roles, for which the likelihood is fitted; and the most bars.
_LIKELIHOOD_TRAITS, _MOST_BARS = 24, 12


@dataclass(frozen=True, eq=False)
class SchemeResult:
    """One block by one scheme.

    Attributes:
        sizes: For each size of family, their `number`, and the `weight` of one against the mean.
        efficiency: That of each trait with itself, or else of every entry.
    """

    matrix: ShadedMatrices
    sizes: pd.DataFrame
    efficiency: "pd.Series[float]"
    call: str


class SchemeExplorer:
    """Some families, reduced and checked once, on which schemes are tried."""

    def __init__(self, families: Families, adjust: Adjust) -> None:
        as_families(families)._refuse_ordinal("The panel")
        if (widest := max(map(len, as_families(families).traits.values()))) > MOST_SHOWN:
            raise InputError(
                f"The panel shows {MOST_SHOWN} traits at most, not {widest:,}. "
                "Choose some with families.select(traits=...)."
            )
        with warnings.catch_warnings():  # They are in the fit's notes, which the panel shows.
            warnings.simplefilter("ignore", MfamWarning)
            self._fit, self._study = (
                estimate(families, adjust=adjust),
                prepare_study(families, adjust),
            )
        self._adjust = f", adjust={adjust!r}" if adjust else ""
        self._default = Blocks(self._study, SchemeOptions(SRIVASTAVA, ANOVA, truncate=True))
        self._references: dict[Pair, EfficiencyReference] = {}
        self.blocks = {"-".join(pair): pair for pair in self._fit.pairs}

    def start(self, pair: Which | None) -> Pair:
        """The block that was asked for; or one in which weights matter, as its sizes vary."""
        if pair is not None:
            return self._fit._view(pair).entries.pair
        return max(self._fit.pairs, key=lambda block: self._fit._tables[block].counts.n_pairs.max())

    @cached_property
    def _likelihood(self) -> NuclearEstimator | None:
        if sum(map(len, self._study.traits.values())) <= _LIKELIHOOD_TRAITS:
            with suppress(InputError):
                return run_scheme(self._study, "ml", True, "normal")
        return None

    def run(self, pair: Pair, choice: str | float) -> SchemeResult:
        """Try a named scheme, or the weights that are this power of a family's pairs."""
        entries = Entries.distinct(pair, self._study.traits)
        scheme, spelled = _scheme(choice, entries.intraclass)
        source = run_scheme(
            self._study,
            resolve(scheme, intraclass=entries.intraclass),
            entries.intraclass,
            "normal",
        )
        assert isinstance(source, MomentEstimator)
        if reason := source.why_not_estimable(pair):
            raise InputError(reason)
        (block,) = add_intervals(
            [EntryTable(source, entries)], 0.95, DEFAULT_INTERVAL, IntervalOptions()
        )
        rows = summarise([block])
        if pair not in self._references:
            self._references[pair] = EfficiencyReference.of(
                self._likelihood, self._default, entries
            )
        efficiency = pd.Series(self._references[pair].efficiency(source), rows.index)
        same = rows["trait_a"] == rows["trait_b"]
        efficiency = efficiency[same].set_axis(rows["trait_a"][same]) if same.any() else efficiency
        notes = [*self._fit._notes, *block.notes]
        kind = "intraclass" if entries.intraclass else "interclass"
        call = f"fit = mfam.estimate(families, {kind}={spelled}{self._adjust})\nfit.block({pair!r})"
        matrix = ShadedMatrices(["Correlations, with 95% intervals"], grids(rows), notes)
        return SchemeResult(matrix, _by_size(source, entries), efficiency, call)


def _scheme(choice: str | float, intraclass: bool) -> tuple[str | Weights, str]:
    """The scheme, and how a user would write it."""
    if isinstance(choice, str):
        return choice, repr(choice)
    power, within = round(choice, 6), "product_moment"
    scheme, formula = Weights(lambda a, b: (a * b) ** power, within), "a, b: (a * b)"
    if intraclass:
        scheme = Weights(lambda k: (k > 1) * (k * (k - 1)) ** power, within)
        formula = "k: (k > 1) * (k * (k - 1))"
    return scheme, f"mfam.Weights(lambda {formula} ** {power:g}, {within!r})"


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
