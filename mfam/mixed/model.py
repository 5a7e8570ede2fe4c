"""`MixedModel`: the results of a fitted mixed model."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from mfam._display import framed, html_table, note_lines, printable, text_table
from mfam._errors import InputError, choose
from mfam._memory import guarded
from mfam._notes import announce, as_attrs, doubt, not_yet_shown
from mfam._progress import shown
from mfam._typing import Ints
from mfam.mixed import predictions
from mfam.mixed.components import Intervals
from mfam.mixed.intervals import FINE
from mfam.mixed.predictions import Predictions
from mfam.mixed.result import MixedResult
from mfam.results import labelled
from mfam.results.variance import entry_labels, labelled_cov, paper_table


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

    def slopes(self) -> xr.Dataset:
        """The fixed effects: `estimate` and `se` on (covariate, trait), in the data's units.

        The "intercept" is the mean where every covariate is 0, or at its first level. NaN marks a
        trait that is not adjusted for a covariate, and a slope that the data do not determine.
        """
        return self._labelled(predictions.slopes(self._fit), "covariate")

    @guarded("predict the effects")
    def effects(self, component: str = "A") -> xr.Dataset:
        """A component's predicted effects (BLUPs): `estimate` and `se` on (id, trait).

        Those of "A" are breeding values, for everyone in the pedigree or the relationship matrix,
        measured or not; with `genetic_groups` they include the groups' means. Those of "M" are what
        each individual's genes would do for its offspring, as a mother. Those of "C", "T" and "PE"
        are by measured individual, and those of a random factor by level. `se` is the root of the
        prediction error variance, which allows for the estimated fixed effects, and takes the
        components as known. NaN marks a trait that the component does not act on.
        """
        fit, names = self._fit, self._fit.random.names
        with shown(fit.progress):
            found = predictions.effects(fit, choose("component", component, names))
        notes = announce(predictions.doubts(fit, component))
        return self._labelled(found, "id").assign_attrs(component=component, **as_attrs(notes))

    def _labelled(self, found: Predictions, row: str) -> xr.Dataset:
        values = {"estimate": ((row, "trait"), found.estimate), "se": ((row, "trait"), found.se)}
        return xr.Dataset(
            values, {row: found.rows, "trait": list(found.traits)}, self._result.attrs()
        )

    def profile(self, entry: str | Sequence[str], *, level: float = 0.95) -> tuple[float, float]:
        """The profile-likelihood interval of a proportion of variance, or of a correlation.

        Args:
            entry: `("A", "height")` for a component's proportion of a trait's variance, or
                `("A", "height", "weight")` for its correlation. With one trait, `"A"` will do.
                The correlation of direct and maternal genes is `("A~M", "height", "height")`.
        """
        fit, intervals = self._fit, Intervals(self._fit, level, FINE)
        (component, first, second), names_two = self._entry(entry)
        between = fit.random.between[component[0]]
        if fit.blank[component, first, second].item():
            raise InputError("The data do not determine that covariance.")
        if first == second and not (names_two and between[0] != between[1]):
            found = intervals.proportions(component, first, second)
        elif not fit.free[fit.random.numbers[component, first, second]].item():
            raise InputError("That covariance is held at zero.")
        else:
            traits = np.append(first, second)
            if (intervals.proportions(between, traits, traits).values[2] <= 0).any():
                return -1.0, 1.0  # Where a variance may be zero, any correlation fits.
            found = intervals.correlations(component, first, second, np.array([False]))
        if found.approximate.any():
            announce(
                [doubt("no_profile", "The profile could not be followed, so the limits are rough.")]
            )
        lower, upper = found.values[2:, 0].tolist()
        return lower, upper

    def _entry(self, entry: str | Sequence[str]) -> tuple[Ints, bool]:
        """The places of an entry's component and traits, as a column; and whether it names two."""
        components, traits = self._fit.random.names, self._fit.random.groups.labels
        parts = list(entry) if isinstance(entry, list | tuple) else [entry]
        parts += traits if len(parts) == 1 == len(traits) else ()
        if len(parts) not in (2, 3):
            raise InputError(f"Name a component and one or two traits, as in {('A', traits[0])}.")
        component = components.index(choose("component", parts[0], components))
        first, second = (traits.index(choose("trait", parts[k], traits)) for k in (1, -1))
        return np.array([[component], [first], [second]]), len(parts) == 3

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

    def __repr__(self) -> str:
        heading, rows, notes = self._result.display()
        table = text_table(rows, range(2, len(rows[0])))
        below = ["", *note_lines(notes)] if notes else []
        return "\n".join([*map(printable, heading), "", *table, *below])

    def _repr_html_(self) -> str:
        heading, rows, notes = self._result.display()
        return framed(heading, not_yet_shown(notes), html_table(rows, range(2, len(rows[0]))))


def mixed_result(model: MixedModel) -> MixedResult:
    """What a user's `MixedModel` holds."""
    return model._result  # noqa: SLF001
