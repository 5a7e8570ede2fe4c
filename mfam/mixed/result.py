"""What a `MixedModel` holds: a fit, what is said of it, and its display."""

from collections.abc import Iterable
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from mfam._cache import Cache
from mfam._errors import InputError, counted, listing
from mfam._memory import guarded
from mfam._notes import Note, announce, fact
from mfam._typing import Floats
from mfam.inference.intervals import quantile
from mfam.mixed.components import ComponentEstimates
from mfam.mixed.estimator import MixedEstimator
from mfam.mixed.goodness import goodness_of_fit
from mfam.mixed.meaning import caveats, total_variance
from mfam.mixed.slopes import FixedEstimates
from mfam.results import labelled
from mfam.results.source import CheckResult
from mfam.results.variance import component_rows, entry_labels, with_figures

#: A term with more columns than this is left out of the display.
_MOST_SHOWN = 6


class MixedResult:
    """A fitted mixed model with its notes and checks. Making one raises the checks' warnings.

    Args:
        notes: Notes that are announced already.
    """

    def __init__(
        self, fit: MixedEstimator, notes: Iterable[Note], checks: Iterable[CheckResult]
    ) -> None:
        self.fit, self.checks, self.caveats = fit, list(checks), caveats(fit)
        doubts = announce(check.note for check in self.checks if check.verdict == "warning")
        self.notes = tuple(dict.fromkeys([*notes, *doubts, *(c.note for c in self.caveats)]))
        self._estimates = Cache[ComponentEstimates]()

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return 2 * (self.fit.n_parameters - self.fit.loglik)

    def estimates(self, level: float) -> ComponentEstimates:
        """The components, with limits at a confidence level."""
        quantile(level)
        return self._estimates.get(level, lambda: ComponentEstimates(self.fit, level))

    @guarded("find the limits")
    def components(self, level: float, whole: bool) -> xr.Dataset:
        """The components' Dataset; unless it is to be `whole`, with only what a table shows."""
        attrs = self.attrs() | total_variance(self.fit, self.attrs())
        attrs["allow_negative"] = int(self.fit.spec.allow_negative)
        notes = [note.as_level(None) for note in self.notes]  # Each was raised with the fit.
        return self.estimates(level).dataset(attrs, notes, self.caveats, whole)

    @cached_property
    def goodness_of_fit(self) -> xr.Dataset:
        """What is observed beside what the model expects."""
        return goodness_of_fit(self.fit).assign_attrs(self.attrs())

    @property
    def score(self) -> Floats:
        """The log-likelihood's slope in each distinct entry of the components, in their units."""
        fit, random = self.fit, self.fit.random
        _, (component, first, second) = entry_labels(random.names, random.groups.labels)
        numbers = random.numbers[component, first, second]
        shares = np.bincount(numbers + 1)[numbers + 1] * random.units[numbers]
        slopes = fit.point.score[numbers] * fit.free[numbers] / shares
        return np.asarray(slopes / (fit.sd[first] * fit.sd[second]))

    @cached_property
    def fixed(self) -> FixedEstimates:
        """The fixed effects."""
        return FixedEstimates(self.fit)

    def slopes(self, level: float) -> xr.Dataset:
        """The fixed effects' Dataset."""
        slopes = labelled.slopes(self.fixed.slopes, self.fit.records.traits, level)
        return slopes.assign_attrs(self.attrs())

    def attrs(self) -> dict[str, Any]:
        """The attributes that every result of this model carries."""
        fit, spec = self.fit, self.fit.spec
        shares = spec.ancestry.names if spec.ancestry else ()
        terms = {
            trait: ", ".join(dict.fromkeys("genetic groups" if n in shares else n for n in names))
            for trait, names in fit.terms.items()
        }
        if len(set(terms.values())) == 1:
            adjust = next(iter(terms.values()))
        else:
            adjust = "; ".join(f"{trait}: {names}" for trait, names in terms.items() if names)
        options = {
            "adjust": adjust,
            "by": spec.by,
            "residual_by": spec.residual_by,
            "weights": spec.weights,
            "covariance": "sandwich" if spec.sandwich else None,
        }
        return {
            "model": " + ".join(fit.random.names),
            "letters": f"{spec.letters}E",
            "method": "reml" if spec.reml else "ml",
            **{name: value for name, value in options.items() if value},
            "n_records": len(fit.records),
            "n_people": fit.n_individuals,
            "loglik": fit.loglik,
            "aic": self.aic,
            "converged": int(fit.converged),
            "on_boundary": int(bool(fit.singular)),
        }

    def title(self) -> list[str]:
        """The lines that say what was fitted to whom, and how well."""
        attrs, spec = self.attrs(), self.fit.spec
        people = counted(attrs["n_people"], "individual")
        if attrs["n_records"] > attrs["n_people"]:
            people = f"{attrs['n_records']:,} records of {people}"
        options = {"by": spec.by, "with E by": spec.residual_by, "weighted by": spec.weights}
        how = "".join(f", {words} {value}" for words, value in options.items() if value)
        method = "REML" if spec.reml else "maximum likelihood"
        errors = "; sandwich errors" if spec.sandwich else ""
        return [
            f"Mixed model {attrs['model']} for {people}{how}",
            f"{method}: log-likelihood {self.fit.loglik:.4f}; AIC {self.aic:.2f}{errors}",
        ]

    def display(self) -> tuple[list[str], list[tuple[list[list[str]], int]], list[Note]]:
        """The heading; each table's rows, with its number of columns of labels; and the notes."""
        parts = self.components(0.95, whole=False)
        adjusted = f"; adjust: {parts.attrs['adjust']}" if "adjust" in parts.attrs else ""
        heading = [
            *self.title(),
            f"95% intervals{adjusted}",
            f"The total is {parts.attrs['proportion_of']}",
        ]
        table = component_rows(parts, 2)
        rows, previous = [["", "", *table.columns]], ""
        for (quantity, trait), cells in zip(table.index, table.to_numpy().tolist(), strict=True):
            rows.append(["" if quantity == previous else quantity, trait, *cells])
            previous = quantity
        notes = [*self.notes, *self.estimates(0.95).notes(bool(parts["approximate"].any()))]
        tables = [(rows, 2)]
        with suppress(InputError):  # The sandwich of very many fixed effects is refused.
            tables.append((self._fixed_rows(notes), 1))
        return heading, tables, notes

    def _fixed_rows(self, notes: list[Note]) -> list[list[str]]:
        """The fixed effects of the smaller terms. `notes` gains one that counts the others."""
        slopes, terms = self.slopes(0.95), np.array(self.fit.fixed.terms)
        _, term, sizes = np.unique(terms, return_inverse=True, return_counts=True)
        numbers = slopes[["estimate", "lower", "upper"]].to_array().values.transpose(1, 2, 0)
        rows = [["fixed effect", *self.fit.records.traits]]
        for name, of_traits, size in zip(self.fit.fixed.names, numbers, sizes[term], strict=True):
            if size <= _MOST_SHOWN and np.isfinite(of_traits).any():
                rows.append([name, *map(with_figures, of_traits)])
        if len(folded := np.unique(terms[sizes[term] > _MOST_SHOWN])):
            notes.append(fact("partly_shown", f"slopes() has the levels of {listing(folded)}."))
        return rows
