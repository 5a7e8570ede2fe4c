"""A fitted mixed model's components as a Dataset: covariances, proportions and correlations."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from mfam._notes import Note, doubt, fact
from mfam._typing import Bools, Ints
from mfam.inference.cone import Ratios
from mfam.inference.regions import Quantities
from mfam.mixed.estimator import MixedEstimator
from mfam.mixed.intervals import ROUGH, ProfileRegion, is_profiled
from mfam.mixed.meaning import repeatability_forms
from mfam.results.variance import Caveat, flagged_dataset

#: What is given of each quantity, in the order of the first axis of `Quantities.values`.
_SUFFIXES = ("", "_se", "_lower", "_upper")
#: With negative components a proportion has no range, and its limits are cut off here.
_WIDEST = (-5.0, 6.0)
APPROXIMATE = fact(
    "approximate_limits",
    "In a model this large the limits approximate the profile likelihood's, and are marked "
    "`approximate`. With many traits and few individuals they can be too narrow",
    "model.profile gives any of them exactly",
)


class Intervals:
    """The estimates and limits of any entries of a fit's components.

    An entry is a component and two reported traits, and each method takes an array of each.

    Args:
        last_step: How closely limits follow the true profile, as `ProfileRegion` takes it.
    """

    def __init__(self, fit: MixedEstimator, level: float, last_step: float | None) -> None:
        self.fit, self.random, self.last_step = fit, fit.random, last_step
        self.region = ProfileRegion.of(fit, level, last_step)

    def proportions(self, component: Ints, first: Ints, second: Ints) -> Quantities:
        """The entries over the total standard deviations. Across traits the limits are Wald's."""
        result = self.region.ratios(
            self.random.proportion_forms(component, first, second), first == second
        )
        if self.fit.spec.allow_negative:
            result.values[2:] = np.clip(result.values[2:], *_WIDEST)
        else:
            result.values[2:, first != second] = np.clip(result.values[2:, first != second], -1, 1)
        return result

    def covariances(self, component: Ints, first: Ints, second: Ints, profiled: bool) -> Quantities:
        """The entries in the traits' units. Across traits the limits are Wald's."""
        rows = self.random.select(component, first, second)
        sd = np.sqrt(np.abs(self.random.totals @ self.fit.theta))
        units = sd[first] * sd[second]
        forms = Ratios.linear(rows / units[:, None]).forms
        values, approximate = self.region.ratios(forms, (first == second) & profiled)
        return Quantities(values * units * self.fit.sd[first] * self.fit.sd[second], approximate)

    def correlations(self, component: Ints, first: Ints, second: Ints, weak: Bools) -> Quantities:
        """The components' own correlations; NaN where a variance is not positive.

        Args:
            weak: The entries for which a variance could be zero, so that any correlation fits.
        """
        fit, forms = self.fit, self.random.correlation_forms(component, first, second)
        weak = weak & fit.free[self.random.numbers[component, first, second]]
        result = self.region.correlations(forms, ~fit.blank[component, first, second], weak)
        if not fit.spec.allow_negative:
            result.values[[0, 2, 3]] = np.clip(result.values[[0, 2, 3]], -1, 1)
        return result

    def phenotypic(self) -> Quantities:
        """The correlations of the total, on (trait, trait); NaN if no record can have both."""
        fit, random, n = self.fit, self.random, len(self.random.groups)
        first, second = np.indices((n, n)).reshape(2, -1)
        total = np.zeros((n * n, len(fit.theta)))
        for component, name in enumerate(random.names):
            part = random.proportion_forms(component, first, second)[0]
            mirror = part.reshape(n, n, -1).swapaxes(0, 1).reshape(part.shape)
            total += part + mirror if name == "PE~E" else (part + mirror) / 2
        group, has_e = random.groups.group, random.numbers[-1, first, second] >= 0
        known = has_e | (group[first] == group[second])
        for direction in fit.hidden.values():
            known &= np.abs(total @ direction) <= 1e-6 * np.abs(total) @ np.abs(direction)
        forms = np.stack([total, random.totals[first], random.totals[second]])
        values, approximate = self.region.correlations(forms, known, np.zeros(n * n, dtype=bool))
        return Quantities(np.where(known, values, np.nan), approximate).reshaped((n, n))

    def repeatabilities(self) -> Quantities | None:
        """Each reported trait's repeatability, or NaN; None, if no trait has repeated records."""
        forms, repeated = repeatability_forms(self.fit)
        if not repeated.any():
            return None
        values, approximate = self.region.ratios(forms, repeated)
        return Quantities(np.where(repeated, values, np.nan), approximate)


class ComponentEstimates:
    """Every entry of a fit's components, on (component, trait, trait), found when it is used."""

    def __init__(self, fit: MixedEstimator, level: float) -> None:
        self.fit, self.level, self.shape = fit, level, fit.random.numbers.shape
        self.intervals = Intervals(fit, level, ROUGH if is_profiled(fit) else None)
        self.entries = np.indices(self.shape).reshape(3, -1)

    @cached_property
    def proportions(self) -> Quantities:
        """The components over the total standard deviations."""
        return self.intervals.proportions(*self.entries).reshaped(self.shape)

    @cached_property
    def weak(self) -> Bools:
        """The entries for which one of the two variances could be zero."""
        could_vanish = np.einsum("cii->ci", self.proportions.values[2]) <= 0
        first, second = could_vanish[self.fit.random.between.T]
        return np.asarray(first[:, :, None] | second[:, None, :])

    @cached_property
    def correlations(self) -> Quantities:
        """The components' own correlations."""
        component, first, second = self.entries
        found = self.intervals.correlations(component, first, second, self.weak.ravel())
        return found.reshaped(self.shape)

    @cached_property
    def covariances(self) -> Quantities:
        """The components in the traits' units."""
        return self._covariances(profiled=True)

    def _covariances(self, profiled: bool) -> Quantities:
        component, first, second = self.entries
        return self.intervals.covariances(component, first, second, profiled).reshaped(self.shape)

    @cached_property
    def repeatabilities(self) -> Quantities | None:
        """The repeatabilities, on trait."""
        return self.intervals.repeatabilities()

    def dataset(
        self,
        attrs: Mapping[str, Any],
        notes: Sequence[Note],
        caveats: Sequence[Caveat],
        whole: bool,
    ) -> xr.Dataset:
        """The Dataset; unless it is to be `whole`, without the covariances' limits."""
        fit, traits = self.fit, list(self.fit.random.groups.labels)
        kinds = {
            "": self.proportions,
            "correlation": self.correlations,
            "covariance": self.covariances if whole else self._covariances(profiled=False),
        }
        values = {
            (name + suffix).lstrip("_") or "estimate": np.where(fit.blank, np.nan, part)
            for name, estimates in kinds.items()
            for suffix, part in zip(_SUFFIXES, estimates.values, strict=True)
        }
        coords = {"component": fit.random.names, "trait_a": traits, "trait_b": traits}
        attrs = {**attrs, "level": self.level, "quantity": "proportion of variance"}
        approximate = np.any([estimates.approximate for estimates in kinds.values()], axis=0)
        notes = [*notes, *self.notes(approximate.any())]
        dataset = flagged_dataset(values, self._flags(), coords, attrs, notes, caveats)
        dataset["approximate"] = tuple(coords), approximate
        if not whole:
            dataset = dataset.drop_vars(["covariance_lower", "covariance_upper"])
        if self.repeatabilities is None:
            return dataset.copy(deep=True)
        repeatability = zip(_SUFFIXES, self.repeatabilities.values, strict=True)
        variables = {f"repeatability{suffix}": ("trait", part) for suffix, part in repeatability}
        return dataset.assign_coords(trait=traits).assign(variables).copy(deep=True)

    def notes(self, any_approximate: bool) -> list[Note]:
        """The note on limits that are not on the true profile."""
        if not any_approximate:
            return []
        if self.intervals.last_step is None:
            return [APPROXIMATE]
        finding = "The profile likelihood could not be followed to the limits marked `approximate`"
        return [fact("approximate_limits", finding)]

    def _flags(self) -> dict[Note, Bools]:
        """The entries to flag. Most of these are facts: the intervals allow for them."""
        fit, numbers = self.fit, self.fit.random.numbers
        proportions, correlations = self.proportions.values[0], self.correlations.values[0]
        is_variance = np.append(fit.random.is_variance, False)[numbers]
        estimated = fit.free[numbers] & ~is_variance
        outside = is_variance & ((proportions < 0) | (proportions > 1 + 1e-9))
        outside |= estimated & (np.abs(correlations) > 1 + 1e-9)
        return {
            fact("no_estimate", "no estimate, as the data do not determine this covariance"): (
                np.append(fit.unknown, False)[numbers]
            ),
            fact(
                "undefined",
                "no correlation, as a trait's variance in this component is not positive",
            ): estimated & np.isnan(correlations),
            fact(
                "weak_denominator",
                "the correlation says little, as a trait's variance in this component could "
                "be zero",
            ): estimated & self.weak & np.isfinite(correlations),
            fact(
                "out_of_range", "the estimate is outside its range, as allow_negative=True permits"
            ): outside & fit.spec.allow_negative,
            fact("assumed", "the model takes the component as the same in both groups"): (
                is_variance & ~np.eye(numbers.shape[1], dtype=bool)
            ),
            doubt("not_converged", "the fit has not converged"): np.array(not fit.converged),
        }
