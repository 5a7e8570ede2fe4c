"""Simulated families, and Monte Carlo studies of how estimators and intervals behave on them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from mfam._errors import InputError, choose
from mfam._linalg import group_means
from mfam._notes import announced, doubt, fact
from mfam._progress import track
from mfam._typing import Floats, Ints, Seed
from mfam.design.model import Model, ModelData, model_data
from mfam.design.sizes import AnySizes, SizeData, size_data, whole_number
from mfam.families.container import Families
from mfam.families.family_data import FamilyData
from mfam.families.members import Members
from mfam.fitting.schemes import LIKELIHOODS, UserSchemes, chosen_schemes, run_scheme
from mfam.forms.scheme import Scheme
from mfam.inference.entries import Entries
from mfam.inference.information import Strata
from mfam.moments.estimator import COVARIANCES
from mfam.reduction.patterns import group_by_pattern
from mfam.reduction.prepare import prepare_study
from mfam.results.source import IntervalOptions
from mfam.results.tables import DEFAULT_INTERVAL, EntryTable, add_intervals
from mfam.results.views import Which


def simulate(
    model: Model,
    sizes: AnySizes,
    n_families: int | None = None,
    *,
    distribution: str = "normal",
    df: float = 6.0,
    rng: Seed = None,
) -> Families:
    """Draw families with zero means, unit variances and the model's correlations.

    Args:
        model: The correlations.
        sizes: A `Sizes`, or anything that `Sizes.given` takes.
        n_families: How many; by default, as many as the sizes list.
        distribution: `"normal"`; `"t"`, where a whole family is multivariate t; or `"skewed"`,
            where the effects of families and of individuals are standardised chi-squares.
        df: The degrees of freedom of the t (above 2) or of the chi-square.
        rng: A seed or generator.

    Examples:
        >>> from mfam import design
        >>> model = design.Model({("child", "child"): 0.4})
        >>> len(design.simulate(model, design.Sizes.brass("us"), 50, rng=1))
        50
    """
    planned = size_data(sizes)
    simulator = Simulator(model_data(model), planned, distribution, df)
    return Families(simulator(planned.n_families(n_families), np.random.default_rng(rng)))


@dataclass
class Simulator:
    """Draws studies from one model, distribution of sizes and distribution of traits.

    The arguments are checked, and the covariances factorised, once for all the studies.
    """

    model: ModelData
    sizes: SizeData
    distribution: str
    df: float

    def __post_init__(self) -> None:
        choose("distribution", self.distribution, ("normal", "t", "skewed"))
        least = 2 if self.distribution == "t" else 0
        if not least < self.df < np.inf:
            raise InputError(f"df must be finite and above {least}, not {self.df!r}.")
        self.model.strata(self.sizes.by_role, self.sizes.probability)
        components = self.model.components
        self._has_family_effect = np.linalg.eigvalsh(components.between)[0] > -1e-10
        if self.distribution == "skewed" and not self._has_family_effect:
            raise InputError(
                "Skewed traits are a family's effect plus an individual's, and these correlations "
                "are possible only for small families, so no family effect has them."
            )
        self._between_root = _square_root(components.between)
        self._within_roots = {
            r: _square_root(components.within[s, s]) for r, s in components.spans.items()
        }

    def __call__(self, n_families: int, rng: np.random.Generator) -> FamilyData:
        """Draw one study of so many families."""
        table = self.sizes.draw(n_families, rng)
        sizes = {role: table[:, self.sizes.roles.index(role)] for role in self.model.roles}
        shared = self._noise(rng, n_families, len(self._between_root))
        shared = (
            shared @ self._between_root
            if self._has_family_effect
            else self._family_means(shared, sizes)
        )
        t_scale = np.ones(n_families)
        if self.distribution == "t":
            t_scale = np.sqrt((self.df - 2) / rng.chisquare(self.df, n_families))
        members = {}
        for role, size in sizes.items():
            family = np.repeat(np.arange(n_families), size)
            individual = (
                self._noise(rng, len(family), len(self._within_roots[role]))
                @ self._within_roots[role]
            )
            if not self._has_family_effect:
                individual -= group_means(individual, family, size)[family]
            span = self.model.components.spans[role]
            values = (shared[family, span] + individual) * t_scale[family, None]
            members[role] = Members(family, self.model.traits[role], values)
        notes = [fact("simulated", "These data are simulated.")]
        return FamilyData(members, pd.RangeIndex(1, n_families + 1), notes=notes)

    def _noise(self, rng: np.random.Generator, *shape: int) -> Floats:
        """Independent values of mean 0 and variance 1: normal, or standardised chi-square."""
        if self.distribution == "skewed":
            return (rng.chisquare(self.df, shape) - self.df) / float(np.sqrt(2 * self.df))
        return rng.standard_normal(shape)

    def _family_means(self, noise: Floats, sizes: dict[str, Ints]) -> Floats:
        """Draw each family's means by role directly, without a family effect.

        That works even where the between-family matrix is not positive semidefinite.
        """
        groups, components = group_by_pattern(list(sizes.values())), self.model.components
        patterns = dict(zip(sizes, np.array(list(groups), dtype=float).T, strict=True))
        covariances = Strata.of(components.widths, patterns, np.ones(len(groups))).covariances(
            components
        )
        means = np.empty_like(noise)
        for families, covariance in zip(groups.values(), covariances, strict=False):
            means[families] = noise[families] @ _square_root(covariance)
        return means


def _square_root(matrix: Floats) -> Floats:
    """A matrix's symmetric square root. It is unique, so a seed gives the same data anywhere."""
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray((vectors * np.sqrt(np.where(values > 1e-12, values, 0))) @ vectors.T)


def monte_carlo(
    model: Model,
    sizes: AnySizes,
    pair: Which | None = None,
    *,
    n_families: int | None = None,
    n_runs: int = 1000,
    schemes: Sequence[str] | None = None,
    own: UserSchemes | None = None,
    covariance: str = "normal",
    level: float = 0.95,
    interval: str = DEFAULT_INTERVAL,
    distribution: str = "normal",
    df: float = 6.0,
    rng: Seed = None,
    progress: bool = True,
) -> xr.Dataset:
    """Simulate many studies, and estimate one block in each by every scheme.

    Args:
        n_runs: How many studies. All schemes see the same ones.
        schemes: Names, which may include `"ml"` and `"reml"`. By default, those of `mfam.estimate`
            for this kind of block, without the likelihoods.
        own: Your own `Weights` or `BMatrices`, by name.
        progress: Whether a long run shows a progress bar. The other arguments are those of
            `simulate`, `mfam.estimate` and `Fit.interclass`.

    Returns:
        On (scheme, trait_a, trait_b): the estimates' `bias`, `sd` and `rmse`; the mean reported
        `se`; the intervals' `coverage` and mean `width`; the proportions of them that lie
        wholly `below` and `above` the truth; and the `n_runs` that gave an estimate.
    """
    choose("covariance", covariance, COVARIANCES)
    planned, assumed = size_data(sizes), model_data(model)
    view = assumed.view(pair)
    entries = view.entries
    generator = np.random.default_rng(rng)
    simulator = Simulator(assumed, planned, distribution, df)
    names = list(chosen_schemes(None, None, entries.intraclass)) if schemes is None else schemes
    chosen = chosen_schemes(names, own, entries.intraclass, LIKELIHOODS)
    n_families = planned.n_families(n_families)
    options = IntervalOptions(rng=generator, progress=False)
    runs = np.full((4, whole_number("n_runs", n_runs, 2), len(chosen), len(entries)), np.nan)
    reasons = {}
    for run in track(range(n_runs), "Simulating", progress):
        families = simulator(n_families, generator)
        for place, (name, scheme) in enumerate(chosen.items()):
            table = _one_run(families, scheme, entries, covariance)
            if isinstance(table, str):
                reasons[name] = table
            else:
                (block,) = add_intervals([table], level, interval, options)
                runs[:, run, place] = table.estimate, table.se, *block.limits
    succeeded = np.isfinite(runs).all(axis=0)
    if (succeeded.sum(axis=0) < 2).all():
        raise InputError(
            f"Hardly any simulated study gave an estimate. {' '.join(reasons.values())}"
        )
    estimate, se, lower, upper = np.ma.masked_array(runs, [~succeeded] * 4)
    truth = assumed.truth(view)
    summary = {
        "bias": (estimate - truth).mean(axis=0),
        "sd": estimate.std(axis=0, ddof=1),
        "rmse": np.ma.sqrt(((estimate - truth) ** 2).mean(axis=0)),
        "se": se.mean(axis=0),
        "coverage": ((lower <= truth) & (truth <= upper)).mean(axis=0),
        "below": (upper < truth).mean(axis=0),
        "above": (lower > truth).mean(axis=0),
        "width": (upper - lower).mean(axis=0),
    }
    variables = {name: values.filled(np.nan) for name, values in summary.items()}
    variables["n_runs"] = succeeded.sum(axis=0)
    notes = [
        doubt("failed_runs", f"Some runs gave no {name!r} estimate. {reason}")
        for name, reason in reasons.items()
    ]
    if not notes and not succeeded.all():
        notes.append(
            doubt("failed_runs", f"Some entries had no {interval!r} interval; see n_runs.")
        )
    attrs = {"role_a": view.pair[0], "role_b": view.pair[1], "n_families": n_families}
    attrs |= {
        "covariance": covariance,
        "level": level,
        "interval": interval,
        "distribution": distribution,
    }
    cells = {name: values[:, view.index] for name, values in variables.items()}
    return view.dataset(cells, attrs | announced(notes), leading={"scheme": list(chosen)})


def _one_run(
    families: FamilyData, scheme: Scheme | str, entries: Entries, covariance: str
) -> EntryTable | str:
    """A block's estimates in one simulated study, or the reason why it has none."""
    if not set(entries.pair) <= set(families.roles):
        return "Nobody was drawn for one of the roles."
    bound_scheme = scheme if isinstance(scheme, str) else scheme.bound(families)
    try:
        source = run_scheme(prepare_study(families), bound_scheme, entries.intraclass, covariance)
    except InputError as error:
        return str(error)
    return source.why_not_estimable(entries.pair) or EntryTable(source, entries)
