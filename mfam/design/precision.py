"""The errors, efficiency and power to expect, by normal theory and without simulation."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from mfam._errors import InputError, choose
from mfam._linalg import divide
from mfam._typing import Floats
from mfam.design.model import ImpossibleError, Model
from mfam.design.sizes import AnySizes, Sizes, as_sizes, whole
from mfam.estimators.base import cannot_estimate
from mfam.estimators.schemes import Own, line_up
from mfam.forms.named import ANOVA, SRIVASTAVA, resolve
from mfam.forms.quadratic import Ratio, UnestimableError
from mfam.forms.scheme import FEWEST_FAMILIES, Block, Scheme
from mfam.forms.weights import Weights
from mfam.inference import intervals
from mfam.inference.entries import Entries, Slot
from mfam.inference.theory import NormalTheory
from mfam.reduction.rows import planned_rows
from mfam.results.views import View, Which

#: Large-sample variances are proportional to 1 / N, so any N gives them all.
_MANY = 1e6


@dataclass(frozen=True, eq=False)
class _Plan:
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


def expected(
    model: Model | Callable[..., Model],
    sizes: AnySizes,
    pair: Which | None = None,
    *,
    n_families: int | None = None,
    schemes: Sequence[str] | None = None,
    own: Own | None = None,
    grid: Mapping[str, Sequence[float]] | None = None,
) -> xr.Dataset:
    """The standard error, bias and efficiency that each scheme would have.

    Data-driven weights are taken at the model's own intraclass correlations.

    Args:
        model: A model; or, with `grid`, a function that makes one from the grid's keywords.
        sizes: A `Sizes`, or anything that `Sizes.given` takes.
        pair: A block or an entry. It may be left out if the model has one block.
        n_families: How many; by default, as many as the sizes list.
        schemes: Names; all by default.
        own: Your own `Weights`, by name, as functions of the sizes.
        grid: The values of each keyword. Every combination is worked out.

    Returns:
        `se`, `bias` and `efficiency` on (*grid, scheme, trait_a, trait_b). An efficiency is the
        large-sample variance of maximum likelihood over the scheme's. With a grid, `possible` says
        which combinations could occur; the others are NaN.

    Examples:
        >>> from mfam import design
        >>> table = design.expected(
        ...     lambda rho: design.Model({("child", "child"): rho}),
        ...     design.Sizes.brass("us", minimum=2),
        ...     n_families=100,
        ...     grid={"rho": [0.0, 0.3, 0.7]},
        ... )
        >>> table.efficiency.sel(scheme="pairwise").values.ravel().round(2)
        array([1.  , 0.64, 0.46])
    """
    sizes, axes = as_sizes(sizes), {name: list(values) for name, values in (grid or {}).items()}
    if not (callable(model) if axes else isinstance(model, Model)):
        raise InputError("Give a Model, or a function that makes one together with grid=.")
    n_families, shape = sizes._number(n_families), tuple(map(len, axes.values()))
    cells, failure = {}, ImpossibleError("The grid is empty.")
    for place, point in zip(np.ndindex(shape), product(*axes.values()), strict=True):
        try:
            made = (
                model if isinstance(model, Model) else model(**dict(zip(axes, point, strict=True)))
            )
            view, plan = made._view(pair), _Plan(made, sizes, n_families)
            chosen = line_up(schemes, own, view.entries.intraclass)
            cells[place] = _expected(plan, view.entries, list(chosen.values()))[..., view.index]
        except ImpossibleError as error:
            failure = error
    if not cells:
        raise failure
    values = np.full((3, *shape, len(chosen), *view.index.shape), np.nan)
    for place, cell in cells.items():
        values[(slice(None), *place)] = cell
    attrs = {"role_a": view.pair[0], "role_b": view.pair[1], "n_families": n_families}
    variables = dict(zip(("se", "bias", "efficiency"), values, strict=True))
    dataset = view.dataset(variables, attrs, leading={**axes, "scheme": list(chosen)})
    if axes:
        dataset["possible"] = (
            tuple(axes),
            np.reshape([p in cells for p in np.ndindex(shape)], shape),
        )
    return dataset


def _expected(plan: _Plan, entries: Entries, schemes: Sequence[Scheme | str]) -> Floats:
    columns = []
    for scheme in (resolve(scheme, intraclass=entries.intraclass) for scheme in schemes):
        exact, limit = plan.theory(scheme, limit=False), plan.theory(scheme, limit=True)
        columns.append(
            [np.sqrt(exact.variance(entries)[0]), exact.bias(entries), limit.variance(entries)[0]]
        )
    se, bias, variance = np.swapaxes(columns, 0, 1)
    return np.stack([se, bias, plan.likelihood_variance(entries) / variance])


def power(
    model: Model,
    sizes: AnySizes,
    pair: Which | None = None,
    *,
    n_families: int | Sequence[int] | None = None,
    scheme: str | Weights | None = None,
    rho0: ArrayLike = 0.0,
    alpha: float = 0.05,
    alternative: str = "two-sided",
) -> xr.DataArray:
    """The large-sample power of `Fit.test` against rho = rho0.

    Args:
        n_families: One number, or several, which gives the result an `n_families` dimension.
        scheme: The scheme; by default that of `mfam.estimate`.
        rho0: The null value.
        alpha: The test's size.
        alternative: `"two-sided"`, `"greater"` or `"less"`.
    """
    sizes, view = as_sizes(sizes), model._view(pair)
    several = isinstance(n_families, Iterable)
    listed = n_families if isinstance(n_families, Iterable) else [sizes._number(n_families)]
    numbers = [whole("n_families", n) for n in listed]
    effect, spread, critical = _test_terms(model, sizes, view, scheme, rho0, alpha, alternative)
    shift = np.sqrt(numbers)[:, None] * effect
    chance = sum(
        intervals.p_value(intervals.standardise(sign * shift - critical, spread), "less")
        for sign in _SIDES[alternative]
    )
    leading = {"n_families": numbers} if several else {}
    attrs = {"alpha": alpha, "alternative": alternative}
    return view.dataset({"power": np.asarray(chance)[:, view.index]}, {}, leading)[
        "power"
    ].assign_attrs(attrs)


def families_needed(
    model: Model,
    sizes: AnySizes,
    pair: Which | None = None,
    *,
    half_width: float | None = None,
    power: float | None = None,
    scheme: str | Weights | None = None,
    level: float = 0.95,
    rho0: ArrayLike = 0.0,
    alpha: float = 0.05,
    alternative: str = "two-sided",
) -> xr.DataArray:
    """The number of families for a given precision or power, by large-sample theory.

    Args:
        half_width: Half the width of the interval at `level`. Give this or `power`.
        power: The power of the test that `design.power` describes. The answer is infinite for
            an entry that equals rho0, or lies on the wrong side of it.
    """
    sizes, view = as_sizes(sizes), model._view(pair)
    effect, spread, critical = _test_terms(model, sizes, view, scheme, rho0, alpha, alternative)
    if half_width is not None and power is None and 0 < half_width < 1:
        needed = (intervals.quantile(level) * spread / half_width) ** 2
    elif power is not None and half_width is None and 0.5 <= power < 1:
        effect = np.max([sign * effect for sign in _SIDES[alternative]], axis=0)
        margin = intervals.quantile(2 * power - 1) if power > 0.5 else 0
        needed = np.where(effect > 0, divide(critical + margin * spread, effect) ** 2, np.inf)
    else:
        raise InputError("Give half_width= in (0, 1), or power= in [0.5, 1), and not both.")
    needed = np.maximum(np.ceil(needed), FEWEST_FAMILIES)
    return view.dataset({"n_families": needed[view.index]}, {})["n_families"]


_SIDES = {"two-sided": (1, -1), "greater": (1,), "less": (-1,)}


def _test_terms(
    model: Model,
    sizes: Sizes,
    view: View,
    scheme: str | Weights | None,
    rho0: ArrayLike,
    alpha: float,
    alternative: str,
) -> tuple[Floats, Floats, Floats]:
    """For one family: the distance from the null, the standard error, and the critical distance."""
    entries, null = view.entries, view.per_entry(rho0, "rho0")
    if not 0 < alpha < 0.5 or not (np.abs(null) < 1).all():
        raise InputError("alpha must lie in (0, 0.5), and rho0 in (-1, 1).")
    default = ANOVA if entries.intraclass else SRIVASTAVA
    chosen = resolve(default if scheme is None else scheme, intraclass=entries.intraclass)
    theory = _Plan(model, sizes, _MANY).theory(chosen, limit=True)
    spread, at_null = (np.sqrt(theory.variance(entries, rho)[0] * _MANY) for rho in (None, null))
    n_sides = len(_SIDES[choose("alternative", alternative, _SIDES)])
    return model._truth(view) - null, spread, intervals.quantile(1 - 2 * alpha / n_sides) * at_null
