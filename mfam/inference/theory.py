"""Normal-theory errors for any entries, with the repairs that an impossible plug-in needs."""

from collections.abc import Callable
from dataclasses import dataclass, field
from types import EllipsisType
from typing import TypeAlias

import numpy as np

from mfam._linalg import chunks, divide
from mfam._typing import Bools, Floats
from mfam.forms.quadratic import Ratio
from mfam.inference import normal
from mfam.inference.entries import Entries, Slot
from mfam.inference.plugin import Local, Lookup

REPAIRED = "the estimates are not a possible covariance, so the error uses the nearest one that is"
FRAGILE = "the estimates are not a possible covariance, and the error may be far too small"

_Axis: TypeAlias = EllipsisType | tuple[EllipsisType, None]


@dataclass(frozen=True, eq=False)
class NormalTheory:
    """The moments of a scheme's estimates.

    Attributes:
        ratio: Gives the forms of some entries' block, or, if asked, their limits.
        lookup: The parameter values.
        limit: Whether to use the limits.
    """

    ratio: Callable[[Entries, bool], Ratio]
    lookup: Lookup
    limit: bool
    _couplings: dict[tuple[Ratio, Ratio], normal.Coupling] = field(default_factory=dict)

    def coupling(self, first: Entries, second: Entries) -> normal.Coupling:
        """What sizes and weights contribute to the covariance of two blocks."""
        ratios = self.ratio(first, self.limit), self.ratio(second, self.limit)
        return self._couplings.setdefault(ratios, normal.Coupling(*ratios))

    def _variance(self, entries: Entries, local: Local) -> Floats:
        return self.coupling(entries, entries).covariance(local, entries, entries)

    def variance(self, entries: Entries, rho0: Floats | None = None) -> tuple[Floats, Bools]:
        """The variances, at rho0 if it is given, and which of them needed repair."""
        local = Local.among(entries.slots, self.lookup)
        if rho0 is not None:
            local = local.at_null(entries, rho0)
        return positive_variance(lambda values: self._variance(entries, values), local)

    def remarks(self, entries: Entries, variance: Floats, repaired: Bools) -> dict[str, Bools]:
        """Which entries' variances rest on correlations that these families could not have."""
        local, ratio = Local.among(entries.slots, self.lookup), self.ratio(entries, False)
        impossible = ~local.possible([form.a.size[ratio.used].max() for form in ratio.forms[1:]])
        if not impossible.any():
            return {}
        fragile = impossible & (variance < self._variance(entries, local.repaired()) / 4)
        return {REPAIRED: repaired & impossible, FRAGILE: fragile}

    def bias(self, entries: Entries) -> Floats:
        """The bias to order 1 / N."""
        local = Local.among(entries.slots, self.lookup)
        return normal.bias(
            self.ratio(entries, False), self.coupling(entries, entries), local, entries
        )

    def covariance(self, first: Entries, second: Entries, paired: bool = False) -> Floats:
        """Of each of `first` with each of `second`, or, if paired, with its own."""
        if paired:
            return self._covariance(first, second, ...)
        runs = chunks(len(first), 64 * len(second), 1 << 22)
        return np.concatenate([self._covariance(first[run], second, (..., None)) for run in runs])

    def _covariance(self, first: Entries, second: Entries, down: _Axis) -> Floats:
        slots = [*(Slot(role, trait[down]) for role, trait in first.slots), *second.slots]
        local, coupling = Local.among(slots, self.lookup), self.coupling(first, second)
        covariance = coupling.covariance(local, first, second)
        (one, repaired_1), (other, repaired_2) = self.variance(first), self.variance(second)
        if (repaired := repaired_1[down] | repaired_2).any():
            # Keep the reported errors, and take the correlation from a plug-in that is possible.
            local = local[repaired].repaired()
            own = self._variance(first, local.pair(0)) * self._variance(second, local.pair(2))
            scale = np.sqrt(divide((one[down] * other)[repaired], own))
            covariance[repaired] = coupling.covariance(local, first, second) * scale
        return covariance


def positive_variance(variance: Callable[[Local], Floats], local: Local) -> tuple[Floats, Bools]:
    """Variances at `local`, or at its repair for the entries where that gives none; and which."""
    values = variance(local)
    broken = ~(values > 0)
    if broken.any():
        values = np.where(broken, np.maximum(variance(local.repaired()), 0), values)
    return values, broken


def carry_to_null(variance: Floats, at_estimate: Floats, at_null: Floats) -> Floats:
    """Move any kind of variance to a null value, in the ratio that normal theory gives."""
    return at_null * np.where(at_estimate > 1e-24, divide(variance, at_estimate), 1)
