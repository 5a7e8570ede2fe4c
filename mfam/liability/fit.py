"""`LiabilityFit`: a fit with binary or ordinal traits, and what clinicians report of it."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mfam._errors import InputError
from mfam._notes import Note, announced
from mfam._typing import Floats
from mfam.inference import intervals
from mfam.inference.entries import Entries
from mfam.liability.estimator import LiabilityEstimator
from mfam.liability.series import Curve
from mfam.results.fit import Fit
from mfam.results.fit_data import FitData
from mfam.results.source import CheckResult
from mfam.results.tables import EntryTable
from mfam.results.views import Which


class LiabilityFit(Fit):
    """A `Fit` to families with `ordinal=` traits, whose correlations are those of liabilities.

    They are tetrachoric between two binary traits, polychoric between ordinal ones, and polyserial
    with a continuous one.
    """

    def __init__(
        self, source: LiabilityEstimator, notes: Iterable[Note], checks: Iterable[CheckResult]
    ) -> None:
        super().__init__(FitData(source, notes, checks))
        self._liability = source

    def thresholds(self) -> pd.DataFrame:
        """A row for each category of each ordinal trait, in each role; a pedigree has one role.

        Returns:
            The number of individuals `n`, their `proportion`, and the `threshold` of the liability
            at which the category begins, at the covariates' means. For a disease, the proportion of
            the last category is the prevalence. An empty category has no threshold.
        """
        rows = []
        for scores in dict.fromkeys(self._liability.scores.values()):
            for column, probit in scores.probits.items():
                trait, category = scores.traits[column], scores.category[:, column]
                names, present = scores.categories[trait], scores.present[column]
                counts, begins = np.zeros(len(names), dtype=int), np.full(len(names), np.nan)
                counts[present] = np.bincount(category[category >= 0])
                begins[present] = [-np.inf, *probit.thresholds]
                rows += [
                    (scores.role or "everyone", trait, name, n, n / counts.sum(), begin)
                    for name, n, begin in zip(names, counts, begins, strict=True)
                ]
        columns = ["role", "trait", "category", "n", "proportion", "threshold"]
        return pd.DataFrame(rows, columns=columns).set_index(columns[:3])

    def concordance(self, pair: Which | None = None, *, level: float = 0.95) -> xr.Dataset:
        """The risk to the relative of a case, for each binary trait of a block.

        A case is in the trait's last category, and is in the block's first role. The figures are
        those of the fitted model, averaged over the pairs' covariates. So where relatives share a
        risk factor, such as their age, they include its effect.

        Returns:
            On `trait`: the probandwise `concordance`, which is that risk; the `prevalence` among
            those relatives; and their quotient, the recurrence `risk_ratio`. The concordance and
            the ratio each have a `_lower` and an `_upper` limit.
        """
        view, source = (
            self._data.view(self._data.complete() if pair is None else pair),
            self._liability,
        )
        entries = Entries.distinct(view.entries.pair, self._settings.traits, cross_traits=False)
        first, second = (source.scores[role] for role in entries.pair)
        entries = entries[first.is_binary[entries.i] & second.is_binary[entries.j]]
        if not (view.whole and len(entries)):
            raise InputError("A concordance needs a whole block whose roles share a binary trait.")
        attrs: dict[str, Any] = self._data.block_attrs(view) | {"level": level}
        table, z = EntryTable(source, entries), intervals.quantile(level)
        means = source.pair_means(entries)
        terms, prevalences = means.terms(None, None), means.means(None)
        both, (proband, relative) = Curve.of(terms), prevalences[:: -1 if view.flipped else 1]
        values = {"prevalence": relative}
        for name, power in {"concordance": 0, "risk_ratio": 1}.items():
            at_estimate = np.clip(both.at(table.estimate), 0, np.minimum(proband, relative))
            reach = z * _widening(at_estimate, proband, relative, power, entries.intraclass)
            limits = [both.at(table.pivot.limit(sign * reach)) for sign in (1, -1)]
            risks = np.clip([at_estimate, *limits] / proband, 0, 1) / relative**power
            values |= dict(zip((name, f"{name}_lower", f"{name}_upper"), risks, strict=True))
        variables = {name: ("trait", array) for name, array in values.items()}
        coords = {"trait": [first.traits[i] for i in entries.i]}
        return xr.Dataset(variables, coords, attrs | announced(table.notes))


def _widening(both: Floats, a: Floats, b: Floats, power: int, exchangeable: bool) -> Floats:
    """The factor by which the prevalences' own errors widen the interval of both / (a b^power).

    It is taken from the multinomial variances in a table of independent pairs, and is at least 1.
    """
    both = np.clip(both, 1e-3 * a * b, 0.999 * np.minimum(a, b))
    point = np.array([both, a, b])
    covariance = np.full((3, 3, len(both)), both) - point * point[:, None]
    covariance[[1, 2], [1, 2]] = point[1:] * (1 - point[1:])

    def sd(function: Callable[[Floats, Floats, Floats], Floats]) -> Floats:
        """The delta method's standard deviation, in units of the function's slope in `both`."""
        moved = point + 1e-20j * np.eye(3)[..., None]
        if exchangeable:
            moved[:, 1:] = moved[:, 1:].mean(axis=1, keepdims=True)
        gradient = np.array([function(*row).imag for row in moved])
        gradient /= gradient[0]
        return np.asarray(np.einsum("me,mne,ne->e", gradient, covariance, gradient) ** 0.5)

    of_risk = sd(lambda both, a, b: both / a / b**power)
    of_correlation = sd(lambda both, a, b: (both - a * b) / (a * (1 - a) * b * (1 - b)) ** 0.5)
    return np.clip(of_risk / of_correlation, 1, 3)
