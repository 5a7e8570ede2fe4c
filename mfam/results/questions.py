"""The tests and comparisons that a fit answers."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from mfam._errors import InputError, choose
from mfam._typing import Seed
from mfam.inference import intervals
from mfam.inference.pivots import Atanh
from mfam.results import comparison, labelled
from mfam.results.catalogue import Catalogue
from mfam.results.hypotheses import Contrast, Parameters
from mfam.results.joint import indefiniteness, joint_covariance, need_cross_traits
from mfam.results.source import IntervalOptions
from mfam.results.tables import DEFAULT_INTERVAL, add_intervals, announce, sentences_of
from mfam.results.views import Which


class Questions(Catalogue):
    """The part of a `Fit` that gives covariances, and tests hypotheses with them."""

    def cov(self, pair1: Which | None = None, pair2: Which | None = None) -> xr.DataArray:
        """The covariance of the estimates themselves, not scaled by N.

        Returns:
            With two pairs, an array on (trait_a, trait_b, trait_c, trait_d); with one, that block
            with itself. With none, every distinct correlation on (parameter_a, parameter_b), in
            the order of `summary()`. An array of more than 25 million numbers is refused.
        """
        attrs = self._attrs()
        if (pair1 := pair1 or pair2) is not None:
            views = self._view(pair1), self._view(pair2 or pair1)
            return labelled.covariance(self._source, *views, attrs)
        if len({trait for traits in self._settings.traits.values() for trait in traits}) > 1:
            need_cross_traits(self._source, "The covariance of all correlations")
        values = joint_covariance(self._source, [table.entries for table in self._tables.values()])
        coords = dict.fromkeys(("parameter_a", "parameter_b"), self._parameters.names)
        return xr.DataArray(
            values, coords, tuple(coords), "cov", attrs | announce(indefiniteness(values))
        )

    def test(
        self,
        pair: Which | None = None,
        rho0: ArrayLike = 0.0,
        alternative: str = "two-sided",
        *,
        method: str = DEFAULT_INTERVAL,
    ) -> xr.Dataset:
        """Test rho = rho0 entry by entry.

        Args:
            pair: A block or an entry.
            rho0: One value, or an array in the shape of the block.
            alternative: `"two-sided"`, `"greater"` or `"less"`.
            method: `"small_sample"` is the test behind the default interval and a block's
                `p_value`. `"konishi_khatri"` divides by the standard error at rho0. Between two
                roles, with normal-theory errors, the two are the same test.

        Returns:
            `estimate`, `null_se` (the standard error at rho0), the `statistic` as a normal
            deviate, and `p_value`.
        """
        choose("test", method, (DEFAULT_INTERVAL, "konishi_khatri"))
        view = self._view(self._complete() if pair is None else pair)
        null, table = view.per_entry(rho0, "rho0"), self._table(view)
        if not (np.abs(null) < 1).all():
            raise InputError("rho0 must lie strictly between -1 and 1.")
        se = table.null_se(null)
        if method == DEFAULT_INTERVAL:
            statistic = table.pivot.deviate(null)
        else:
            statistic = intervals.standardise(table.estimate - null, se)
        columns = {"estimate": table.estimate, "null_se": se, "statistic": statistic}
        columns["p_value"] = intervals.p_value(statistic, alternative)
        value = f"{null[0]:g}" if np.ptp(null) == 0 else "the values given"
        attrs = {
            "null": f"{view.name(self._settings.traits)} = {value}",
            "alternative": alternative,
            "method": method,
        }
        attrs |= self._attrs() | announce(table.sentences(table.errors.remarks))
        return view.dataset({k: v[view.index] for k, v in columns.items()}, attrs)

    def compare(
        self,
        pair1: Which,
        pair2: Which,
        *,
        other: Self | None = None,
        level: float = 0.95,
        interval: str = DEFAULT_INTERVAL,
        correlation: str = "joint",
        n_resamples: int = 2000,
        rng: Seed = None,
        progress: bool = True,
    ) -> xr.Dataset:
        """The difference `pair1 - pair2` between two blocks, or two entries, with a MOVER interval.

        Args:
            other: A fit to an independent study, from which to take `pair2`.
            interval: The method for each correlation's own limits, as in `interclass`.
            correlation: Where the correlation between the two estimates comes from: the `"joint"`
                covariance, or `"kowalik"`, her approximation for two intraclass correlations.

        Returns:
            `estimate`, `se`, `lower`, `upper`, `p_value` (of equality) and that `correlation`.
            The p-value is the level at which the default interval reaches zero. With another
            interval, or for two interclass blocks under normal theory, it is from the atanh scale.

        Examples:
            >>> import mfam
            >>> fit = mfam.estimate(mfam.datasets.galton())
            >>> sexes = fit.compare(("son", "son"), ("daughter", "daughter"))
            >>> round(sexes.lower.item(), 2), round(sexes.upper.item(), 2)
            (-0.17, 0.09)
        """
        choose("source of the correlation", correlation, ("joint", "kowalik"))
        if other is self or not isinstance(other, Questions | None):
            raise InputError("other= takes the fit to a different, independent study.")
        second_fit, options = other or self, IntervalOptions(n_resamples, rng, progress)
        first = self._view(pair1)
        second = second_fit._view(pair2).aligned(first)
        tables = [self._table(first), second_fit._table(second)]
        groups = [tables] if other is None else [tables[:1], tables[1:]]
        blocks = [
            block for group in groups for block in add_intervals(group, level, interval, options)
        ]
        sides = comparison.Compared.of(first, blocks[0]), comparison.Compared.of(second, blocks[1])
        notes = sentences_of(blocks)
        between = np.zeros(first.index.size)
        if other is None:
            between = comparison.CORRELATIONS[correlation](
                self._source, *(side.table for side in sides)
            )
        if (np.abs(between) > 1 + 1e-6).any():
            notes.append("The correlation between two estimates came out beyond +/-1, and was cut.")
        names = first.name(self._settings.traits), second.name(second_fit._settings.traits)
        attrs = {"null": " = ".join(names), "level": level, "interval": interval, **self._attrs()}
        classical = all(isinstance(t.pivot, Atanh) and not t.sandwich for t in tables)
        invert = interval == DEFAULT_INTERVAL and not classical
        columns = comparison.difference(*sides, np.clip(between, -1, 1), invert)
        return first.dataset(columns, attrs | announce(notes))

    def wald_test(
        self,
        *,
        zero: Which | None = None,
        diagonal: Which | None = None,
        symmetric: Which | None = None,
        equal: Sequence[Which] | None = None,
        contrast: Contrast | None = None,
        value: ArrayLike = 0.0,
    ) -> xr.Dataset:
        """Test one hypothesis about many correlations at once.

        Args:
            zero: This block is zero.
            diagonal: This block has no resemblance across traits.
            symmetric: This interclass block is symmetric.
            equal: These blocks, or these entries, are equal.
            contrast: `contrast @ rho = value`. A dict from entries, or from names in `summary()`,
                to coefficients; a list of such; or an array with a column for each of those names.
            value: One number, or one for each row of the contrast.

        Returns:
            The chi-square `statistic`, its `df`, and a `p_value` from the F distribution, which
            allows for the estimated covariance. The attribute `null` states the hypothesis.

        Examples:
            >>> import mfam
            >>> fit = mfam.estimate(mfam.datasets.galton())
            >>> fit.wald_test(equal=[("father", "son"), ("mother", "son")]).null
            'father-son = mother-son'
        """
        parameters = self._parameters
        kinds: list[tuple[Any, Any]] = [
            (zero, parameters.zero),
            (diagonal, parameters.diagonal),
            (symmetric, parameters.symmetric),
            (equal, parameters.equal),
            (contrast, lambda rows: parameters.linear(rows, value)),
        ]
        stated = [(given, build) for given, build in kinds if given is not None]
        if len(stated) != 1 or (contrast is None and np.any(value)):
            raise InputError(
                "Give one of zero=, diagonal=, symmetric=, equal=, or contrast= with its value=."
            )
        return parameters.test(stated[0][1](stated[0][0])).assign_attrs(self._attrs())

    @property
    def _parameters(self) -> Parameters:
        blocks = {pair: table.entries for pair, table in self._tables.items()}
        return Parameters(self._source, blocks, self._view)
