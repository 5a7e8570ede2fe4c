"""`Fit`: every block of correlations that a study can estimate, with labels."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from mfam._errors import InputError, choose
from mfam._notes import announced, doubt, not_yet_shown
from mfam._typing import Pair, Seed
from mfam.inference import intervals
from mfam.results import comparison, labelled
from mfam.results.export import exportable
from mfam.results.fit_data import FitData
from mfam.results.hypotheses import Contrast, Parameters
from mfam.results.joint import check_size, indefiniteness, joint_covariance, need_cross_traits
from mfam.results.matrices import check_digits, grids, one_block, side_by_side
from mfam.results.source import HasLeaveOneOut, HasSlopes, IntervalOptions
from mfam.results.tables import (
    COUNTS,
    DEFAULT_INTERVAL,
    LABELS,
    add_intervals,
    notes_of,
    summarise,
)
from mfam.results.views import View, Which

#: The statistics of a trait's correlation with itself within a person, where they are not 1.
_WITH_ITSELF = {"se": 0.0, "bias": 0.0, "p_value": np.nan}
_CLIPPED = doubt(
    "clipped", "The correlation between two estimates came out beyond +/-1, and was cut."
)


class Fit:
    """Correlations, from `estimate`, `maximum_likelihood` or `estimate_relatives`.

    Two roles name a block: different roles an interclass block, and one role twice an intraclass
    block. `trait_a` belongs to the role that is named first. Where a method takes a `pair`, it
    also takes the block's printed name, such as `"mother-child"` or `"half_sib"`; or one entry, as
    `(role_a, role_b, trait_a, trait_b)` or `(name, trait_a, trait_b)`. Roles may be left out where
    only one block fits the call.

    Whatever casts doubt on a number is raised as an `InferenceWarning`, and kept in the result's
    `notes` attribute.
    """

    def __init__(self, data: FitData) -> None:
        self._data, self._source, self._settings = data, data.source, data.settings

    @property
    def pairs(self) -> tuple[Pair, ...]:
        """The blocks that were estimated."""
        return self._data.pairs

    @property
    def notes(self) -> tuple[str, ...]:
        """The fit's facts and warnings: who was left out, and which assumptions are in doubt."""
        return self._data.notes

    def block(
        self,
        pair: Which | None = None,
        *,
        level: float = 0.95,
        interval: str = DEFAULT_INTERVAL,
        n_resamples: int = 2000,
        rng: Seed = None,
        progress: bool = True,
    ) -> xr.Dataset:
        """Any block or entry, by its roles or its name. The rest is as in `interclass`.

        Examples:
            >>> import mfam
            >>> fit = mfam.estimate(mfam.datasets.galton())
            >>> round(fit.block("father-son").estimate.item(), 2)
            0.43
        """
        view = self._data.view(self._data.complete() if pair is None else pair)
        return self._block(view, level, interval, IntervalOptions(n_resamples, rng, progress))

    def interclass(
        self,
        role_a: str | None = None,
        role_b: str | None = None,
        *,
        level: float = 0.95,
        interval: str = DEFAULT_INTERVAL,
        n_resamples: int = 2000,
        rng: Seed = None,
        progress: bool = True,
    ) -> xr.Dataset:
        """The correlations between two different roles.

        Args:
            role_a: The role whose traits are `trait_a`.
            role_b: The role whose traits are `trait_b`.
            level: The confidence level.
            interval: `"small_sample"`, `"atanh_t"`, `"atanh"`, `"wald"`, `"fisher"` or
                `"bootstrap"`; or `"profile"`, for a likelihood fit.
            n_resamples: The number of bootstrap samples.
            rng: A seed or generator for the bootstrap.
            progress: Whether a slow interval shows a progress bar.

        Returns:
            `estimate`, `se`, `bias`, `lower`, `upper` and `p_value` (two-sided, of zero) on
            (trait_a, trait_b), or on `trait` without cross traits. With `missing="pairwise"`,
            each entry's `n_families`, `n_a`, `n_b` and `n_pairs` too; otherwise they are
            attributes.
        """
        if role_a is not None and role_a == role_b:
            raise InputError(f"Both roles are {role_a!r}. Use fit.intraclass({role_a!r}).")
        view = self._data.view(self._data.complete(role_a, role_b, intraclass=False))
        return self._block(view, level, interval, IntervalOptions(n_resamples, rng, progress))

    def intraclass(
        self,
        role: str | None = None,
        *,
        level: float = 0.95,
        interval: str = DEFAULT_INTERVAL,
        n_resamples: int = 2000,
        rng: Seed = None,
        progress: bool = True,
    ) -> xr.Dataset:
        """The correlations between two members of one role, such as sibs.

        The arguments and the result are those of `interclass`. A trait with itself also has the
        intervals `"f"`, `"thomas_hultquist"` and `"exact"`. A negative estimate is kept.
        """
        view = self._data.view(self._data.complete(role, intraclass=True))
        return self._block(view, level, interval, IntervalOptions(n_resamples, rng, progress))

    def phenotypic(self, role: str | None = None, *, level: float = 0.95) -> xr.Dataset:
        """The ordinary correlations between the traits of one individual, after any adjusting.

        Their standard errors allow for the individuals being related. The result is laid out as
        that of `intraclass`. In a fit from `estimate_relatives` everyone shares them, so give no
        role.
        """
        view, table, places = self._data.within_individual(role)
        (block,) = add_intervals([table], level, DEFAULT_INTERVAL, IntervalOptions())
        cells = {
            name: np.where(places >= 0, values[places], _WITH_ITSELF.get(name, 1.0))
            for name, values in block.columns.items()
        }
        attrs = {
            **self._data.attrs(),
            "n_people": round(table.counts.n_pairs.max()),
            "level": level,
        }
        attrs["quantity"] = "phenotypic correlation"
        attrs |= {} if self._settings.by_relationship else {"role": view.pair[0]}
        return view.dataset(cells, attrs | announced(block.notes))

    def components(self, role_a: str | None = None, role_b: str | None = None) -> xr.Dataset:
        """The covariance estimates behind a block.

        Returns:
            `cross` on (trait_a, trait_b), `total_a` on (trait_a, trait_c) and `total_b` on
            (trait_b, trait_d). With `missing="pairwise"` or without cross traits, each entry has
            its own two variances, and the totals have the dimensions of `cross`.
        """
        view = self._data.view(self._data.complete(role_a, role_b))
        return labelled.components(self._source, view, self._data.block_attrs(view))

    def slopes(self, role: str | None = None, *, level: float = 0.95) -> xr.Dataset:
        """A role's regression on the covariates in `adjust=`, on (covariate, trait).

        Returns:
            `estimate`, `se`, `lower`, `upper` and `p_value`, which allow for relatives being alike.
            For nuclear families by moments, the estimate combines the slope `between` families'
            means with that `within` them, which are there too; with `slopes="family"` it is the
            first, and the second is on `family`. Constant and collinear covariates have none.
        """
        if not isinstance(self._source, HasSlopes):
            raise InputError("This kind of fit has no regression slopes.")
        fitted = self._source.slopes(role := self._data.role(role))
        if not fitted.covariates:
            raise InputError(f"Role {role!r} is not adjusted for any covariate that varies in it.")
        return labelled.slopes(fitted, self._settings.traits[role], level).assign_attrs(role=role)

    def influence(self, pair: Which | None = None) -> xr.DataArray:
        """Each estimate less what it is without each family, on (family, trait_a, trait_b).

        The 25 families that matter most are left out in turn and the fit repeated. The rest have a
        close approximation. In a fit from `estimate_relatives`, a family is a connected pedigree.
        """
        view = self._data.view(self._data.complete() if pair is None else pair)
        check_size(self._settings.n_families * view.index.size, "Name a single entry.")
        if not isinstance(self._source, HasLeaveOneOut):
            raise InputError("This kind of fit cannot leave its families out one by one.")
        ids, change = self._source.leave_one_out(view.entries)
        dataset = view.dataset({"influence": change[:, view.index]}, {}, leading={"family": ids})
        return dataset["influence"].assign_attrs(self._data.block_attrs(view))

    def diagnostics(self) -> pd.DataFrame:
        """The checks that were made of the fit's assumptions; those that failed gave warnings.

        Returns:
            A row for each check. Its `figure` is the largest change that its remedy made to an
            estimate; for normality, it is the factor by which standard errors or p-values are
            off. The
            `verdict` is "ok", "warning" or "not checked", with the `finding` and any `advice`.
        """
        return labelled.diagnostics(self._data.checks)

    def cov(self, pair1: Which | None = None, pair2: Which | None = None) -> xr.DataArray:
        """The covariance of the estimates themselves, not scaled by N.

        Returns:
            With two pairs, an array on (trait_a, trait_b, trait_c, trait_d); with one, that block
            with itself. With none, every distinct correlation on (parameter_a, parameter_b), in
            the order of `summary()`. An array of more than 25 million numbers is refused.
        """
        attrs = self._data.attrs()
        if (pair1 := pair1 or pair2) is not None:
            views = self._data.view(pair1), self._data.view(pair2 or pair1)
            return labelled.covariance(self._source, *views, attrs)
        if len({trait for traits in self._settings.traits.values() for trait in traits}) > 1:
            need_cross_traits(self._source, "The covariance of all correlations")
        values = joint_covariance(
            self._source, [table.entries for table in self._data.tables.values()]
        )
        coords = dict.fromkeys(("parameter_a", "parameter_b"), self._parameters.names)
        return xr.DataArray(
            values, coords, tuple(coords), "cov", attrs | announced(indefiniteness(values))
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
        view = self._data.view(self._data.complete() if pair is None else pair)
        null, table = view.per_entry(rho0, "rho0"), self._data.table(view)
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
        attrs |= self._data.attrs() | announced(table.notes)
        return view.dataset({k: v[view.index] for k, v in columns.items()}, attrs)

    def compare(
        self,
        pair1: Which,
        pair2: Which,
        *,
        other: "Fit | None" = None,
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
        if other is self or not isinstance(other, Fit | None):
            raise InputError("other= takes the fit to a different, independent study.")
        if other is not None:
            comparison.check_independent([self._settings, fit_data(other).settings])
        second_fit, options = fit_data(other or self), IntervalOptions(n_resamples, rng, progress)
        first = self._data.view(pair1)
        second = second_fit.view(pair2).aligned(first)
        tables = [self._data.table(first), second_fit.table(second)]
        groups = [tables] if other is None else [tables[:1], tables[1:]]
        blocks = [
            block for group in groups for block in add_intervals(group, level, interval, options)
        ]
        sides = comparison.Compared.of(first, blocks[0]), comparison.Compared.of(second, blocks[1])
        notes = notes_of(blocks)
        between = np.zeros(first.index.size)
        if other is None:
            between = comparison.CORRELATIONS[correlation](
                self._source, *(side.table for side in sides)
            )
        if (np.abs(between) > 1 + 1e-6).any():
            notes.append(_CLIPPED)
        names = first.name(self._settings.traits), second.name(second_fit.settings.traits)
        attrs = {
            "null": " = ".join(names),
            "level": level,
            "interval": interval,
            **self._data.attrs(),
        }
        attrs["quantity"] = "difference between correlations"
        classical = all(t.pivot.is_atanh and not t.sandwich for t in tables)
        invert = interval == DEFAULT_INTERVAL and not classical
        columns = comparison.difference(*sides, np.clip(between, -1, 1), invert)
        return first.dataset(columns, attrs | announced(notes))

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
        stated = [kind for kind in kinds if kind[0] is not None]
        if len(stated) != 1 or (contrast is None and np.any(value)):
            raise InputError(
                "Give one of zero=, diagonal=, symmetric=, equal=, or contrast= with its value=."
            )
        ((given, state),) = stated
        return parameters.test(state(given)).assign_attrs(self._data.attrs())

    def summary(
        self,
        *,
        level: float = 0.95,
        interval: str = DEFAULT_INTERVAL,
        p_adjust: str | None = None,
        n_resamples: int = 2000,
        rng: Seed = None,
        progress: bool = True,
    ) -> pd.DataFrame:
        """A row for each distinct correlation, with its counts and any note.

        Args:
            p_adjust: `"holm"` or `"benjamini_hochberg"` adds `p_adjusted`, over all the rows.
                The other arguments are those of `interclass`.
        """
        blocks = self._data.with_intervals(
            level, interval, IntervalOptions(n_resamples, rng, progress)
        )
        frame = summarise(blocks)
        if p_adjust is not None:
            adjusted = intervals.adjust_p_values(frame["p_value"].to_numpy(), p_adjust)
            frame.insert(list(frame).index("p_value") + 1, "p_adjusted", adjusted)
        notes = announced(notes_of(blocks))
        frame.attrs.update(self._data.attrs() | {"level": level, "interval": interval} | notes)
        return frame

    def to_xarray(
        self,
        *,
        level: float = 0.95,
        interval: str = DEFAULT_INTERVAL,
        cov: bool = False,
        rng: Seed = None,
    ) -> xr.Dataset:
        """The whole fit on a `parameter` dimension: `summary()` and each entry's components.

        Args:
            cov: Whether to add the joint covariance.
        """
        frame = self.summary(level=level, interval=interval, rng=rng)
        parts = [self._source.components(table.entries) for table in self._data.tables.values()]
        frame[["cross", "total_a", "total_b"]] = np.hstack(parts).T
        frame["n_pairs"] = frame["n_pairs"].astype(float)  # Too many for netCDF's integers.
        dataset = xr.Dataset(
            {name: ("parameter", np.array(column.tolist())) for name, column in frame.items()},
            {"parameter": frame.index.tolist()},
            {**frame.attrs, "quantity": "correlation between relatives"},
        ).set_coords([name for name in ("relationship", *LABELS) if name in frame])
        if notes := " ".join([*self._data.notes, dataset.attrs.get("notes", "")]).strip():
            dataset.attrs["notes"] = notes
        return dataset.assign(cov=self.cov()) if cov else dataset

    def table(
        self,
        pair: Which | None = None,
        digits: int = 2,
        *,
        level: float = 0.95,
        interval: str = DEFAULT_INTERVAL,
        rng: Seed = None,
    ) -> pd.DataFrame:
        """Estimates and intervals as text, such as "0.40 (0.32, 0.47)", for a paper.

        With a `pair`, that block as a matrix. Without, a column for each block, and a row for each
        trait and then for each two traits. pandas' `to_latex(escape=True)`, `to_markdown` and
        `to_excel` take it from there.

        Examples:
            >>> import mfam
            >>> mfam.estimate(mfam.datasets.galton()).table("father-son")
                                  son height
            father height  0.43 (0.33, 0.53)
        """
        check_digits(digits)
        view = None if pair is None else self._data.view(pair)
        tables = list(self._data.tables.values()) if view is None else [self._data.table(view)]
        blocks = add_intervals(tables, level, interval, IntervalOptions(rng=rng))
        notes = announced(notes_of(blocks))
        if view is None or not self._settings.cross_traits:
            table = side_by_side(summarise(blocks), digits)
        else:
            table = one_block(grids(summarise(blocks))[0], view.flipped, digits)
        table.attrs.update(self._data.attrs() | {"level": level, "interval": interval} | notes)
        return exportable(table)

    def to_text(
        self, *, level: float = 0.95, interval: str = DEFAULT_INTERVAL, rng: Seed = None
    ) -> str:
        """Every correlation, rounded, as a table of plain text."""
        return self._data.listing(level, interval, rng).text()

    def to_html(
        self, *, level: float = 0.95, interval: str = DEFAULT_INTERVAL, rng: Seed = None
    ) -> str:
        """Every correlation, rounded, as a table in a fragment of HTML."""
        return self._data.listing(level, interval, rng).html()

    def __repr__(self) -> str:
        return self._data.matrices(precise_first=True).text()

    def _repr_html_(self) -> str:
        display = self._data.matrices(precise_first=True)
        return replace(display, notes=not_yet_shown(display.notes)).html()

    def _block(
        self, view: View, level: float, interval: str, options: IntervalOptions
    ) -> xr.Dataset:
        (block,) = add_intervals([self._data.table(view)], level, interval, options)
        columns: dict[str, Any] = block.columns
        if self._settings.missing in ("pairwise", "use"):
            counts = [getattr(block.table.counts, name).astype(int) for name in COUNTS]
            ordered = [counts[0], *counts[1:][:: -1 if view.flipped else 1]]
            columns |= dict(zip(COUNTS, ordered, strict=True))
            columns["n_pairs"] = block.table.counts.n_pairs.round().astype(int)
        attrs = self._data.block_attrs(view) | {"level": level, "interval": interval}
        attrs["quantity"] = "correlation between relatives"
        cells = {name: values[view.index] for name, values in columns.items()}
        return view.dataset(cells, attrs | announced(block.notes))

    @property
    def _parameters(self) -> Parameters:
        blocks = {pair: table.entries for pair, table in self._data.tables.items()}
        return Parameters(self._source, blocks, self._data.view)


def fit_data(fit: object) -> FitData:
    """What a user's `Fit` holds. Anything else is refused."""
    if not isinstance(fit, Fit):
        raise InputError(
            f"Expected a Fit itself, not this {type(fit).__name__}. Make one with mfam.estimate, "
            "mfam.estimate_relatives or mfam.maximum_likelihood."
        )
    return fit._data  # noqa: SLF001
