"""`MixedModel`: the results of a fitted mixed model."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from mfam._display import framed, html_table, note_lines, printable, text_table
from mfam._errors import InputError, choose, counted
from mfam._notes import Note, announce, as_attrs, doubt, not_yet_shown
from mfam._typing import Ints
from mfam.inference.intervals import quantile
from mfam.inference.optimiser import profile_limit
from mfam.inference.parameters import Correlations
from mfam.mixed.components import caveats, components_dataset
from mfam.mixed.equations import MixedLikelihood
from mfam.mixed.estimator import MixedEstimator
from mfam.mixed.intervals import proportion_range
from mfam.mixed.terms import RandomTerm, factor_labels
from mfam.pedigree.additive import RelationshipMatrix
from mfam.results import labelled
from mfam.results.source import CheckResult
from mfam.results.variance import component_rows, paper_table


class MixedModel:
    """A fit from `mixed_model`. It prints as the table for a paper.

    Standard errors come from the average information.
    """

    def __init__(
        self, fit: MixedEstimator, notes: Iterable[Note], checks: Iterable[CheckResult]
    ) -> None:
        # `notes` are announced already.
        self._fit, self._checks = fit, list(checks)
        doubts = announce(check.note for check in self._checks if check.verdict == "warning")
        self._notes = tuple(dict.fromkeys([*notes, *doubts, *(c.note for c in caveats(fit))]))
        self._components: dict[float, xr.Dataset] = {}

    @property
    def notes(self) -> tuple[str, ...]:
        """The fit's facts and warnings: what was left out, and which assumptions are in doubt."""
        return self._notes

    @property
    def loglik(self) -> float:
        """The log-likelihood, with its constants.

        The restricted one takes the fixed effects' design as orthonormal, so it does not depend on
        how they are coded.
        """
        return self._fit.loglik

    @property
    def n_parameters(self) -> int:
        """The number of fixed effects, variances and free covariances."""
        return self._fit.n_parameters

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return 2 * (self.n_parameters - self.loglik)

    @property
    def converged(self) -> bool:
        """Whether the iteration reached a maximum."""
        return self._fit.converged

    @property
    def on_boundary(self) -> bool:
        """Whether a component is singular, as when a variance is 0 or a correlation is 1."""
        return bool(self._fit.singular)

    def components(self, level: float = 0.95) -> xr.Dataset:
        """The components, on (component, trait_a, trait_b), as from `variance_components`.

        Returns:
            `estimate`, `se`, `lower` and `upper` are proportions of the total variance (across
            traits, of the product of two standard deviations): the diagonal of `"A"` is the
            heritability. `correlation` is each component's own, and `covariance` is in the traits'
            units; each has its `_se`, `_lower` and `_upper`. With repeated records there is
            `repeatability` too, on `trait`. The attribute `notes` says why an entry is `flagged`.
            The limits approximate those of `profile`, and lie within the quantity's range.
        """
        quantile(level)
        if level not in self._components:
            # The fit's warnings were raised when it was made.
            notes = [note.as_level(None) for note in self._notes]
            self._components[level] = components_dataset(self._fit, level, self._attrs(), notes)
        return self._components[level].copy(deep=True)

    def table(self, digits: int = 2, *, level: float = 0.95) -> pd.DataFrame:
        """The table for a paper, as from `mfam.genetics.table`."""
        return paper_table(self.components(level), digits)

    def component_cov(self) -> xr.DataArray:
        """The sampling covariance of the components in the traits' units.

        Returns:
            An array on (component_a, component_b), with labels such as "A height~weight". It is 0
            for a covariance that is held at zero, and NaN for one that no data inform.
        """
        fit, traits = self._fit, self._fit.records.traits
        first, second = np.triu_indices(len(traits))
        pairs = [f"{traits[a]}~{traits[b]}" for a, b in zip(first, second, strict=True)]
        names = [f"{component} {pair}" for component in fit.spec.components for pair in pairs]
        units = np.tile(fit.fixed.sd[first] * fit.fixed.sd[second], len(fit.spec.components))
        units[fit.unknown] = np.nan
        coords = dict.fromkeys(("component_a", "component_b"), names)
        covariance = fit.covariance * units * units[:, None]
        return xr.DataArray(covariance, coords, tuple(coords), "cov", self._attrs())

    def slopes(self) -> xr.Dataset:
        """The fixed effects: `estimate` and `se` on (covariate, trait), in the data's units.

        The "intercept" is the mean where every covariate is 0, or at its first level. NaN marks a
        trait that is not adjusted for a covariate, and a slope that the data do not determine.
        """
        fit, fixed = self._fit, self._fit.fixed
        correction, variance = fit.point.effects(fit.point.equations.nodes[0])
        estimate = fixed.coefficients + correction * fixed.sd
        estimate[0], variance[0] = (
            fixed.at_zero @ estimate,
            fit.point.contrast_variances(fixed.at_zero),
        )
        per_unit = np.where(fixed.estimable, 1 / fixed.scale[:, None], np.nan)
        dims = ("covariate", "trait")
        values = {"estimate": estimate * per_unit, "se": np.sqrt(variance) * fixed.sd * per_unit}
        coords = {"covariate": fixed.names, "trait": list(fit.records.traits)}
        return xr.Dataset({name: (dims, v) for name, v in values.items()}, coords, self._attrs())

    def effects(self, component: str = "A") -> xr.Dataset:
        """A component's predicted effects (BLUPs): `estimate` and `se` on (id, trait).

        Those of "A" are breeding values, for everyone in the pedigree or the relationship matrix,
        measured or not. Those of "C" and "PE" are by measured person, and those of a random factor
        by level. `se` is the root of the prediction error variance, which allows for the estimated
        fixed effects, and takes the components as known.
        """
        fit, spec = self._fit, self._fit.spec
        if choose("component", component, spec.components) in ("D", "E"):
            raise InputError(f"Effects are not predicted for {component!r}.")
        terms = spec.random_terms(fit.records, everyone=component == "A")
        equations = fit.equations(terms, may_rotate=False)
        point = MixedLikelihood(equations, fit.point.theta, True, spec.allow_negative)
        place = [term.component for term in terms].index(component)
        levels, names = self._named_levels(terms[place])
        estimate, variance = point.effects(equations.nodes[place + 1][levels])
        se = np.sqrt(np.where(variance < 0, np.nan, variance))
        dims, traits = ("id", "trait"), list(fit.records.traits)
        values = {"estimate": (dims, estimate * fit.fixed.sd), "se": (dims, se * fit.fixed.sd)}
        attrs = self._attrs() | {"component": component}
        if fit.unknown[fit.numbers[spec.components.index(component)]].any():
            finding = (
                f"No data inform some covariances of {component!r}, so ignore the predictions for "
                "a trait that neither the level nor its relatives have."
            )
            attrs |= as_attrs(announce([doubt("no_estimate", finding)]))
        return xr.Dataset(values, {"id": names, "trait": traits}, attrs)

    def _named_levels(self, term: RandomTerm) -> tuple[Ints, NDArray[Any]]:
        """The levels of a term that are reported, and their names."""
        records, spec = self._fit.records, self._fit.spec
        data, person = spec.pedigree_data, records.person_numbers
        if term.component == "A" and spec.kinship is not None:
            return np.arange(term.n_levels), spec.kinship.names
        if term.component == "A":
            everyone = np.arange(len(data.pedigree))
            return RelationshipMatrix(data.pedigree, everyone).node, data.names(everyone)
        if term.component in ("C", "PE"):
            first = np.unique(person, return_index=True)[1]
            return term.level[first], data.names(person[first])
        labels = factor_labels(term.component, records, data)
        first = np.unique(term.level, return_index=True)[1]
        first = first[pd.notna(labels[first])]
        return term.level[first], labels[first]

    def profile(self, entry: str | Sequence[str], *, level: float = 0.95) -> tuple[float, float]:
        """The profile-likelihood interval of a proportion of variance, or of a correlation.

        Args:
            entry: `("A", "height")` for a component's proportion of a trait's variance, or
                `("A", "height", "weight")` for its correlation. With one trait, `"A"` will do.
        """
        fit, z = self._fit, float(quantile(level))
        component, first, second = self._entry(entry)
        if first == second:
            lower, upper = self._profile_proportion(component, first, z)
        elif not fit.free[fit.numbers[component, first, second]]:
            raise InputError("That covariance is held at zero, or no data inform it.")
        elif any(self._profile_proportion(component, t, z, (0,))[0] <= 0 for t in (first, second)):
            lower, upper = -1.0, 1.0  # Where a variance may be zero, any correlation fits.
        else:
            forms = fit.correlation_forms(component, np.array([first]), np.array([second]))
            lower, upper = self._profile(forms, (-1.0, 1.0), z)
        if np.isnan([lower, upper]).any():
            finding = "The profile could not be followed to both limits."
            announce([doubt("no_profile", finding, "Use the limits of components().")])
        return lower, upper

    def _profile_proportion(
        self, component: int, trait: int, z: float, sides: Sequence[int] = (0, 1)
    ) -> list[float]:
        fit, place = self._fit, np.array([trait])
        if len(fit.spec.components) == 1:
            return [1.0, 1.0]
        forms = fit.proportion_forms(np.eye(len(fit.spec.components))[component], place, place)
        ends = proportion_range(fit)
        return self._profile(forms, [ends[side] for side in sides], z)

    def _profile(self, forms: NDArray[Any], ends: Sequence[float], z: float) -> list[float]:
        """The limits of a ratio, towards each of some ends of its range."""
        fit, ratio = self._fit, Correlations(forms, self._fit.theta)
        estimate, se = ratio.value.item(), float(np.sqrt(ratio.variance(fit.covariance).item()))
        return [
            profile_limit(
                fit.point,
                lambda value: fit.constraints.with_ratios(forms, np.eye(1), value),
                estimate,
                se,
                end,
                z,
            )
            for end in ends
        ]

    def _entry(self, entry: str | Sequence[str]) -> tuple[int, int, int]:
        """The places of an entry's component and of its two traits."""
        components, traits = self._fit.spec.components, self._fit.records.traits
        parts = [entry] if isinstance(entry, str) else list(entry)
        parts += traits if len(parts) == 1 == len(traits) else ()
        if len(parts) not in (2, 3):
            raise InputError(f"Name a component and one or two traits, as in {('A', traits[0])}.")
        first, second = (traits.index(choose("trait", parts[k], traits)) for k in (1, -1))
        return components.index(choose("component", parts[0], components)), first, second

    def diagnostics(self) -> pd.DataFrame:
        """The checks that were made of the fit's assumptions, as from `Fit.diagnostics`."""
        return labelled.diagnostics(self._checks)

    def _attrs(self) -> dict[str, Any]:
        """The attributes that every result of this model carries."""
        fit, terms = self._fit, self._fit.terms
        if len(set(terms.values())) == 1:
            adjust = ", ".join(next(iter(terms.values())))
        else:
            adjust = "; ".join(
                f"{trait}: {', '.join(names)}" for trait, names in terms.items() if names
            )
        return {
            "model": " + ".join(fit.spec.components),
            "method": "reml" if fit.spec.reml else "ml",
            **({"adjust": adjust} if adjust else {}),
            "n_records": len(fit.records),
            "n_people": len(np.unique(fit.records.person_numbers)),
            "loglik": self.loglik,
            "aic": self.aic,
            "converged": int(self.converged),
            "on_boundary": int(self.on_boundary),
        }

    def _title(self) -> list[str]:
        """The lines that say what was fitted to whom, and how well."""
        attrs = self._attrs()
        people = counted(attrs["n_people"], "person", "people")
        if attrs["n_records"] > attrs["n_people"]:
            people = f"{attrs['n_records']:,} records of {people}"
        method = "REML" if self._fit.spec.reml else "maximum likelihood"
        return [
            f"Mixed model {attrs['model']} for {people}",
            f"{method}: log-likelihood {self.loglik:.4f}; AIC {self.aic:.2f}",
        ]

    def _display(self) -> tuple[list[str], list[list[str]]]:
        """The lines of the heading, and the rows of the table."""
        attrs, table = self._attrs(), component_rows(self.components(), 2)
        heading = [
            *self._title(),
            "95% intervals" + (f"; adjust: {attrs['adjust']}" if "adjust" in attrs else ""),
        ]
        rows, previous = [["", "", *table.columns]], ""
        for (quantity, trait), cells in zip(table.index, table.to_numpy().tolist(), strict=True):
            rows.append([quantity * (quantity != previous), trait, *cells])
            previous = quantity
        return heading, rows

    def __repr__(self) -> str:
        heading, rows = self._display()
        notes = ["", *note_lines(self._notes)] if self._notes else []
        table = text_table(rows, range(2, len(rows[0])))
        return "\n".join([*map(printable, heading), "", *table, *notes])

    def _repr_html_(self) -> str:
        heading, rows = self._display()
        return framed(heading, not_yet_shown(self._notes), html_table(rows, range(2, len(rows[0]))))
