"""A study that is only planned: its normal theory, and the power of its test."""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from numpy.typing import ArrayLike

from mfam._errors import InputError, choose
from mfam._linalg import divide
from mfam._typing import Floats
from mfam.design.model import ImpossibleError, Model
from mfam.design.sizes import Sizes
from mfam.forms.named import ANOVA, SRIVASTAVA, resolve
from mfam.forms.quadratic import Ratio, UnestimableError
from mfam.forms.scheme import FEWEST_FAMILIES, Block, Scheme
from mfam.forms.weights import Weights
from mfam.inference import intervals
from mfam.inference.entries import Entries, Slot
from mfam.inference.f_ratio import FRatio, Reference
from mfam.inference.normal import NormalTheory
from mfam.inference.pivots import Estimates
from mfam.moments.blocks import cannot_estimate
from mfam.reduction.rows import planned_rows
from mfam.results.views import View

_SIDES = {"two-sided": (1, -1), "greater": (1,), "less": (-1,)}
#: Large-sample variances are proportional to 1 / N, so any N gives them all.
_MANY = 1e6


@dataclass(frozen=True, eq=False)
class Plan:
    """A model, and the expected number of families with each pattern of sizes."""

    model: Model
    sizes: Sizes
    n_families: float

    def theory(self, scheme: Scheme, limit: bool) -> NormalTheory:
        if scheme._by_family:
            raise InputError("A plan has no families yet, so weights must be functions of sizes.")
        self.model._strata(self.sizes._by_role, self.sizes._probability)
        rows = planned_rows(self.sizes._by_role, self.n_families * self.sizes._probability)

        @cache
        def forms(pair: tuple[str, str], limit: bool) -> Ratio:
            try:
                return scheme._ratio(Block(rows, pair, self._working, limit))
            except UnestimableError as error:
                raise InputError(cannot_estimate(pair, str(error))) from None

        return NormalTheory(
            lambda e, limit: forms(e.pair, limit), self.model._components.lookup, limit
        )

    def _working(self, role: str) -> float:
        every = Slot(role, np.arange(len(self.model.traits[role])))
        return float(np.clip(self.model._components.lookup(every, every, False).mean(), 0, 1))

    def likelihood_variance(self, entries: Entries) -> Floats:
        strata = self.model._strata(self.sizes._by_role, self.n_families * self.sizes._probability)
        try:
            variance = strata.variance(self.model._components, entries)
        except np.linalg.LinAlgError:
            raise InputError(
                "The likelihood needs every two roles to meet in some family."
            ) from None
        if np.isnan(variance).any():
            raise ImpossibleError("These correlations make some families' covariance singular.")
        return variance


@dataclass(frozen=True, eq=False)
class PlannedTest:
    """`Fit.test` of some entries.

    Attributes:
        sides: The directions in which it rejects.
        critical: The normal deviate beyond which it does.
    """

    model: Model
    sizes: Sizes
    scheme: Scheme
    entries: Entries
    truth: Floats
    null: Floats
    sides: Sequence[int]
    critical: float

    @classmethod
    def of(
        cls,
        model: Model,
        sizes: Sizes,
        view: View,
        scheme: str | Weights | None,
        rho0: ArrayLike,
        alpha: float,
        alternative: str,
    ) -> "PlannedTest":
        """Check a user's arguments."""
        entries, null = view.entries, view.per_entry(rho0, "rho0")
        if not 0 < alpha < 0.5 or not (np.abs(null) < 1).all():
            raise InputError("alpha must lie in (0, 0.5), and rho0 in (-1, 1).")
        default = ANOVA if entries.intraclass else SRIVASTAVA
        chosen = resolve(default if scheme is None else scheme, intraclass=entries.intraclass)
        sides = _SIDES[choose("alternative", alternative, _SIDES)]
        critical = float(intervals.quantile(1 - 2 * alpha / len(sides)))
        return cls(model, sizes, chosen, entries, model._truth(view), null, sides, critical)

    @cached_property
    def _spreads(self) -> list[Floats]:
        theory = Plan(self.model, self.sizes, _MANY).theory(self.scheme, limit=True)
        return [np.sqrt(theory.variance(self.entries, rho)[0] * _MANY) for rho in (None, self.null)]

    @property
    def spread(self) -> Floats:
        """The large-sample standard errors, times the root of the number of families."""
        return self._spreads[0]

    def power(self, n_families: int) -> Floats:
        """The chance of rejecting."""
        if self.entries.intraclass:
            return self._power_of_f(n_families)
        shift, (spread, at_null) = np.sqrt(n_families) * (self.truth - self.null), self._spreads
        margins = [side * shift - self.critical * at_null for side in self.sides]
        chances = [intervals.p_value(intervals.standardise(m, spread), "less") for m in margins]
        return np.asarray(sum(chances))

    def _power_of_f(self, n_families: int) -> Floats:
        entries, spread = self.entries, self.spread  # Which refuses a plan that no number mends.
        theory = Plan(self.model, self.sizes, n_families).theory(self.scheme, limit=False)
        try:
            reference = Reference.of(entries, theory)
        except InputError:
            return np.zeros(len(entries))  # So few families give no estimate.
        known = Estimates(self.truth, spread / np.sqrt(n_families), np.zeros(len(entries)))
        pivot = FRatio(entries, known, reference, np.ones(len(entries)))
        return np.asarray(sum(pivot.chance_beyond(self.null, s, self.critical) for s in self.sides))

    def families_for(self, power: float) -> Floats:
        """The fewest families with that power, which is infinite where the null is not false."""
        effect = np.max([side * (self.truth - self.null) for side in self.sides], axis=0)
        margin = intervals.quantile(2 * power - 1) if power > 0.5 else 0
        distance = self.critical * self._spreads[1] + margin * self.spread
        needed = np.where(effect > 0, divide(distance, effect) ** 2, np.inf)
        if not self.entries.intraclass:
            return needed
        chance = cache(self.power)

        def fewest(entry: int) -> int:
            numbers = range(FEWEST_FAMILIES, 4 * int(needed[entry]) + 1000)
            place = bisect_left(numbers, power, key=lambda n: chance(n)[entry])
            return FEWEST_FAMILIES + place

        for entry in np.flatnonzero(needed < _MANY):  # Beyond that, large-sample theory is right.
            needed[entry] = fewest(int(entry))
        return needed
