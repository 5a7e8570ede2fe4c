"""The confidence region of variance components, recovered from their Dataset alone."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from mfam._errors import InputError
from mfam._linalg import divide, floored_inverse
from mfam._typing import Floats, Ints
from mfam.inference import delta
from mfam.inference.cone import Ratios
from mfam.inference.intervals import quantile
from mfam.inference.regions import ConeRegion, Reached, RecoveredRegion, Region
from mfam.results.variance import entry_labels, is_between_components, same_trait, traits_of


class SavedComponents:
    """A Dataset of components that has their `cov`, as a vector theta of its distinct entries.

    theta is in units of the traits' total standard deviations.

    Attributes:
        numbers: The place in theta of each entry, on (component, trait, trait).
        units: What those are multiplied by, to give `covariance`; NaN where that has no estimate.
    """

    def __init__(self, parts: xr.Dataset) -> None:
        if "cov" not in parts:
            raise InputError(
                "These components lack their sampling covariance. Give the mixed model or its "
                "to_xarray(), or call variance_components with cov=True."
            )
        self.parts, self.traits = parts, traits_of(parts)
        self.names = [str(name) for name in parts["component"].to_numpy()]
        labels, (component, a, b) = entry_labels(self.names, self.traits)
        self._traits_of_entry, shape = (a, b), (len(self.names), *[len(self.traits)] * 2)
        self.numbers = np.empty(shape, dtype=np.intp)
        self.numbers[component, b, a] = np.arange(len(a))
        self.numbers[component, a, b] = np.arange(len(a))

        values = parts["covariance"].transpose("component", ...).to_numpy().reshape(shape)
        total = np.abs(np.nansum(same_trait(parts["covariance"]), axis=0))
        sd = np.sqrt(np.where(total > 0, total, 1))
        self.units = np.outer(sd, sd) + 0 * values
        self._theta = np.nan_to_num(values[component, a, b] / (sd[a] * sd[b]))
        place = {str(label): n for n, label in enumerate(parts["component_a"].to_numpy())}
        if not set(labels) <= set(place):
            raise InputError("Keep the traits in their order, and leave `cov` whole.")
        chosen = [place[label] for label in labels]
        covariance = parts["cov"].to_numpy()[np.ix_(chosen, chosen)]
        # The score holds only for all the entries together. Without it, limits are wider.
        score = (
            parts["score"].to_numpy()[chosen]
            if "score" in parts and len(chosen) == len(place)
            else 0
        )
        self._score = score * sd[a] * sd[b]
        self._covariance = covariance / np.outer(sd[a] * sd[b], sd[a] * sd[b])

    def region(self, level: float) -> Region:
        """The region, with the asymmetry that the Dataset's own limits show."""
        covariance = np.nan_to_num(self._covariance)
        skewed = _ProportionsRegion.of(self, self._theta, covariance, self._traits_of_entry, level)
        if self.parts.attrs.get("allow_negative", 1):
            return skewed
        information = floored_inverse(self._covariance)
        parts = list(self.numbers[~is_between_components(self.parts)])
        free = np.ones(len(covariance), dtype=bool)
        return _BoundedRegion(
            self._theta, covariance, self._score, information, parts, free, level, skewed
        )


@dataclass(frozen=True, eq=False)
class _ProportionsRegion:
    """The region of components, from that of their proportions and of the total variances."""

    theta: Floats
    covariance: Floats
    traits: tuple[Ints, Ints]
    recovered: RecoveredRegion

    @classmethod
    def of(
        cls,
        saved: SavedComponents,
        theta: Floats,
        covariance: Floats,
        traits: tuple[Ints, Ints],
        level: float,
    ) -> "_ProportionsRegion":
        (a, b), own, variances = traits, np.eye(len(theta)), saved.numbers.diagonal(0, 1, 2)
        totals = own[variances].sum(axis=0)
        jacobian = np.vstack([own - theta[:, None] * (totals[a] + totals[b]) / 2, totals])
        estimates, joint = (
            np.append(theta, np.ones(len(totals))),
            jacobian @ covariance @ jacobian.T,
        )
        # How many standard errors away each limit is. One at the end of its range tells nothing.
        z, se = float(quantile(level)), np.sqrt(np.maximum(joint.diagonal(), 0))
        estimate, error, *limits = (
            same_trait(saved.parts[name]) for name in ("estimate", "se", "lower", "upper")
        )
        shown = divide(np.abs(limits - estimate), error * quantile(saved.parts.attrs["level"]))
        usable = (np.isfinite(limits) & ~np.isin(limits, (0, 1)) & (error > 0)).all(axis=0)
        if not saved.parts.attrs.get("allow_negative", 1) and not usable.all():
            shown = np.maximum(shown, 1)  # The boundary may be what has shortened a limit.
        deviates = np.full((2, len(se)), z)
        deviates[:, variances] *= np.where(
            usable, shown ** (z / quantile(saved.parts.attrs["level"])), 1
        )
        reach = deviates * se * [[-1], [1]]
        reach[:, len(theta) :] = np.expm1(reach[:, len(theta) :])
        return cls(theta, covariance, traits, RecoveredRegion(estimates, joint, estimates + reach))

    def reach(self, quantities: Ratios) -> Reached:
        """Where each of some linear quantities is greatest."""
        (a, b), n, forms = self.traits, len(self.theta), quantities.forms[0]
        each = np.eye(a.max() + 1)
        by_total = (forms * self.theta) @ (each[a] + each[b]) / 2
        found = self.recovered.reach(Ratios.linear(np.hstack([forms, by_total])))
        proportions, totals = found.theta[:, :n], np.abs(found.theta[:, n:])
        return found._replace(theta=proportions * np.sqrt(totals[:, a] * totals[:, b]))


@dataclass(frozen=True, eq=False)
class _BoundedRegion(ConeRegion):
    """The same within the cone, where it reaches as far as `unbounded` does in each direction."""

    unbounded: _ProportionsRegion

    def stretch(self, steps: Floats) -> Floats:
        gradients = steps @ np.linalg.pinv(self.covariance, 1e-9, hermitian=True)
        reached = self.unbounded.reach(Ratios.linear(gradients)).theta - self.theta
        sd = np.sqrt(delta.variances(gradients, self.covariance))
        ratio = divide((gradients * reached).sum(axis=1), quantile(self.level) * sd)
        return np.asarray(np.where(ratio > 0, np.clip(ratio, 0.5, 2), 1) ** 2)
