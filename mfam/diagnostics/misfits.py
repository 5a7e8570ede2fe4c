"""The ways in which a mixed model can be wrong: each with its score test, and with its remedy."""

import shlex
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mfam._errors import InputError, option, worded
from mfam._typing import Floats
from mfam.diagnostics.sexes import UNLESS_SORTED
from mfam.families.pedigree_data import GENERATION
from mfam.families.role_names import TWIN_ORDER, ZYGOSITY
from mfam.families.transforms import transform_all
from mfam.mixed.arguments import names_in
from mfam.mixed.call import Call, Prepared
from mfam.mixed.comparisons import (
    FOUNDERS,
    FRATERNAL,
    IDENTICAL,
    Comparisons,
    Grouping,
    Relatives,
)
from mfam.mixed.estimator import MixedEstimator
from mfam.mixed.genetic_groups import Ancestry
from mfam.mixed.random_effects import kernels_of
from mfam.mixed.records import covariates_in
from mfam.mixed.score_tests import Covariance, Departure, Means, ResidualVariances, Scales
from mfam.mixed.spec import LETTERS
from mfam.pedigree.additive import RelationshipMatrix
from mfam.pedigree.generations import dated_generations

DOMINANCE, IMMIGRANTS = "dominance", "immigrants or other late founders of a different stock"
#: What each component stands for, if the model lacks it. The likeliest of equals comes first.
_CAUSES = {
    "A": "additive genes",
    "C": "an environment that sibs share",
    "D": DOMINANCE,
    "T": "an environment that twins share",
    "M": "the mothers' genes",
    "A~M": "the mothers' genes",
    "PE": "a permanent environment",
    "mother": "an environment that each mother gives",
}
#: What the levels of a grouping are called.
_LEVELS = {
    "sex": "sexes",
    "role": "roles",
    ZYGOSITY: "zygosities",
    TWIN_ORDER: "first and second twins",
    GENERATION: "generations",
}
#: Standardising is no remedy if it leaves the logs of residual standard deviations so far apart.
_MOST_MASKED = 0.04
#: The most factors whose products are tried.
_MOST_FACTORS = 5


class Remedy(NamedTuple):
    """A changed call of `mixed_model`, or its changed records; and how the user would do that."""

    call: Call | Prepared
    words: str


@dataclass(frozen=True, eq=False)
class Misfit:
    """One way in which a model can be wrong.

    Attributes:
        cause: What the model would lack, as a noun.
        remedies: Gives those for a trait. The first that can be fitted is the one.
        shown_by: The comparison of the goodness of fit that shows it; by default, any correlation.
        statistic: Whether that comparison is of a "correlation", a "mean" or a "variance".
        is_term: Whether it is a variance component, which only a positive score can show.
        is_safer: Whether its remedy comes first where the data cannot tell it from another.
        follows_selection: Whether selection alone would give that score, so that it says nothing.
            Generations are dated by descent, and the best individuals breed the longest.
    """

    cause: str
    departure: Departure
    remedies: Callable[[str], Iterator[Remedy]] | None = None
    shown_by: Relatives | Grouping | None = None
    statistic: str = "correlation"
    is_term: bool = False
    is_safer: bool = False
    follows_selection: bool = False


@dataclass(frozen=True, eq=False)
class _Signed:
    """S K S, where the diagonal matrix S holds a sign for each record."""

    kernel: Any
    signs: Floats

    def __matmul__(self, values: Floats) -> Floats:
        return np.asarray(self.signs[:, None] * (self.kernel @ (self.signs[:, None] * values)))


@dataclass(frozen=True, eq=False)
class Misfits:
    """The misfits that a study could show of its model."""

    fit: MixedEstimator
    call: Call
    comparisons: Comparisons

    def __iter__(self) -> Iterator[Misfit]:
        yield from self._terms()
        yield from self._genes_by_sex()
        yield from self._immigrants()
        for grouping in self.comparisons.groupings:
            yield from self._of_groups(grouping)
        for pairs in self.comparisons.relatives:
            cause = f"a correlation that {pairs.name!r} have of their own"
            yield Misfit(cause, self.comparisons.tested(pairs), shown_by=pairs)

    def _terms(self) -> Iterator[Misfit]:
        """The components that the model or some traits lack, and the products of its factors."""
        fit, names = self.fit, {pairs.relationship for pairs in self.comparisons.relatives}
        # Where mothers are strangers and have no records, their genes are what sibs share.
        links_mothers = names & {"mother-offspring", "grandparent-grandchild", "cousins"}
        letters = {
            "A": bool(names),
            "C": bool(names),
            "D": bool(names),
            "M": links_mothers and "A" in fit.spec.letters and "A" not in fit.spec.matrices,
            "T": names & {IDENTICAL, FRATERNAL} and "full sibs" in names,
        }
        added = [n for n, is_shown in letters.items() if is_shown and n not in fit.random.names]
        partial_factors = {
            name: f"the effect of {name!r}" for name, traits in fit.spec.factors.items() if traits
        }
        products = partial_factors | dict(self._products())
        factors = [*products, *(["mother"] if "maternal half-sibs" in names else [])]
        spec = replace(
            fit.spec,
            letters="".join(added) + "A" * ("M" in added),
            factors=dict.fromkeys(factors),
            matrices={},
            permanent=not fit.spec.permanent,
            zeros=(),
        )
        kernels = kernels_of(spec, fit.records)
        for name, cause in (products | _CAUSES).items():
            if name in kernels and (name in partial_factors or name not in fit.random.names):
                remedies = partial(self._with_component, name, name in factors)
                yield Misfit(
                    cause,
                    Covariance(kernels[name]),
                    remedies,
                    is_term=name != "A~M",
                    is_safer=name in products,
                )

    def _products(self) -> Iterator[tuple[str, str]]:
        """The product of each random factor with each other factor, and what it stands for."""
        fit, covariates = self.fit, self.fit.records.covariates
        random = [name for name in fit.spec.factors if name in covariates]
        fixed = covariates_in([term for terms in fit.terms.values() for term in terms], fit.records)
        fixed = [name for name in fixed if isinstance(covariates[name], pd.Categorical)]
        names = [name for name in dict.fromkeys([*random, *fixed]) if "*" not in name]
        for first, second in combinations(names[:_MOST_FACTORS], 2):
            if first in random:
                yield f"{first}*{second}", f"an effect of each {first!r} in each {second!r}"

    def _with_component(self, name: str, is_factor: bool, trait: str) -> Iterator[Remedy]:
        fit, call = self.fit, self.call
        if is_factor:
            yield self._adding("random", name)
        elif name == "PE":
            without = f"Leave out {option('permanent', False)}"
            yield Remedy(replace(call, permanent=True), without)
        else:
            # Where the data cannot tell so many components apart, those of no variance make room.
            own = fit.random.groups.trait == fit.records.traits.index(trait)
            variances = np.append(fit.theta, 0)[np.einsum("cii->ci", fit.random.numbers)[:, own]]
            positive = np.compress(variances.max(axis=1) > 0, fit.random.names)
            needed = [n for n in fit.spec.letters if n == "A" or n in positive]
            for kept in (fit.spec.letters, needed):
                letters = "".join(n for n in LETTERS if n in kept or n == name[-1])
                yield self._with(model=f"{letters}E")

    def _genes_by_sex(self) -> Iterator[Misfit]:
        fit, sexes = self.fit, self.comparisons.sexes
        if sexes is not None and fit.spec.by is None and "A" in fit.random.names:
            additive = fit.model.terms[fit.random.term_of("A")].kernels[0, 0].matrix
            yield Misfit(
                "genes that act differently in the two sexes",
                Covariance(_Signed(additive, sexes.members @ [1, -1])),
                lambda _: iter([self._with(by=sexes.covariate)]),
                is_term=True,
            )

    def _immigrants(self) -> Iterator[Misfit]:
        fit, person = self.fit, self.fit.records.person_numbers
        if fit.spec.ancestry or fit.spec.pedigree_data.role_covariate or fit.spec.matrices:
            return
        try:
            shares = Ancestry.of(fit.spec.pedigree_data, None, person, []).shares[person]
        except InputError:
            return  # All the founders are of the first generation.
        yield Misfit(
            IMMIGRANTS,
            Means(shares),
            lambda _: iter([self._with(genetic_groups=True)]),
            next((g for g in self.comparisons.groupings if g.names == [FOUNDERS]), None),
            "mean",
        )

    def of_dating(self) -> Departure:
        """What selection does to the founders who only seem to be late.

        That is a mean of their own; and a slope on descent from those who bred with other founders.
        """
        pedigree, person = self.fit.spec.pedigree_data.pedigree, self.fit.records.person_numbers
        is_founder = np.append(pedigree.is_founder(), False)
        is_late = is_founder[:-1] & (dated_generations(pedigree) > 0)
        first = is_founder[pedigree.father] & is_founder[pedigree.mother]
        is_early = np.isin(
            np.arange(len(pedigree)), [pedigree.father[first], pedigree.mother[first]]
        )
        matrix = RelationshipMatrix(pedigree, np.arange(len(pedigree)))
        own = np.zeros((matrix.n_nodes, 1))
        own[matrix.node[is_late & is_early]] = 1
        return Means(np.column_stack([is_late, matrix.inherited(own)])[person])

    def _of_groups(self, grouping: Grouping) -> Iterator[Misfit]:
        """A mean, a scale and a residual variance for each group."""
        name, members = grouping.covariate, grouping.members
        if name is None:
            own = f"that {grouping.names[0]} have of their own"
            mark = partial(Misfit, shown_by=grouping, follows_selection=FOUNDERS in grouping.names)
            yield mark(f"a mean {own}", Means(members), statistic="mean")
            yield mark(f"a variance {own}", Scales(members), statistic="variance")
            return
        if members.sum() == len(members):
            members = members[:, 1:]
        between = f"that differs between the {_LEVELS.get(name, f'levels of {name!r}')}"
        yield Misfit(
            f"a mean {between}",
            Means(members),
            lambda _: iter([self._adjusting(name)]),
            grouping,
            "mean",
        )
        scaled = partial(self._with_scales, grouping)
        scale = Misfit(f"a scale {between}", Scales(members), scaled, grouping, "variance")
        yield replace(scale, is_safer=True, follows_selection=name == GENERATION)
        if self.fit.spec.residual_by is None:
            yield Misfit(
                f"an E {between}",
                ResidualVariances(members),
                lambda _: iter([self._with(residual_by=name)]),
                grouping,
                "variance",
            )

    def _with_scales(self, grouping: Grouping, trait: str) -> Iterator[Remedy]:
        if grouping is self.comparisons.sexes and self.fit.spec.by is None:
            yield self._with(by=grouping.covariate)
        if self._is_masked(grouping, trait):
            yield self._standardised_residuals(grouping, trait)
            return
        given = self.call.families
        # Each role is transformed on its own in any case.
        is_role = grouping.covariate == self.fit.spec.pedigree_data.role_covariate
        by = None if is_role else grouping.covariate
        members, data = transform_all(
            given.members, given.pedigree_data, "standardise", trait, by, []
        )
        python = f"families.transform('standardise', {trait!r}{f', by={by!r}' if by else ''})"
        command = shlex.join(["--transform", f"standardise:{by}" if by else "standardise", trait])
        call = replace(self.call, families=given.with_members(members, (), data))
        yield Remedy(call, f"Use {worded(python, command)}")

    def _is_masked(self, grouping: Grouping, trait: str) -> bool:
        """Whether covariates explain so much that standardising leaves the residuals unequal."""
        records, place = self.fit.records, self.fit.records.traits.index(trait)
        both = pd.DataFrame(
            {"raw": records.values[:, place], "left": self.fit.fixed.residuals[:, place]}
        )
        sd = both.groupby(grouping.level).std().drop(-1, errors="ignore")
        return bool(np.ptp(np.log((sd["left"] / sd["raw"]).dropna())) > _MOST_MASKED)

    def _standardised_residuals(self, grouping: Grouping, trait: str) -> Remedy:
        fit, place = self.fit, self.fit.records.traits.index(trait)
        values, residuals = fit.records.values.copy(), pd.Series(fit.fixed.residuals[:, place])
        values[:, place] = residuals / residuals.groupby(grouping.level).transform("std")
        records = replace(fit.records, values=values)
        words = (
            f"Regress {trait!r} on its covariates, and analyse the residuals, standardised within "
            f"each {grouping.covariate!r}"
        )
        return Remedy(Prepared(fit.spec, records, fit.terms, records), words)

    def without_zeros(self) -> list[Misfit]:
        """Correlations that are wrongly held at zero, which other causes' scores may pass for."""
        words = f"Leave out {option('zero_correlations')}"
        remedy = Remedy(replace(self.call, zero_correlations=()), words)
        cause = "the correlations that are held at zero"
        return (
            [Misfit(cause, Means(np.empty((0, 0))), lambda _: iter([remedy]))]
            if self.fit.spec.zeros
            else []
        )

    def swapped_zygosities(self) -> Remedy:
        """The remedy for identical and fraternal twins who were taken for each other."""
        given, other = self.call.families, {"mz": "dz", "dz": "mz"}
        members = {
            other.get(role[:2].casefold(), role): group for role, group in given.members.items()
        }
        named = f"{option('identical')} and {option('fraternal')}"
        words = f"Check which code is which, in {named} or in the roles"
        return Remedy(replace(self.call, families=given.with_members(members)), words)

    def _with(self, **change: Any) -> Remedy:
        ((name, value),) = change.items()
        return Remedy(replace(self.call, **change), f"Use {option(name, value)}")

    def _adjusting(self, name: str) -> Remedy:
        """A mean for each level of a grouping."""
        call, words = self._adding("adjust", name)
        if name == GENERATION:  # The command would take a column of that name for numbers.
            words += worded("", f" --categorical {name}")
        return Remedy(call, words + UNLESS_SORTED * (name == TWIN_ORDER))

    def _adding(self, argument: str, term: str) -> Remedy:
        """One more term in `adjust` or `random`."""
        given = getattr(self.call, argument)
        if not names_in(given):
            return self._with(**{argument: term})
        more: Any = [*names_in(given), term]
        if isinstance(given, Mapping):
            traits = self.fit.records.traits
            more = {t: list(dict.fromkeys([*names_in(given.get(t)), term])) for t in traits}
        return Remedy(replace(self.call, **{argument: more}), f"Add {term!r} to {option(argument)}")
