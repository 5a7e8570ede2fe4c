"""Estimates, standard errors, intervals and p-values of a set of entries, with their notes."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from mfam._cache import Cache
from mfam._errors import InputError, choose, listing, option, worded
from mfam._notes import Note, doubt
from mfam._typing import Bools, Floats
from mfam.inference import classical, intervals
from mfam.inference.entries import Entries
from mfam.inference.pivots import Estimates, Pivot
from mfam.inference.sandwich import ENOUGH_CLUSTERS
from mfam.results.source import (
    Counts,
    EntryNotes,
    HasClusters,
    HasIntervalMethods,
    IntervalOptions,
    Limits,
    SamplingErrors,
    Source,
)
from mfam.results.views import parameter_names

DEFAULT_INTERVAL = "small_sample"
INTERVALS = (*intervals.GENERAL, *classical.METHODS, "bootstrap", "profile")
#: The columns of a summary that name an entry.
LABELS = ("role_a", "role_b", "trait_a", "trait_b")
#: The columns of a summary that count the families and people behind an entry.
COUNTS = ("n_families", "n_a", "n_b")
#: With fewer families of equal weight than this, the bootstrap's intervals are too narrow.
ENOUGH_TO_RESAMPLE = 50

_EXTREME = doubt("extreme_estimate", "the estimate is at or beyond +/-1")
_WALD_STANDS_IN = doubt(
    "extreme_estimate",
    "the estimate is at or beyond +/-1, where there is no atanh, so 'wald' stands in",
)
_OUTSIDE = doubt("outside_interval", "the interval does not contain the estimate")


@dataclass(frozen=True, eq=False)
class EntryTable:
    """The statistics of some entries of a fit. Each is computed once, when it is first needed."""

    source: Source
    entries: Entries
    #: A pivot may hold closures, which cannot be pickled.
    _pivot: Cache[Pivot] = field(default_factory=Cache, init=False)

    @cached_property
    def estimate(self) -> Floats:
        """The estimated correlations."""
        return self.source.estimate(self.entries)

    @cached_property
    def errors(self) -> SamplingErrors:
        """The estimates' sampling variances and biases, and the notes on them."""
        errors = self.source.errors(self.entries)
        if not self.sandwich:
            return errors
        remedy = self._clustered.remedy_for_few_clusters()
        too_few = self.too_few_clusters(ENOUGH_CLUSTERS, "reliable sandwich errors", remedy)
        return errors._replace(notes={**errors.notes, **too_few})

    @property
    def sandwich(self) -> bool:
        """Whether the standard errors come from the sandwich estimator."""
        return self.source.settings.sandwich

    @property
    def _clustered(self) -> HasClusters:
        assert isinstance(self.source, HasClusters), "The sandwich and bootstrap need clusters."
        return self.source

    @cached_property
    def effective_n_clusters(self) -> Floats:
        """How many independent clusters of equal weight would be as informative on each entry."""
        return np.minimum(self._clustered.effective_n_clusters(self.entries), self.counts.n_pairs)

    def too_few_clusters(self, enough: int, purpose: str, remedy: str) -> EntryNotes:
        """A note on the entries whose effective number of clusters is below `enough`."""
        number = np.minimum(self.effective_n_clusters, self.counts.df + 2)
        few = number < enough - 0.5
        if not few.any():
            return {}
        low, high = (f"{end(number[few]):.0f}" for end in (np.min, np.max))
        count = f"as good as {low if low == high else f'{low} to {high}'} of equal weight"
        settings = self.source.settings
        has_clusters = settings.families is not None and settings.families.cluster is not None
        unit = "clusters" if settings.by_relationship or has_clusters else "families"
        finding = f"too few {unit} for {purpose} ({count}; {enough} are needed)"
        return {doubt("few_clusters", finding, remedy): few}

    @cached_property
    def counts(self) -> Counts:
        """The numbers of families, people and pairs behind each entry."""
        return self.source.counts(self.entries)

    @property
    def se(self) -> Floats:
        """The estimates' standard errors."""
        return np.sqrt(self.errors.variance)

    @cached_property
    def df(self) -> Floats:
        """The degrees of freedom of each estimated sampling variance."""
        return self.joint_df(1)

    def joint_df(self, width: int) -> Floats:
        """The degrees of freedom of the estimated covariance matrix of `width` such estimates.

        A sum of the squares of N normal terms has N - 1. The sandwich's terms are products of two
        normal ones, and their squares vary so much more that about half remain. That excess is on
        the matrix's diagonal, and so counts for less the wider the matrix is.
        """
        if not self.sandwich:
            return self.counts.df
        fraction = (width + 1) / (width + 3)
        return np.fmax(np.minimum((self.effective_n_clusters - 1) * fraction, self.counts.df), 1)

    @property
    def pivot(self) -> Pivot:
        """The test statistic behind the default intervals and the p-values."""
        return self._pivot.get((), self._find_pivot)

    def _find_pivot(self) -> Pivot:
        df = self.df if self.sandwich else None
        known = Estimates(self.estimate, self.se, self.errors.bias, df)
        return self.source.pivot(self.entries, known)

    def null_se(self, rho0: Floats) -> Floats:
        """The standard errors that the estimates would have if the true values were rho0."""
        return np.sqrt(self.source.null_variance(self.entries, self.errors.variance, rho0))

    @cached_property
    def p_value(self) -> Floats:
        """The p-values of two-sided tests that the correlations are zero."""
        return intervals.p_value(self.pivot.deviate(np.zeros(len(self.entries))))

    @property
    def notes(self) -> list[Note]:
        """The notes on the estimates and standard errors, each naming its entries."""
        return self.named(self.errors.notes)

    def named(self, notes: EntryNotes, by_fit: bool = False) -> list[Note]:
        """Each note that concerns any entry, with the names of those that it concerns.

        A warning that the fit itself raises is a fact in all that follows from it.
        """
        settings, named = self.source.settings, []
        for note, concerned in notes.items():
            if concerned.any():
                names = parameter_names(self.entries[concerned], settings.traits)
                whole_block = len(names) > 1 and concerned.all()
                subject = settings.name(self.entries.pair) if whole_block else ""
                is_known = note in self.source.warned_of and not by_fit
                named.append((note.as_level(None) if is_known else note).about(names, subject))
        return named


@dataclass(frozen=True, eq=False)
class IntervalTable:
    """An `EntryTable` with confidence limits on (2, entry), and the notes on both."""

    table: EntryTable
    limits: Floats
    entry_notes: EntryNotes

    @property
    def columns(self) -> dict[str, Floats]:
        """The variables of a result, by name."""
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
    def notes(self) -> list[Note]:
        """The notes on the estimates, standard errors and limits, each naming its entries."""
        return self.table.named(self.entry_notes)


def notes_of(blocks: Sequence[IntervalTable]) -> list[Note]:
    """The notes of several blocks, end to end."""
    return [note for block in blocks for note in block.notes]


def add_intervals(
    tables: Sequence[EntryTable], level: float, method: str, options: IntervalOptions
) -> list[IntervalTable]:
    """Give tables of one fit their confidence intervals. One bootstrap serves them all."""
    choose("interval", method, INTERVALS)
    intervals.upper_tail(level)
    if method in intervals.GENERAL:
        limits = [Limits(_general_limits(table, method, level), {}) for table in tables]
    else:
        source = tables[0].source
        methods = source.interval_methods() if isinstance(source, HasIntervalMethods) else {}
        if method not in methods:
            raise InputError(
                f"The {method!r} interval needs {_requirement(method)}. "
                f"This fit has {listing([*intervals.GENERAL, *methods])}."
            )
        limits = methods[method]([table.entries for table in tables], level, options)
    return [
        IntervalTable(
            table, values, {**table.errors.notes, **notes, **_notes(table, values, method)}
        )
        for table, (values, notes) in zip(tables, limits, strict=True)
    ]


def _general_limits(table: EntryTable, method: str, level: float) -> Floats:
    if method != DEFAULT_INTERVAL:
        return intervals.limits(table.estimate, table.se, table.counts.df, method, level)
    z = np.full(len(table.entries), intervals.quantile(level))
    return np.stack([table.pivot.limit(z), table.pivot.limit(-z)])


def _requirement(method: str) -> str:
    """The kind of fit that has an interval method."""
    if method == "bootstrap":
        return "separate nuclear families"
    fit = "moment estimates of separate nuclear families"
    if method == "profile":
        fit = worded("a fit from mfam.maximum_likelihood", "--method ml or reml")
    return f"{fit}, without sandwich errors"


def _notes(table: EntryTable, limits: Floats, method: str) -> dict[Note, Bools]:
    """The notes on intervals that any source can call for."""
    estimate, notes = table.estimate, dict[Note, Bools]()
    if method == "bootstrap":
        remedy = (
            f"Use the default interval, with {option('covariance', 'sandwich')} if traits are "
            "not normal"
        )
        notes.update(table.too_few_clusters(ENOUGH_TO_RESAMPLE, "the bootstrap", remedy))
    if method == DEFAULT_INTERVAL:
        on_atanh = table.pivot.on_atanh(len(estimate))
    else:
        fisher_z = method == "fisher" and not table.entries.intraclass
        on_atanh = np.full(len(estimate), method.startswith("atanh") or fisher_z)
    extreme = ~intervals.has_atanh(estimate) & ~np.isnan(estimate)
    explained = [mask for note, mask in table.errors.notes.items() if note.code == _EXTREME.code]
    unexplained = extreme & ~np.any([np.zeros_like(extreme), *explained], axis=0)
    outside = (estimate < limits[0] - 1e-9) | (estimate > limits[1] + 1e-9)
    return notes | {
        _WALD_STANDS_IN: extreme & on_atanh,
        _EXTREME: unexplained & ~on_atanh,
        _OUTSIDE: outside & ~extreme,
    }


def summarise(blocks: Sequence[IntervalTable]) -> pd.DataFrame:
    """A table with a row for each distinct correlation of some blocks."""
    return pd.concat([_rows(block) for block in blocks])


def _rows(block: IntervalTable) -> pd.DataFrame:
    table = block.table
    entries, settings = table.entries, table.source.settings
    traits = [np.array(settings.traits[role], dtype=object)[trait] for role, trait in entries.slots]
    text = np.full(len(entries), "", dtype=object)
    for note, concerned in block.entry_notes.items():
        text[concerned] = [
            f"{old}; {note.clause}" if old else note.clause for old in text[concerned]
        ]
    return pd.DataFrame(
        {
            **({"relationship": settings.name(entries.pair)} if settings.by_relationship else {}),
            **dict(zip(LABELS, [*entries.pair, *traits], strict=True)),
            **block.columns,
            **{name: getattr(table.counts, name).round().astype(int) for name in COUNTS},
            "note": text,
            "n_pairs": table.counts.n_pairs.round().astype(int),
            **({"scale": settings.details["scale"]} if "scale" in settings.details else {}),
        },
        index=pd.Index(parameter_names(entries, settings.traits), name="parameter"),
    )
