"""How estimates of correlations are refitted, when a check tries its remedy."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from mfam._cache import Cache
from mfam._errors import InputError, listing, worded
from mfam._typing import Ints
from mfam.diagnostics.animal_model import AnimalModel, heritability_name
from mfam.diagnostics.examination import (
    Adjustment,
    Examination,
    LeftOut,
    People,
    Shift,
    only,
    tabulate,
    worst_shift,
)
from mfam.diagnostics.screening import Sampler
from mfam.families.family_data import FamilyData
from mfam.families.members import Members, all_traits
from mfam.families.pedigree_data import PedigreeData
from mfam.families.terms import factors
from mfam.forms.named import ANOVA, SRIVASTAVA, Named
from mfam.likelihood.estimator import LikelihoodEstimator, LikelihoodModel
from mfam.mixed.records import covariates_in, fill_by_role
from mfam.mixed.roles import pedigree_of_roles, role_covariate
from mfam.moments.blocks import SchemeOptions
from mfam.moments.estimator import MomentEstimator
from mfam.moments.nuclear import NuclearEstimator
from mfam.moments.pairwise import PairwiseEstimator
from mfam.pedigree.links import Pedigree
from mfam.reduction.study import ReducedStudy
from mfam.relatives.estimator import RelativesEstimator
from mfam.relatives.spec import PedigreeSpec
from mfam.results.source import Settings

#: Stands in for the likelihood in refits: it gives much the same estimates, and far sooner.
LIKE_LIKELIHOOD = SchemeOptions(Named("adaptive", False), Named("adaptive", True))
#: The most families that a remedy lists by name.
_MOST_LISTED = 20


@dataclass(frozen=True, eq=False)
class NuclearExamination(Examination):
    """A fit to nuclear families, which is refitted by the method of moments.

    Attributes:
        options: The schemes of the refits.
        moments: The fit itself, if it is by those schemes.
    """

    options: SchemeOptions
    moments: MomentEstimator | None

    @classmethod
    def of(
        cls,
        families: FamilyData,
        source: NuclearEstimator,
        options: SchemeOptions = LIKE_LIKELIHOOD,
    ) -> "NuclearExamination":
        """The examination of a fit. The default schemes stand in for weights given by family."""
        moments = source.moment_estimator
        if options.interclass.by_family or options.intraclass.by_family:
            options, moments = replace(options, interclass=SRIVASTAVA, intraclass=ANOVA), None
        study, settings = source.study, replace(source.settings, families=families)
        options = replace(options, cross_traits=True)
        return cls(study, settings, study.members, families.members, options, moments)

    @property
    def why_no_screening(self) -> str | None:
        if self.settings.families is not None and not self.settings.families.in_memory:
            return "Dask keeps no single individuals; check a sample of the families in memory"
        return super().why_no_screening

    @property
    def source_of_refits(self) -> str:
        if self.moments is None:
            return "in a refit by moments"
        schemes = self.options.interclass, self.options.intraclass
        return super().source_of_refits if any("adaptive" in s.name for s in schemes) else ""

    @cached_property
    def in_pedigree(self) -> tuple[Pedigree, Sampler] | None:
        families = self.settings.families
        if families is None or (data := families.pedigree_data) is None:
            return None
        assert self.animal_model is not None
        people, terms = data.people, self.animal_model.adjust or ()
        names = covariates_in(terms, people)
        people = people.take(
            ~np.any(
                [np.zeros(len(people)), *(pd.isna(people.covariates[n]) for n in names)], axis=0
            )
        )
        sibships = data.pedigree.sibship_codes("father_else_mother", people.person_numbers)
        return data.pedigree, Sampler(people, sibships, terms)

    def _substudy(
        self, people: People, terms: Adjustment, covariance: str
    ) -> tuple[ReducedStudy, Settings]:
        study = ReducedStudy(self.study.ids, people, terms, self.study.cluster)
        return study, Settings(study.traits, "", "", covariance, len(study))

    def estimates(self, people: People, terms: Adjustment, covariance: str) -> pd.DataFrame:
        study, settings = self._substudy(people, terms, covariance)
        return tabulate(MomentEstimator(study, self.options, settings))

    def sibships(self, group: Members) -> Ints:
        return group.family

    def moment_estimator(self, part: ReducedStudy) -> MomentEstimator:
        options = replace(self.options, cross_traits=False)
        settings = Settings(part.traits, "", "", "normal", len(part), cross_traits=False)
        return self.moments or MomentEstimator(part, options, settings)

    @cached_property
    def animal_model(self) -> AnimalModel | None:
        families = self.settings.families
        assert families is not None
        adjust = tuple(dict.fromkeys(term for terms in self.terms.values() for term in terms))
        if (data := families.pedigree_data) is not None:
            # A pedigree knows no roles, so it cannot adjust for them.
            known = data.people.covariates
            adjust = tuple(t for t in adjust if all(name in known for name in factors(t, known)))
            return AnimalModel.of(data, data.people, adjust)
        try:
            data = pedigree_of_roles(families, needs_links=True)
        except InputError:
            return None
        role = role_covariate(families)
        terms = dict.fromkeys(data.people.traits, (role, *adjust))
        records = fill_by_role(data.people, terms, role, [])
        return replace(AnimalModel.of(data, records, adjust), terms=terms)

    def leave_out(self, rows: Mapping[str, Ints], with_sibs: bool = False) -> LeftOut:
        families = np.concatenate([self.kept[role].family[rows[role]] for role in rows])
        ids = list(dict.fromkeys(self.study.ids[families].astype(str)))
        rest = {
            role: group.take(~np.isin(group.family, families)) for role, group in self.kept.items()
        }
        call = (
            f"families.drop({ids})"
            if len(ids) <= _MOST_LISTED
            else "families.drop on those families"
        )
        how = worded(f"use {call}", f"take out the families {listing(ids, _MOST_LISTED)}")
        return LeftOut(rest, f"for a {next(iter(rows))!r} in family {ids[0]!r}", how)

    def restore(self, trait: str, role: str) -> tuple[Shift | None, str]:
        route = worded("mfam.maximum_likelihood with missing='use'", "--method ml --missing use")
        if self.settings.missing != "pairwise":
            return self.shift_to(self.everyone, trait), f"Use {route}"
        # This trait's own entries have everyone. The harm is to the trait whose gaps it predicts.
        group = self.kept[role]
        people = only({role: group}, trait, _predicted_gaps(group, trait))
        if people[role].largest_size < 2:
            people = only(self.kept, *people[role].traits)
        study, settings = self._substudy(people, {r: self.terms[r] for r in people}, "normal")
        pairwise = PairwiseEstimator(
            study, LIKE_LIKELIHOOD, replace(settings, covariance="sandwich")
        )
        try:
            likelihood = LikelihoodEstimator(study, LikelihoodModel(), settings, progress=False)
            source = "in a fit to two traits alone" * (len(all_traits(self.kept.values())) > 2)
            return worst_shift(tabulate(pairwise), tabulate(likelihood), source), f"Use {route}"
        except InputError:
            return None, ""


def _predicted_gaps(group: Members, trait: str) -> str:
    """The trait whose gaps follow another trait's values most closely."""
    values, gaps = group.values[:, group.traits.index(trait)], np.isnan(group.values)
    link = np.nan_to_num(values - np.nanmean(values)) @ gaps / np.sqrt(gaps.sum(axis=0) + 1)
    return group.traits[int(np.abs(link).argmax())]


@dataclass(frozen=True, eq=False)
class PedigreeExamination(Examination):
    """A fit to the people of a pedigree, who are all in the one role ""."""

    pedigree_data: PedigreeData

    @property
    def pedigree(self) -> Pedigree:
        return self.pedigree_data.pedigree

    def sibships(self, group: Members) -> Ints:
        return self.pedigree.sibship_codes("father_else_mother", group.person_numbers)

    @cached_property
    def in_pedigree(self) -> tuple[Pedigree, Sampler] | None:
        is_read = self.pedigree_data.role_covariate is None
        return (self.pedigree, self.samplers[""]) if is_read and self.samplers else None

    def full_sibships(self, group: Members) -> Ints:
        return self.pedigree.full_sibships()[group.person_numbers]

    @cached_property
    def animal_model(self) -> AnimalModel | None:
        return AnimalModel.of(self.pedigree_data, self.everyone[""], self.terms[""])

    def leave_out(self, rows: Mapping[str, Ints], with_sibs: bool = False) -> LeftOut:
        group = self.kept[""]
        unit = self.sibships(group) if with_sibs else group.person_numbers
        gone, names = np.isin(unit, unit[rows[""]]), self.pedigree_data.names
        return LeftOut(
            {"": group.take(~gone)},
            f"for individual {names(group.person_numbers[rows['']])[0]!r}",
            f"use a missing value for {listing(names(pd.unique(group.person_numbers[gone])), 10)}",
        )


@dataclass(frozen=True, eq=False)
class RelativesExamination(PedigreeExamination):
    """A fit from `estimate_relatives`, which is refitted with the same weights."""

    source: RelativesEstimator
    spec: PedigreeSpec
    _refits: Cache[RelativesEstimator] = field(default_factory=lambda: Cache("latest"))

    @classmethod
    def of(
        cls, study: ReducedStudy, source: RelativesEstimator, spec: PedigreeSpec
    ) -> "RelativesExamination":
        """The examination of a fit. People stand in an order that their file's does not affect."""
        kept, everyone = source.people, spec.pedigree_data.people
        if len(kept) < len(everyone):
            everyone = everyone.take(np.argsort(spec.keys[everyone.person]))
        else:
            everyone = kept
        return cls(
            study, source.settings, {"": kept}, {"": everyone}, spec.pedigree_data, source, spec
        )

    @property
    def relatives_estimator(self) -> RelativesEstimator:
        return self.source

    def estimates(self, people: People, terms: Adjustment, covariance: str) -> pd.DataFrame:
        if not people:
            raise InputError("Nobody is left.")
        group = people[""]
        # A refit with sandwich errors follows the same one with normal theory, and shares its work.
        key = (group.traits, terms[""], group.person_numbers.tobytes(), group.values.tobytes())
        source = self._refits.get(
            key, lambda: self.spec.estimator(self.spec.kinship(group), group, terms[""])
        )
        return tabulate(replace(source, settings=replace(source.settings, covariance=covariance)))

    def restore(self, trait: str, role: str) -> tuple[Shift | None, str]:
        # Pairwise deletion is no remedy: the other trait's entries keep only the chosen people.
        model, traits = self.animal_model, [trait, _predicted_gaps(self.everyone[""], trait)]
        assert model is not None
        remedy = f"Use {model.call()}, which allows gaps to depend on the other traits"
        before = model.fit(traits, complete=True) if traits[0] != traits[1] else None
        if before is None or (after := model.fit(traits)) is None:
            return self.shift_to(self.everyone, trait), remedy
        has_everyone = [heritability_name(trait)] if self.settings.missing == "pairwise" else []
        return worst_shift(before.table.drop(has_everyone), after.table, "in mixed models"), remedy
