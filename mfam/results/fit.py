"""`Fit`: every block of correlations that a study can estimate."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mfam._errors import InputError, choose
from mfam._typing import Pair, Seed
from mfam.results import labelled
from mfam.results.joint import check_size, need_cross_traits
from mfam.results.reports import Reports
from mfam.results.source import IntervalOptions
from mfam.results.tables import COUNTS, DEFAULT_INTERVAL, EntryTable, add_intervals, announce
from mfam.results.views import View, Which

_WITH_ITSELF = {"se": 0.0, "bias": 0.0, "p_value": np.nan}


class Fit(Reports):
    """Correlations, from `estimate`, `maximum_likelihood` or `estimate_relatives`.

    Two roles name a block: different roles an interclass block, and one role twice an intraclass
    block. `trait_a` belongs to the role that is named first. Where a method takes a `pair`, it
    also takes the block's printed name, such as `"mother-child"` or `"half_sib"`; or one entry, as
    `(role_a, role_b, trait_a, trait_b)` or `(name, trait_a, trait_b)`. Roles may be left out where
    only one block fits the call.

    Whatever casts doubt on a number is raised as an `InferenceWarning`, and kept in the result's
    `notes` attribute.
    """

    @property
    def pairs(self) -> tuple[Pair, ...]:
        """The blocks that were estimated."""
        return tuple(self._tables)

    @property
    def notes(self) -> tuple[str, ...]:
        """Who was left out, which blocks failed, and which assumptions are in doubt."""
        return self._notes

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
        view = self._view(self._complete() if pair is None else pair)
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
        view = self._view(self._complete(role_a, role_b, intraclass=False))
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
        view = self._view(self._complete(role, role, intraclass=True))
        return self._block(view, level, interval, IntervalOptions(n_resamples, rng, progress))

    def phenotypic(self, role: str | None = None, *, level: float = 0.95) -> xr.Dataset:
        """The ordinary correlations between the traits of one person, after any adjusting.

        Their errors allow for the people being related. The result is laid out as that of
        `intraclass`. In a fit from `estimate_relatives` everyone shares them, so give no role.
        """
        need_cross_traits(self._source, "The correlations within a person")
        role, traits = self._role(role), self._settings.traits
        view = View.of((role, role), traits)
        apart = view.entries.i != view.entries.j
        if not apart.any():
            raise InputError(f"Role {role!r} has one trait, and it takes two for a correlation.")
        table = EntryTable(self._source, replace(view.entries[apart], same_person=True))
        (block,) = add_intervals([table], level, DEFAULT_INTERVAL, IntervalOptions())
        cells = {}
        for name, values in block.columns.items():
            whole = np.full(len(apart), _WITH_ITSELF.get(name, 1.0))
            whole[apart] = values
            cells[name] = whole[view.index]
        attrs = {**self._attrs(), "n_people": round(table.counts.n_pairs.max()), "level": level}
        attrs |= {} if self._settings.blocks else {"role": role}
        return view.dataset(cells, attrs | announce(block.sentences))

    def components(self, role_a: str | None = None, role_b: str | None = None) -> xr.Dataset:
        """The covariance estimates behind a block.

        Returns:
            `cross` on (trait_a, trait_b), `total_a` on (trait_a, trait_c) and `total_b` on
            (trait_b, trait_d). With `missing="pairwise"` or without cross traits, each entry has
            its own two variances, and the totals have the dimensions of `cross`.
        """
        view = self._view(self._complete(role_a, role_b))
        return labelled.components(self._source, view, self._block_attrs(view))

    def slopes(self, role: str | None = None) -> xr.Dataset:
        """A role's regression on the covariates in `adjust=`, on (covariate, trait).

        Returns:
            For a moment fit, the slopes `between` families' means, and `within` families (on
            `family` too, with `slopes="family"`). For a likelihood fit, `estimate` and `se`.
            Constant and collinear covariates have none.
        """
        return labelled.slopes(self._source, self._role(role))

    def influence(self, pair: Which | None = None) -> xr.DataArray:
        """Each estimate less what it is without each family, on (family, trait_a, trait_b).

        The 25 families that matter most are left out in turn and the fit repeated. The rest have a
        close approximation. In a fit from `estimate_relatives`, a family is a connected pedigree.
        """
        view = self._view(self._complete() if pair is None else pair)
        check_size(self._settings.n_families * view.index.size, "Name a single entry.")
        ids, moved = self._source.leave_one_out(view.entries)
        cells = {"influence": moved[:, view.index]}
        found = view.dataset(cells, {}, leading={"family": ids})["influence"]
        return found.assign_attrs(self._block_attrs(view))

    def diagnostics(self) -> pd.DataFrame:
        """The checks that were made of the fit's assumptions; those that failed gave warnings.

        Returns:
            A row for each check. Its `figure` is the largest change that its remedy made to an
            estimate; for normality, it is the factor by which errors or p-values are off. The
            `verdict` is "ok", "warning" or "not checked", with the `finding` and any `advice`.
        """
        rows = {c.name: (c.figure, c.verdict, c.finding, c.advice) for c in self._checks}
        columns = ["figure", "verdict", "finding", "advice"]
        return pd.DataFrame(rows.values(), pd.Index(list(rows), name="check"), columns)

    def _role(self, role: str | None) -> str:
        """The role that was named; or the only one, and in a pedigree any."""
        roles = list(self._settings.traits)
        if role is None and (len(roles) == 1 or self._settings.blocks):
            return roles[0]
        return choose("role", role, roles)

    def _block(
        self, view: View, level: float, interval: str, options: IntervalOptions
    ) -> xr.Dataset:
        (block,) = add_intervals([self._table(view)], level, interval, options)
        columns: dict[str, Any] = block.columns
        if self._settings.missing in ("pairwise", "use"):
            counts = [getattr(block.table.counts, name).astype(int) for name in COUNTS]
            ordered = [counts[0], *counts[1:][:: -1 if view.flipped else 1]]
            columns |= dict(zip(COUNTS, ordered, strict=True))
            columns["n_pairs"] = block.table.counts.n_pairs.round().astype(int)
        attrs = self._block_attrs(view) | {"level": level, "interval": interval}
        cells = {name: values[view.index] for name, values in columns.items()}
        return view.dataset(cells, attrs | announce(block.sentences))
