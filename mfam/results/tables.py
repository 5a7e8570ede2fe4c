"""The numbers of a set of entries, and the remarks that must go with them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mfam._errors import InferenceWarning, choose, listing, warn
from mfam._typing import Bools, Floats
from mfam.inference import classical, intervals
from mfam.inference.entries import Entries
from mfam.results.source import Counts, Errors, Resampling, Source
from mfam.results.views import parameter_names

DEFAULT_INTERVAL = "atanh_t"
INTERVALS = (*intervals.GENERAL, *classical.METHODS, "bootstrap", "profile")
EXTREME = "the estimate is at or beyond +/-1, where there is no atanh, so 'wald' stands in"
OUTSIDE = "the interval does not contain the estimate"


@dataclass(frozen=True, eq=False)
class Table:
    """Each column is worked out once, when it is first needed."""

    source: Source
    entries: Entries

    @cached_property
    def estimate(self) -> Floats:
        """The correlations."""
        return self.source.estimate(self.entries)

    @cached_property
    def errors(self) -> Errors:
        """Their variances and biases."""
        return self.source.errors(self.entries)

    @cached_property
    def counts(self) -> Counts:
        """The families and people behind them."""
        return self.source.counts(self.entries)

    @property
    def se(self) -> Floats:
        """Their standard errors."""
        return np.sqrt(self.errors.variance)

    def test(self, rho0: Floats) -> tuple[Floats, Floats]:
        """The standard errors at rho0, and the statistics that they give."""
        se = np.sqrt(self.source.null_variance(self.entries, self.errors.variance, rho0))
        return se, intervals.standardise(self.estimate - rho0, se)

    @cached_property
    def p_value(self) -> Floats:
        """The two-sided test of zero."""
        return intervals.p_value(self.test(np.zeros(len(self.entries)))[1])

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
class Bounded:
    """A table with its confidence limits, on (2, entry)."""

    table: Table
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


def bound(tables: Sequence[Table], level: float, method: str, options: Resampling) -> list[Bounded]:
    """Add intervals to tables of one fit. One bootstrap serves them all."""
    choose("interval", method, INTERVALS)
    intervals.upper_tail(level)
    found: list[tuple[Floats, Mapping[str, Bools]]]
    if method in intervals.GENERAL:
        found = [
            (intervals.limits(t.estimate, t.se, t.counts.df, method, level), {}) for t in tables
        ]
    else:
        found = tables[0].source.limits([t.entries for t in tables], method, level, options)
    bounded = []
    for table, (limits, own) in zip(tables, found, strict=True):
        extreme = ~intervals.has_atanh(table.estimate) & ~np.isnan(table.estimate)
        stands_in = method.startswith("atanh") or (
            method == "fisher" and not table.entries.intraclass
        )
        outside = (table.estimate < limits[0] - 1e-9) | (table.estimate > limits[1] + 1e-9)
        remarks = {
            **table.errors.remarks,
            **own,
            EXTREME if stands_in else "the estimate is at or beyond +/-1": extreme,
            OUTSIDE: outside & ~extreme,
        }
        bounded.append(Bounded(table, limits, remarks))
    return bounded


def announce(sentences: Sequence[str]) -> dict[str, str]:
    """Warn of remarks, and return them as a result's attribute."""
    sentences = list(dict.fromkeys(sentences))
    for sentence in sentences:
        warn(sentence, InferenceWarning)
    return {"notes": " ".join(sentences)} if sentences else {}
