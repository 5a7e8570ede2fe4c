"""`MixedModel`: the results of a fitted mixed model."""

import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from mfam._display import framed, html_table, note_lines, printable, text_table
from mfam._errors import InputError, MfamWarning, choose, distinct
from mfam._linalg import divide
from mfam._memory import guarded
from mfam._notes import announce, as_attrs, doubt, fact, not_yet_shown
from mfam._progress import shown
from mfam.inference import intervals
from mfam.mixed import predictions
from mfam.mixed.arguments import names_in
from mfam.mixed.components import Intervals
from mfam.mixed.entries import NamedEntry, equality_test
from mfam.mixed.intervals import FINE
from mfam.mixed.result import MixedResult
from mfam.results import labelled
from mfam.results.saved_model import end_to_end, whole_model
from mfam.results.variance import component_summary, entry_labels, labelled_cov, paper_table


class MixedModel:
    """A fit from `mixed_model`. It prints as the table for a paper.

    Standard errors come from the average information, or from the sandwich if that was asked for.
    """

    def __init__(self, result: MixedResult) -> None:
        self._result, self._fit = result, result.fit

    @property
    def notes(self) -> tuple[str, ...]:
        """The fit's facts and warnings: what was left out, and which assumptions are in doubt."""
        return self._result.notes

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
        return self._result.aic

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
            heritability. The attribute `proportion_of` says what that total holds. `correlation`
            is each component's own, and `covariance` is in the traits' units; each has its `_se`,
            `_lower` and `_upper`. With repeated records there is `repeatability` too, on `trait`.
            The attribute `notes` says why an entry is `flagged`. The limits of correlations, and
            those of each trait with itself, are profile-likelihood limits, unless the entry is
            marked `approximate`. The others are the estimate plus or minus its error.
        """
        return self._result.components(level, whole=True)

    def table(self, digits: int = 2, *, level: float = 0.95) -> pd.DataFrame:
        """The table for a paper, as from `mfam.genetics.table`."""
        return paper_table(self._result.components(level, whole=False), digits)

    def component_cov(self) -> xr.DataArray:
        """The sampling covariance of the components in the traits' units.

        Returns:
            An array on (component_a, component_b), with labels such as "A height~weight". It is 0
            for a covariance that is held at zero, and NaN for one that the data do not determine.
        """
        fit, random = self._fit, self._fit.random
        labels, (component, first, second) = entry_labels(random.names, random.groups.labels)
        units = np.where(
            fit.blank[component, first, second], np.nan, fit.sd[first] * fit.sd[second]
        )
        rows = random.select(component, first, second)
        covariance = rows @ fit.covariance @ rows.T * units * units[:, None]
        return labelled_cov(covariance, labels).assign_attrs(self._result.attrs())

    def summary(self, *, level: float = 0.95) -> pd.DataFrame:
        """A row for each distinct entry of `components`, and for each repeatability."""
        parts = self.components(level)
        table = component_summary(parts)
        names = table["component"] + " " + table["trait_a"] + "~" + table["trait_b"]
        table = table.set_axis(pd.Index(names, name="parameter"))
        table.attrs.update(parts.attrs)
        return table

    def phenotypic(self, *, level: float = 0.95) -> xr.Dataset:
        """The correlations between the traits of one record, after adjusting: of all components.

        Returns:
            `estimate`, `se`, `lower`, `upper` and `p_value` on (trait_a, trait_b). NaN marks two
            traits that no record has together, such as one trait in the two sexes.
        """
        traits = list(self._fit.random.groups.labels)
        if len(traits) < 2:
            raise InputError("The model has one trait, and it takes two for a correlation.")
        estimate, se, lower, upper = self._result.estimates(level).intervals.phenotypic().values
        inside = np.where((se > 0) & (np.abs(estimate) < 1), estimate, np.nan)
        p_value = intervals.p_value(divide(np.arctanh(inside) * (1 - inside**2), se))
        columns = {"estimate": estimate, "se": se, "lower": lower, "upper": upper}
        coords = {"trait_a": traits, "trait_b": traits}
        variables = {n: (tuple(coords), v) for n, v in (columns | {"p_value": p_value}).items()}
        attrs = self._result.attrs() | {"level": level, "quantity": "phenotypic correlation"}
        return xr.Dataset(variables, coords, attrs)

    def slopes(self, *, level: float = 0.95) -> xr.Dataset:
        """The fixed effects, on (covariate, trait), in the data's units.

        Returns:
            `estimate`, `se`, `lower`, `upper` and `p_value`, from Student's t with Satterthwaite's
            degrees of freedom. The "intercept" is the mean where every covariate is 0, or at its
            first level. NaN marks a trait that is not adjusted for a covariate, and a slope that
            the data do not determine.
        """
        return self._result.slopes(level)

    def wald_test(
        self,
        *,
        slopes: str | Sequence[str] | None = None,
        equal: Sequence[str | Sequence[str]] | None = None,
    ) -> xr.Dataset:
        """Test some fixed effects, or that some heritabilities or correlations are equal.

        Args:
            slopes: Covariates in `adjust=` that have no effect on any trait, nor have their
                products and powers; or single slopes, such as `"sex[male]"`.
            equal: Entries that are equal, named as in `profile`: `[("A", "bmi[female]"),
                ("A", "bmi[male]")]` for two heritabilities. To test that a component is zero, use
                `mfam.likelihood_ratio_test`.

        Returns:
            The chi-square `statistic`, its `df`, and a `p_value`, which for slopes is from the F
            distribution. The attribute `null` states the hypothesis.

        Examples:
            >>> import mfam
            >>> chicks = mfam.datasets.simulated_nests()
            >>> test = mfam.mixed_model(chicks, random="nest", adjust="sex").wald_test(slopes="sex")
            >>> test.null, test.df.item()
            ('no effect of sex', 2)
        """
        if (slopes is None) == (equal is None):
            raise InputError("Give either slopes=, such as 'sex', or equal=.")
        notes = []
        if slopes is not None:
            outcome, terms = self._result.fixed.test(distinct("fixed effect", slopes))
            null = f"no effect of {', '.join(terms)}"
        else:
            named = [NamedEntry.of(self._fit, entry) for entry in names_in(equal)]
            outcome, null = equality_test(self._fit, named), " = ".join(map(str, named))
            if self._fit.singular:
                finding = "The fit is on the boundary, so the p-value is approximate."
                notes.append(fact("on_boundary", finding))
        attrs = self._result.attrs() | {"null": null} | as_attrs(notes)
        return xr.Dataset(outcome._asdict(), attrs=attrs)

    def residuals(self) -> xr.Dataset:
        """Each value as `fitted` plus `residual`, on (record, trait), with each record's `id`.

        The fitted value holds the fixed effects and all the predicted random ones. Those are shrunk
        towards zero, so even in a model that fits, the residuals rise with the fitted values.
        """
        records, left = self._fit.records, predictions.residuals(self._fit)
        ids = self._fit.spec.pedigree_data.names(records.person_numbers)
        dims = "record", "trait"
        values = {"fitted": (dims, records.values - left), "residual": (dims, left)}
        coords = {"id": ("record", ids), "trait": list(records.traits)}
        return xr.Dataset(values, coords, self._result.attrs())

    @guarded("predict the effects")
    def effects(self, component: str = "A") -> xr.Dataset:
        """A component's predicted effects (BLUPs), with `se` and `reliability`, on (id, trait).

        Those of "A" are breeding values, for everyone in the pedigree or the relationship matrix,
        measured or not; with `genetic_groups` they include the groups' means. Those of "M" are what
        each individual's genes would do for its offspring, as a mother. Those of "C", "T" and "PE"
        are by measured individual, and those of a random factor by level. `se` is the root of the
        prediction error variance, which allows for the estimated fixed effects, and takes the
        components as known. `reliability` is the part of an effect's variance that its prediction
        explains; its root is the accuracy. NaN marks a trait that the component does not act on.
        """
        fit, names = self._fit, self._fit.random.names
        with shown(fit.progress):
            found = predictions.effects(fit, choose("component", component, names))
        notes = announce(predictions.doubts(fit, component))
        values = {
            n: (("id", "trait"), getattr(found, n)) for n in ("estimate", "se", "reliability")
        }
        attrs = self._result.attrs() | {"component": component} | as_attrs(notes)
        return xr.Dataset(values, {"id": found.rows, "trait": list(found.traits)}, attrs)

    @guarded("find the limits")
    def profile(self, entry: str | Sequence[str], *, level: float = 0.95) -> tuple[float, float]:
        """The profile-likelihood interval of a proportion of variance, or of a correlation.

        Args:
            entry: `("A", "height")` for a component's proportion of a trait's variance, or
                `("A", "height", "weight")` for its correlation. With one trait, `"A"` will do.
                The correlation of direct and maternal genes is `("A~M", "height", "height")`.
        """
        fit, limits = self._fit, Intervals(self._fit, level, FINE)
        named = NamedEntry.of(fit, entry)
        component, first, second = named.places
        if not named.is_correlation:
            found = limits.proportions(component, first, second)
        else:
            between, traits = fit.random.between[component[0]], np.append(first, second)
            if (limits.proportions(between, traits, traits).values[2] <= 0).any():
                return -1.0, 1.0  # Where a variance may be zero, any correlation fits.
            found = limits.correlations(component, first, second, np.array([False]))
        if found.approximate.any():
            announce(
                [doubt("no_profile", "The profile could not be followed, so the limits are rough.")]
            )
        lower, upper = found.values[2:, 0].tolist()
        return lower, upper

    @guarded("compare the model with the data")
    def goodness_of_fit(self) -> xr.Dataset:
        """What is observed beside what the model expects, on (comparison, trait).

        A comparison is the correlation of a relationship; or the mean or the variance of a group,
        in units of the total variance. The result prints as a table, and `plot.decay` draws it.

        Returns:
            `n`, the number of pairs or individuals; `observed` and its `se`, after adjusting for
            the covariates; `expected`; and `z` and `p_value`, from Rao's score test of the model
            against one that leaves that correlation, mean or variance free. They are NaN
            where the model does so already. The test allows for selection and for heavy tails,
            while the observed values do not.

        Examples:
            >>> import mfam
            >>> twins = mfam.datasets.simulated_twins().select(traits="height")
            >>> fit = mfam.mixed_model(twins, adjust="sex").goodness_of_fit()
            >>> bool((fit.p_value < 0.001).any())
            False
        """
        return self._result.goodness_of_fit.copy(deep=True)

    def diagnostics(self) -> pd.DataFrame:
        """The checks that were made of the fit's assumptions, as from `Fit.diagnostics`."""
        return labelled.diagnostics(self._result.checks)

    def to_xarray(self, *, level: float = 0.95, cov: bool = True) -> xr.Dataset:
        """The whole model as one Dataset, to be saved with `to_netcdf`.

        It is `components` with more variables, so whatever takes components takes it.

        Args:
            cov: Whether it has `component_cov` as `cov`, which `mfam.derive` needs.

        Returns:
            Each of the other results under a prefix: `phenotypic` and `phenotypic_se`; `slope` and
            `slope_se` on (covariate, response); `record_fitted` and `record_residual`; `effects`,
            `effect_se` and `effect_reliability`, with a row on `effect` for each `effect_id` of
            each `effect_component`; `goodness_observed`; `check_verdict`; and so on.
        """
        fit, whole = self._fit, self.components(level)
        if cov:
            whole = whole.assign(
                cov=self.component_cov(), score=("component_a", self._result.score)
            )
        predicted = [name for name, own in fit.random.components.items() if own.predicted]
        with warnings.catch_warnings(action="ignore", category=MfamWarning):
            effects = {name: self.effects(name) for name in predicted}
        parts = {
            "slope": self.slopes(level=level),
            "record": self.residuals(),
            "effect": end_to_end(effects),
            "goodness": self.goodness_of_fit(),
            "check": xr.Dataset.from_dataframe(self.diagnostics().astype({"verdict": object})),
        }
        if len(fit.random.groups) > 1:
            parts["phenotypic"] = self.phenotypic(level=level)
        notes = [part.attrs.get("notes", "") for part in (whole, *effects.values())]
        return whole_model(whole, parts).assign_attrs({"notes": " ".join(filter(None, notes))})

    def __repr__(self) -> str:
        heading, tables, notes = self._result.display()
        texts = ["\n".join(text_table(rows, range(n, len(rows[0])))) for rows, n in tables]
        parts = ["\n".join(map(printable, heading)), *texts, "\n".join(note_lines(notes))]
        return "\n\n".join(filter(None, parts))

    def _repr_html_(self) -> str:
        heading, tables, notes = self._result.display()
        body = "".join(html_table(rows, range(n, len(rows[0]))) for rows, n in tables)
        return framed(heading, not_yet_shown(notes), body)


def mixed_result(model: MixedModel) -> MixedResult:
    """What a user's `MixedModel` holds."""
    return model._result  # noqa: SLF001
