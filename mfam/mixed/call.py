"""A call of `mixed_model`, and the model and records that its arguments describe."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import pandas as pd

from mfam._errors import InputError, option, worded
from mfam._notes import Note
from mfam.families.family_data import FamilyData
from mfam.families.members import Members
from mfam.families.pedigree_data import GENERATION, PedigreeData
from mfam.families.terms import factors
from mfam.intake.kinship import MatchedKinship, match_kinship
from mfam.mixed import arguments
from mfam.mixed.arguments import Random, Zeros
from mfam.mixed.genetic_groups import Ancestry, without_undated
from mfam.mixed.groups import MOST_TRAITS
from mfam.mixed.records import (
    TraitTerms,
    as_records,
    check_weights,
    covariates_in,
    fill_by_role,
    terms_by_trait,
    usable,
    with_levels,
    without_copies,
)
from mfam.mixed.roles import pedigree_of_roles, role_covariate, with_sex_of_roles
from mfam.mixed.spec import MixedSpec, model_letters
from mfam.reduction.cases import Adjust, known_terms
from mfam.reduction.partitioned import refuse_on_dask


class Prepared(NamedTuple):
    """A model that is ready to be fitted.

    Attributes:
        everyone: The records before any value was left out for a missing covariate.
    """

    spec: MixedSpec
    records: Members
    terms: TraitTerms
    everyone: Members


@dataclass(frozen=True, eq=False)
class Call:
    """The arguments of `mixed_model`. A check tries its remedy by changing them."""

    families: FamilyData
    model: str
    random: Random
    adjust: Adjust
    kinship: Any
    by: str | None
    residual_by: str | None
    weights: str | None
    genetic_groups: str | bool | None
    permanent: bool
    covariance: str
    reml: bool
    allow_negative: bool
    zero_correlations: Zeros

    def prepared(self, notes: list[Note]) -> Prepared:
        """The model and its records. `notes` gains what is to be said of those."""
        given, letters = self.families, model_letters(self.model)
        matrices, groups = (
            arguments.named_matrices(self.kinship, letters),
            (self.by, self.residual_by),
        )
        named = [*arguments.names_in(self.adjust), *arguments.names_in(self.random), *groups]
        data = _pedigree(given, set(letters) - set(matrices), named)
        if any(groups) and given.pedigree_data is None:
            data = with_sex_of_roles(data, groups)
        everyone, matched = _records(given, data, matrices, "M" in letters, notes)
        if self.genetic_groups is True:
            everyone = without_undated(data, everyone, notes)
        spec = MixedSpec(
            data,
            letters,
            arguments.random_factors(self.random, everyone, data, [*letters, *matrices]),
            matched,
            self.permanent,
            by=arguments.covariate("by", self.by, everyone),
            residual_by=arguments.covariate("residual_by", self.residual_by, everyone),
            weights=arguments.covariate("weights", self.weights, everyone),
            ancestry=_ancestry(given, self.genetic_groups, everyone, notes),
            reml=self.reml,
            allow_negative=self.allow_negative,
            sandwich=self.covariance == "sandwich",
        )
        everyone, terms = _fixed_terms(given, spec, everyone, self.adjust, notes)
        records = without_copies(usable(everyone, terms, notes), notes)
        if spec.weights:
            check_weights(records, spec.weights, data)
        spec = replace(spec, zeros=arguments.zero_entries(self.zero_correlations, spec, records))
        return Prepared(spec, records, terms, everyone)


def _pedigree(families: FamilyData, from_links: set[str], named: Sequence[Any]) -> PedigreeData:
    """The families' pedigree, or the one that their roles imply.

    Args:
        from_links: The letters of the components that will be taken from it.
        named: The terms that the user's arguments name.
    """
    if not families.in_memory:
        refuse_on_dask("A mixed model", "Use maximum_likelihood")
    families.refuse_ordinal("A mixed model")
    names = {name for term in named if isinstance(term, str) for name in factors(term, ())}
    if (data := families.pedigree_data) is not None:
        return data.with_generation() if GENERATION in names else data
    return pedigree_of_roles(families, bool(from_links), role_covariate(families) in names)


def _records(
    families: FamilyData,
    data: PedigreeData,
    matrices: Mapping[str, Any],
    maternal: bool,
    notes: list[Note],
) -> tuple[Members, dict[str, MatchedKinship]]:
    """The records of everyone who is in all the relationship matrices; and those, matched by ID."""
    people, matched = data.people, {}
    if len(people.traits) > MOST_TRAITS:
        raise InputError(
            f"There are {len(people.traits):,} traits; the limit for a mixed model is {MOST_TRAITS}"
            ". Select fewer, or use the moment estimators."
        )
    if matrices and families.person_keys is None:
        raise InputError(
            f"{option('kinship')} is matched by ID: read the data with {option('id')}."
        )
    for name, matrix in matrices.items():
        mothers = data.pedigree.mother[people.person_numbers] if maternal and name == "A" else None
        matched[name] = match_kinship(
            matrix, data.keys, people.person_numbers, notes, name, mothers
        )
        people = people.take(matched[name].row[people.person_numbers] >= 0)
    return as_records(people), matched


def _ancestry(
    families: FamilyData, groups: Any, records: Members, notes: list[Note]
) -> Ancestry | None:
    """The genetic groups that the argument `genetic_groups` asks for."""
    if groups is None or groups is False:
        return None
    if families.pedigree_data is None:
        reader = worded("read the data with from_pedigree", "give the columns of parents")
        raise InputError(
            f"{option('genetic_groups')} needs a pedigree. Either {reader}, or put the families' "
            f"origin in {option('adjust')}."
        )
    covariate = None if groups is True else arguments.covariate("genetic_groups", groups, records)
    return Ancestry.of(families.pedigree_data, covariate, records.person_numbers, notes)


def _fixed_terms(
    families: FamilyData, spec: MixedSpec, records: Members, adjust: Adjust, notes: list[Note]
) -> tuple[Members, TraitTerms]:
    """Each trait's fixed terms: the means of roles and groups, and those of `adjust`.

    Returns:
        The records with the covariates that those need, and the terms.
    """
    added = list(filter(None, [spec.by, spec.residual_by]))
    terms, role = terms_by_trait(records, adjust, []), role_covariate(families)
    for names in terms.values():  # The notes on products must allow for the means of `by`.
        known_terms([*names, *added], list(records.covariates), notes)
    has_roles = families.pedigree_data is None and len(pd.unique(records.covariates[role])) > 1
    if has_roles:
        terms = {trait: (role, *names) for trait, names in terms.items()}
        # A value that is made up is harmless only in the fixed effects.
        elsewhere = [*added, spec.weights, *covariates_in(list(spec.factors), records)]
        fixed = covariates_in([term for names in terms.values() for term in names], records)
        only_fixed = tuple(name for name in fixed if name not in elsewhere)
        records = fill_by_role(records, {"": only_fixed}, role, notes)
    for name in added:
        records = with_levels(records, name)
    if spec.ancestry is not None:
        records, added = spec.ancestry.added_to(records), [*added, *spec.ancestry.names]
    return records, {
        trait: tuple(dict.fromkeys([*names, *added])) for trait, names in terms.items()
    }
