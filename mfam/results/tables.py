"""The numbers of a set of entries, and the remarks that must go with them.

The whole of a fit as one table.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from mfam._errors import InferenceWarning, choose, listing
from mfam._notes import warn
from mfam._typing import Bools, Floats
from mfam.inference import classical, intervals
from mfam.inference.entries import Entries
from mfam.inference.pivots import Estimates, Pivot
from mfam.inference.sandwich import ENOUGH_CLUSTERS
from mfam.results.source import Counts, IntervalOptions, SamplingErrors, Source
from mfam.results.views import parameter_names

DEFAULT_INTERVAL = "small_sample"
INTERVALS = (*intervals.GENERAL, *classical.METHODS, "bootstrap", "profile")
EXTREME = "the estimate is at or beyond +/-1, where there is no atanh, so 'wald' stands in"
#: With fewer families of equal weight than this, the bootstrap's intervals are too narrow.
ENOUGH_TO_RESAMPLE = 50
OUTSIDE = "the interval does not contain the estimate"


@dataclass(frozen=True, eq=False)
class EntryTable:
    """Each column is worked out once, when it is first needed."""

    source: Source
    entries: Entries

    def __getstate__(self) -> dict[str, object]:
        return {"source": self.source, "entries": self.entries}  # A pivot may hold closures.

    @cached_property
    def estimate(self) -> Floats:
        """The correlations."""
        return self.source.estimate(self.entries)

    @cached_property
    def errors(self) -> SamplingErrors:
        """Their variances and biases."""
        errors = self.source.errors(self.entries)
        if not self.sandwich:
            return errors
        advice = (
            "Normal theory needs fewer, if families are unrelated: see transform('rank_normal')"
        )
        if self.source.settings.missing == "pairwise":
            advice = "maximum_likelihood with missing='use' needs fewer"
        elif self.source.settings.blocks:
            advice = "covariance='normal' holds in any number of pedigrees"
        elif (families := self.source.settings.families) and families._pedigree_data is not None:
            advice = "mfam.estimate_relatives holds in any number of pedigrees"
        remarks = self.too_few(ENOUGH_CLUSTERS, "reliable sandwich errors", advice)
        return errors._replace(remarks={**errors.remarks, **remarks})

    @property
    def sandwich(self) -> bool:
        """Whether their variances do without normal theory."""
        return self.source.settings.covariance == "sandwich"

    @cached_property
    def effective_n_clusters(self) -> Floats:
        """How many independent families of equal weight would inform them as well."""
        return np.minimum(self.source.effective_n_clusters(self.entries), self.counts.n_pairs)

    def too_few(self, enough: int, purpose: str, advice: str) -> dict[str, Bools]:
        """A remark on the entries that fewer than `enough` families inform."""
        number = np.minimum(self.effective_n_clusters, self.counts.df + 2)
        if not (few := number < enough - 0.5).any():
            return {}
        low, high = (f"{end(number[few]):.0f}" for end in (np.min, np.max))
        count = f"as good as {low if low == high else f'{low} to {high}'} of equal weight"
        families = self.source.settings.families
        related = self.source.settings.blocks or (families and families._cluster is not None)
        unit = "clusters" if related else "families"
        lack = f"too few {unit} for {purpose} ({count}; {enough} are needed)"
        return {f"{lack}. {advice}": few}

    @cached_property
    def counts(self) -> Counts:
        """The families and people behind them."""
        return self.source.counts(self.entries)

    @property
    def se(self) -> Floats:
        """Their standard errors."""
        return np.sqrt(self.errors.variance)

    @cached_property
    def df(self) -> Floats:
        """The degrees of freedom of their variances."""
        return self.joint_df(1)

    def joint_df(self, width: int) -> Floats:
        """Those of the covariance matrix of `width` such estimates.

        A sum of the squares of N normal terms has N - 1. The sandwich's terms are products of two
        normal ones, and their squares vary so much more that about half remain. That excess is on
        the matrix's diagonal, and so counts for less the wider the matrix is.
        """
        if not self.sandwich:
            return self.counts.df
        share = (width + 1) / (width + 3)
        return np.fmax(np.minimum((self.effective_n_clusters - 1) * share, self.counts.df), 1)

    @cached_property
    def pivot(self) -> Pivot:
        """The statistic behind their default intervals and their p-values."""
        df = self.df if self.sandwich else None
        return self.source.pivot(
            self.entries, Estimates(self.estimate, self.se, self.errors.bias, df)
        )

    def null_se(self, rho0: Floats) -> Floats:
        """The standard errors, were the truth rho0."""
        return np.sqrt(self.source.null_variance(self.entries, self.errors.variance, rho0))

    @cached_property
    def p_value(self) -> Floats:
        """The two-sided test of zero."""
        return intervals.p_value(self.pivot.deviate(np.zeros(len(self.entries))))

    def sentences(self, remarks: Mapping[str, Bools]) -> list[str]:
        """A sentence for each remark that concerns some entry."""
        found = []
        for remark, concerned in remarks.items():
            if concerned.any():
                names = parameter_names(self.entries[concerned], self.source.settings.traits)
                everything = len(names) > 1 and concerned.all()
                block = self.source.settings.name(self.entries.pair)
                where = block if everything else listing(names, 3)
                found.append(f"For {where}: {remark}.")
        return found


@dataclass(frozen=True, eq=False)
class IntervalTable:
    """A table with its confidence limits, on (2, entry)."""

    table: EntryTable
    limits: Floats
    remarks: Mapping[str, Bools]

    @property
    def columns(self) -> dict[str, Floats]:
        """The variables of a result."""
        table = self.table
        return {
            "estimate": table.estimate,
            "se": table.se,
            "bias": table.errors.bias,
            "lower": self.limits[0],
            "upper": self.limits[1],
            "p_value": table.p_value,
        }

    @property
    def sentences(self) -> list[str]:
        """The remarks, as sentences."""
        return self.table.sentences(self.remarks)

    def tagged(self, name: str) -> list[str]:
        """Those sentences, each ending with the name of its scheme or group."""
        return [f"{sentence[:-1]} ({name})." for sentence in self.sentences]


def sentences_of(blocks: Sequence[IntervalTable]) -> list[str]:
    """The remarks on several blocks."""
    return [sentence for block in blocks for sentence in block.sentences]


def add_intervals(
    tables: Sequence[EntryTable], level: float, method: str, options: IntervalOptions
) -> list[IntervalTable]:
    """Add intervals to tables of one fit. One bootstrap serves them all."""
    choose("interval", method, INTERVALS)
    intervals.upper_tail(level)
    found: list[tuple[Floats, Mapping[str, Bools]]]
    if method == DEFAULT_INTERVAL:
        reach = np.array([[1], [-1]]) * intervals.quantile(level)
        found = [
            (np.stack([t.pivot.limit(z) for z in reach * np.ones(len(t.entries))]), {})
            for t in tables
        ]
    elif method in intervals.GENERAL:
        found = [
            (intervals.limits(t.estimate, t.se, t.counts.df, method, level), {}) for t in tables
        ]
    else:
        found = tables[0].source.limits([t.entries for t in tables], method, level, options)
    bounded = []
    for table, (limits, own) in zip(tables, found, strict=True):
        extreme = ~intervals.has_atanh(table.estimate) & ~np.isnan(table.estimate)
        on_atanh = method.startswith("atanh") or (
            method == "fisher" and not table.entries.intraclass
        )
        stands_in = np.full(len(extreme), on_atanh)
        if method == DEFAULT_INTERVAL:
            stands_in = table.pivot.on_atanh(len(extreme))
        if method == "bootstrap":
            advice = "Use the default interval, with covariance='sandwich' if traits are not normal"
            own = {**own, **table.too_few(ENOUGH_TO_RESAMPLE, "the bootstrap", advice)}
        outside = (table.estimate < limits[0] - 1e-9) | (table.estimate > limits[1] + 1e-9)
        remarks = {
            **table.errors.remarks,
            **own,
            EXTREME: extreme & stands_in,
            "the estimate is at or beyond +/-1": extreme & ~stands_in,
            OUTSIDE: outside & ~extreme,
        }
        bounded.append(IntervalTable(table, limits, remarks))
    return bounded


def announce(sentences: Sequence[str]) -> dict[str, str]:
    """Warn of remarks, and return them as a result's attribute."""
    sentences = list(dict.fromkeys(sentences))
    for sentence in sentences:
        warn(sentence, InferenceWarning)
    return {"notes": " ".join(sentences)} if sentences else {}


LABELS = ("role_a", "role_b", "trait_a", "trait_b")
COUNTS = ("n_families", "n_a", "n_b")


def summarise(blocks: Sequence[IntervalTable]) -> pd.DataFrame:
    """A row for each distinct correlation."""
    return pd.concat([_rows(block) for block in blocks])


def _rows(block: IntervalTable) -> pd.DataFrame:
    table = block.table
    entries, settings = table.entries, table.source.settings
    traits = settings.traits
    names = [np.array(traits[role], dtype=object)[trait] for role, trait in entries.slots]
    note = np.full(len(entries), "", dtype=object)
    for remark, concerned in block.remarks.items():
        note[concerned] = [f"{old}; {remark}" if old else remark for old in note[concerned]]
    return pd.DataFrame(
        {
            **({"relationship": settings.name(entries.pair)} if settings.blocks else {}),
            **dict(zip(LABELS, [*entries.pair, *names], strict=True)),
            **block.columns,
            **{name: getattr(table.counts, name).round().astype(int) for name in COUNTS},
            "note": note,
            "n_pairs": table.counts.n_pairs.round().astype(int),
        },
        index=pd.Index(parameter_names(entries, traits), name="parameter"),
    )
