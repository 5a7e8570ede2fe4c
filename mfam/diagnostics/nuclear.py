"""The checks of a fit by roles."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from mfam._errors import InputError
from mfam._typing import Ints
from mfam.diagnostics.driving import check_driving
from mfam.diagnostics.examination import (
    NO_SHIFT,
    Examination,
    People,
    Shift,
    Terms,
    only,
    tabulate,
    worst_shift,
)
from mfam.diagnostics.people import ON_PEOPLE, check_people
from mfam.diagnostics.sizes import check_sizes
from mfam.families.container import Families
from mfam.forms.named import ANOVA, SRIVASTAVA, Named
from mfam.likelihood.estimator import LikelihoodEstimator, LikelihoodModel
from mfam.moments.blocks import SchemeOptions
from mfam.moments.estimator import MomentEstimator
from mfam.moments.nuclear import NuclearEstimator
from mfam.moments.pairwise import PairwiseEstimator
from mfam.reduction.partitioned import PartitionedFamilies
from mfam.reduction.study import ReducedStudy
from mfam.results.source import Check, Settings

#: Stands in for the likelihood in trials: it gives much the same estimates, and far sooner.
LIKE_LIKELIHOOD = SchemeOptions(Named("adaptive", False), Named("adaptive", True))


@dataclass(frozen=True, eq=False)
class ByRoles(Examination):
    """Trials by the method of moments."""

    study: ReducedStudy
    options: SchemeOptions

    def _prepared(
        self, people: People, terms: Terms, covariance: str
    ) -> tuple[ReducedStudy, Settings]:
        study = ReducedStudy(self.study.ids, people, terms, self.study.cluster)
        return study, Settings(study.traits, "", "", covariance, len(study))

    def trial(self, people: People, terms: Terms, covariance: str) -> MomentEstimator:
        study, settings = self._prepared(people, terms, covariance)
        return MomentEstimator(study, self.options, settings)

    def leave_out(self, found: Mapping[str, Ints], trait: str) -> tuple[People, str, str]:
        codes = np.concatenate([self.kept[role].family[rows] for role, rows in found.items()])
        ids = list(dict.fromkeys(self.study.ids[codes].astype(str)))
        rest = {role: own.take(~np.isin(own.family, codes)) for role, own in self.kept.items()}
        call = f"families.drop({ids})" if len(ids) <= 20 else "families.drop on those families"
        return rest, f"for a {next(iter(found))!r} in family {ids[0]!r}", call

    def restoring(self, trait: str, role: str) -> tuple[Shift, str]:
        advice = "use mfam.maximum_likelihood with missing='use'"
        if self.source.settings.missing != "pairwise":
            return super().restoring(trait, role)[0], advice
        # This trait's own entries have everyone. The harm is to the trait whose gaps it foretells.
        group = self.kept[role]
        values, gaps = group.values[:, group.traits.index(trait)], np.isnan(group.values)
        pull = np.nan_to_num(values - np.nanmean(values)) @ gaps / np.sqrt(gaps.sum(axis=0) + 1)
        people = only({role: group}, trait, group.traits[np.abs(pull).argmax()])
        study, settings = self._prepared(people, {role: self.terms[role]}, "normal")
        if study.size_table[0][role].max() < 2:
            people = only(self.kept, *people[role].traits)
            study, settings = self._prepared(people, {r: self.terms[r] for r in people}, "normal")
        try:
            best = tabulate(LikelihoodEstimator(study, LikelihoodModel(), settings, progress=False))
        except InputError:
            return NO_SHIFT, advice
        pairwise = PairwiseEstimator(
            study, LIKE_LIKELIHOOD, replace(settings, covariance="sandwich")
        )
        return worst_shift(tabulate(pairwise), best), advice


def examine(
    families: Families, source: NuclearEstimator, options: SchemeOptions = LIKE_LIKELIHOOD
) -> Iterator[Check]:
    """Every check of a fit by roles, made when it is asked for."""
    study, own = source.study, source if isinstance(source, MomentEstimator) else None
    if options.interclass._by_family or options.intraclass._by_family:
        options, own = replace(options, interclass=SRIVASTAVA, intraclass=ANOVA), None
    options = replace(options, cross_traits=True)
    blamed: set[str] = set()
    if isinstance(families, PartitionedFamilies):
        reason = "Dask keeps no single people; check a sample of the families in memory"
        yield from (Check(name, np.nan, reason) for name in (*ON_PEOPLE, "influence"))
    else:
        terms = {role: tuple(names) for role, names in study.covariates.items()}
        exam = ByRoles(source, study.members, families._members, terms, study, options)
        checks, blamed = check_people(exam)
        yield from checks
        yield check_driving(exam, blamed)
    yield from check_sizes(study, options, own, blamed)
