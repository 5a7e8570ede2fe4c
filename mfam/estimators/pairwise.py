"""Missing values, entry by entry: each correlation uses everyone measured on what it needs."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from mfam._errors import InputError
from mfam._typing import Bools, Floats, Ints, Pair
from mfam.estimators.base import Estimator
from mfam.estimators.blocks import Options
from mfam.estimators.moments import Moments
from mfam.inference import classical
from mfam.inference.entries import Entries
from mfam.inference.pivots import Atanh, Estimates, Patchwork, Pivot
from mfam.inference.plugin import Lookup
from mfam.inference.sandwich import cross_product
from mfam.reduction.study import ReducedStudy
from mfam.results.source import Counts, Errors, Settings, Slopes

#: Each piece holds its own copy of the people. Beyond this many in all, pieces are made afresh.
_KEPT_PEOPLE = 1 << 22


class Pairwise(Estimator):
    """A complete-case fit for each piece of a block.

    Traits that the same people lack form a group, and a piece is the entries between two groups.
    Complete data are one piece, so they give just what `missing="drop"` gives.
    """

    def __init__(self, study: ReducedStudy, options: Options, settings: Settings) -> None:
        self.study, self.options, self.settings = study, options, settings
        self._fits: dict[tuple[tuple[str, int], ...], Moments] = {}

    def refit(self, study: ReducedStudy, families: Ints) -> "Pairwise":
        return Pairwise(study, self.options.resampled(families), self.settings)

    @cached_property
    def _groups(self) -> dict[str, Ints]:
        groups = {}
        for role, members in self.study.members.items():
            groups[role] = np.zeros(len(members.traits), dtype=np.intp)
            if members.missing is not None:
                masks = [column.tobytes() for column in np.packbits(members.missing, axis=0).T]
                groups[role] = pd.factorize(np.array(masks, dtype=object))[0]
        return groups

    def _piece(self, wanted: Mapping[str, set[int]]) -> tuple[Moments, dict[str, Ints]]:
        """The fit on some groups of each role's traits, and where those traits came from."""
        key = tuple((role, group) for role, groups in wanted.items() for group in sorted(groups))
        kept = {r: np.flatnonzero(np.isin(self._groups[r], list(g))) for r, g in wanted.items()}
        if (fit := self._fits.get(key)) is None:
            traits = {r: [self.study.traits[r][trait] for trait in kept[r]] for r in wanted}
            fit = Moments(self.study.restricted(traits), self.options, self.settings)
            if len(self._fits) * self.study.n_people < _KEPT_PEOPLE:
                self._fits[key] = fit
        return fit, kept

    def _pieces(self, entries: Entries) -> Iterator[tuple[Ints, Moments, Entries]]:
        """For each piece: the places of its entries, its fit, and what that fit calls them."""
        a, b = entries.pair
        groups = pd.DataFrame({"a": self._groups[a][entries.i], "b": self._groups[b][entries.j]})
        for places in groups.groupby(["a", "b"]).indices.values():
            own = entries[np.asarray(places)]
            wanted: dict[str, set[int]] = {a: set(), b: set()}
            for role, trait in own.slots:
                wanted[role].add(int(self._groups[role][trait[0]]))
            fit, kept = self._piece(wanted)
            i, j = np.searchsorted(kept[a], own.i), np.searchsorted(kept[b], own.j)
            yield np.asarray(places), fit, replace(own, i=i, j=j)

    def _gather(
        self, entries: Entries, rows: int, get: Callable[[Moments, Entries, Ints], object]
    ) -> Floats:
        """Something on (rows, entry), with NaN for the pieces that cannot be estimated."""
        values = np.full((rows, len(entries)), np.nan)
        for places, fit, own in self._pieces(entries):
            if fit.obstacle(own.pair) is None:
                values[:, places] = get(fit, own, places)
        return values

    def plug_in(self) -> Lookup:
        raise InputError("With missing='pairwise', the entries do not come from one model.")

    def obstacle(self, pair: Pair) -> str | None:
        entries = Entries.distinct(pair, self.study.traits, self.options.cross_traits)
        first = None
        for _, fit, _ in self._pieces(entries):
            if (reason := fit.obstacle(pair)) is None:
                return None
            first = first or reason
        return first

    def estimate(self, entries: Entries) -> Floats:
        return self._gather(entries, 1, lambda fit, own, _: fit.estimate(own)).ravel()

    def counts(self, entries: Entries) -> Counts:
        return Counts(*np.nan_to_num(self._gather(entries, 5, lambda fit, own, _: fit.counts(own))))

    def components(self, entries: Entries) -> tuple[Floats, Floats, Floats]:
        cross, first, second = self._gather(entries, 3, lambda fit, own, _: fit.components(own))
        return cross, first, second

    def totals(self, pair: Pair) -> None:
        return None

    def errors(self, entries: Entries) -> Errors:
        variance, bias = np.full((2, len(entries)), np.nan)
        remarks: dict[str, Bools] = {}
        for places, fit, own in self._pieces(entries):
            if reason := fit.obstacle(own.pair):
                found = {
                    f"no estimate, as {reason.split(': ', 1)[1][:-1]}": np.ones(len(own), bool)
                }
            else:
                variance[places], bias[places], remarked = fit.errors(own)
                found = dict(remarked)
            for remark, concerned in found.items():
                remarks.setdefault(remark, np.zeros(len(entries), bool))[places] = concerned
        return Errors(variance, bias, remarks)

    def null_variance(self, entries: Entries, variance: Floats, rho0: Floats) -> Floats:
        return self._gather(
            entries, 1, lambda fit, own, at: fit.null_variance(own, variance[at], rho0[at])
        ).ravel()

    def informing(self, entries: Entries) -> Floats:
        return self._gather(entries, 1, lambda fit, own, _: fit.informing(own)).ravel()

    def pivot(self, entries: Entries, known: Estimates) -> Pivot:
        return Patchwork(
            [
                (
                    at,
                    Atanh(known.take(at))
                    if fit.obstacle(own.pair)
                    else fit.pivot(own, known.take(at)),
                )
                for at, fit, own in self._pieces(entries)
            ]
        )

    def influence(self, entries: Entries) -> Floats:
        return self._gather(entries, len(self.clusters), lambda fit, own, _: fit.influence(own))

    def covariance(self, first: Entries, second: Entries, paired: bool = False) -> Floats:
        return cross_product(self.influence, first, second, paired, self.study.n_people)

    def special_limits(
        self, entries: Entries, method: str, level: float, progress: bool
    ) -> tuple[Floats, Mapping[str, Bools]]:
        raise InputError(classical.not_robust(method))

    def slopes(self, role: str) -> Slopes:
        names, n_traits = self.study.design(role).names, len(self.study.traits[role])
        values: dict[str, Floats] = {}
        families = None
        for group in np.unique(self._groups[role]):
            fit, kept = self._piece({role: {int(group)}})
            own = fit.slopes(role)
            families = families or own.families
            shared = [name for name in own.covariates if name in names]
            here, there = (
                [order.index(name) for name in shared] for order in (names, own.covariates)
            )
            for kind, slopes in own.values.items():
                shape = (*slopes.shape[:-2], len(names), n_traits)
                place = (..., np.array(here, dtype=np.intp)[:, None], kept[role])
                values.setdefault(kind, np.full(shape, np.nan))[place] = slopes[..., there, :]
        return Slopes(names, values, families)
