"""The errors, efficiency and power to expect, by normal theory and without simulation."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import product

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from mfam._errors import InputError
from mfam._typing import Floats
from mfam.design.model import ImpossibleError, Model
from mfam.design.plan import Plan, PlannedTest
from mfam.design.sizes import AnySizes, as_sizes, whole
from mfam.fitting.schemes import Own, line_up
from mfam.forms.named import resolve
from mfam.forms.scheme import FEWEST_FAMILIES, Scheme
from mfam.forms.weights import Weights
from mfam.inference import intervals
from mfam.inference.entries import Entries
from mfam.results.views import Which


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
            view, plan = made._view(pair), Plan(made, sizes, n_families)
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


def _expected(plan: Plan, entries: Entries, schemes: Sequence[Scheme | str]) -> Floats:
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
    """The power of `Fit.test` against rho = rho0, for normal traits.

    Within a role it comes from the F distribution, and between roles from large-sample theory.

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
    test = PlannedTest.of(model, sizes, view, scheme, rho0, alpha, alternative)
    chance = [test.power(n) for n in numbers]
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
    """The number of families for a given precision or power.

    Args:
        half_width: Half the width of the interval at `level`, by large-sample theory. Give this or
            `power`.
        power: The power of the test that `design.power` describes. The answer is infinite for
            an entry that equals rho0, or lies on the wrong side of it.
    """
    sizes, view = as_sizes(sizes), model._view(pair)
    test = PlannedTest.of(model, sizes, view, scheme, rho0, alpha, alternative)
    if half_width is not None and power is None and 0 < half_width < 1:
        needed = (intervals.quantile(level) * test.spread / half_width) ** 2
    elif power is not None and half_width is None and 0.5 <= power < 1:
        needed = test.families_for(power)
    else:
        raise InputError("Give half_width= in (0, 1), or power= in [0.5, 1), and not both.")
    needed = np.maximum(np.ceil(needed), FEWEST_FAMILIES)
    return view.dataset({"n_families": needed[view.index]}, {})["n_families"]
