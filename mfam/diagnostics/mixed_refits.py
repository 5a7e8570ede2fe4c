"""How a mixed model is refitted, when a check tries its remedy."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from mfam._errors import InputError
from mfam._typing import Floats, Ints
from mfam.diagnostics.animal_model import ALONE, AnimalModel, proportions
from mfam.diagnostics.examination import Adjustment, LeftOut, People, Shift, only, worst_shift
from mfam.diagnostics.refits import PedigreeExamination
from mfam.diagnostics.screening import Sampler
from mfam.families.members import Members
from mfam.families.terms import factors
from mfam.families.transforms import transform_all
from mfam.inference.sandwich import ENOUGH_CLUSTERS
from mfam.mixed.arguments import names_in
from mfam.mixed.call import Call, Prepared
from mfam.mixed.comparisons import Comparisons
from mfam.mixed.estimator import MixedEstimator
from mfam.mixed.goodness import Observed
from mfam.mixed.records import usable
from mfam.mixed.roles import with_twins_apart
from mfam.mixed.sandwich import n_effective
from mfam.reduction.study import ReducedStudy
from mfam.results.source import Settings

#: With more traits than this, a remedy is tried on the suspect one alone.
_MOST_REFITTED = 3


class Refit(NamedTuple):
    """What a changed call does.

    Attributes:
        after: Its estimates, by the names that a `Shift` would give them.
        gain: Twice the rise in log-likelihood, less 1 for each further parameter. It is NaN unless
            the two fits have the same values and fixed effects.
    """

    shift: Shift
    after: "pd.Series[float]"
    gain: float


@dataclass(frozen=True, eq=False)
class MixedExamination(PedigreeExamination):
    """A mixed model, whose rows are records. A refit gives its proportions of variance."""

    fit: MixedEstimator
    call: Call
    models_normality = allows_for_selection = True

    @classmethod
    def of(cls, fit: MixedEstimator, everyone: Members, call: Call) -> "MixedExamination":
        """The examination of a fit, given the records before any value was left out."""
        kept, data = {"": fit.records}, fit.spec.pedigree_data
        terms = {"": tuple(dict.fromkeys(term for names in fit.terms.values() for term in names))}
        study = ReducedStudy(pd.RangeIndex(len(data.pedigree)), kept, terms)
        covariance = "sandwich" if fit.spec.sandwich else "normal"
        settings = Settings(study.traits, "", "", covariance, len(study), missing="use")
        return cls(study, settings, kept, {"": everyone}, data, fit, call)

    @cached_property
    def animal_model(self) -> AnimalModel | None:
        # A factor that is tried may cross the clusters.
        fit, spec = self.fit, replace(self.fit.spec, sandwich=False)
        return AnimalModel(spec, fit.records, fit.terms, None) if "A" in fit.random.names else None

    @property
    def is_adjusted(self) -> bool:
        return bool(names_in(self.call.adjust))

    @property
    def has_parents(self) -> bool:
        pedigree = self.pedigree_data.pedigree
        return bool(pedigree.is_parent()[self.fit.records.person_numbers].any())

    def normal_scores(self, trait: str) -> People:
        records, data = self.fit.records, self.pedigree_data
        if (name := data.role_covariate) is None:
            return super().normal_scores(trait)
        twin = data.pedigree.twin[records.person_numbers]
        by_role = replace(
            records, covariates={name: with_twins_apart(records.covariates[name], twin)}
        )
        ranked = transform_all({"": by_role}, None, "rank_normal", trait, name, [])[0][""]
        return {"": replace(records, values=ranked.values)}

    def used_covariates(self, role: str) -> list[str]:
        known, spec = self.fit.records.covariates, self.fit.spec
        random = [name for term in spec.factors for name in factors(term, known)]
        others = spec.weights, spec.ancestry.covariate if spec.ancestry else None
        return [*super().used_covariates(role), *random, *filter(None, others)]

    @cached_property
    def samplers(self) -> dict[str, Sampler]:
        # The fit has the residuals already, however many levels its fixed factors have.
        fixed, records = self.fit.fixed, self.fit.records
        left = np.where(fixed.leverage < 0.99, 1 - fixed.leverage, np.nan)
        residuals = replace(
            records, values=fixed.residuals / np.sqrt(left * self.fit.relative_variances())
        )
        return {"": Sampler(residuals, self.sibships(records), ())}

    def _refitted(self, people: People, terms: Adjustment) -> MixedEstimator:
        if not people:
            raise InputError("Nobody is left.")
        fit, records = self.fit, people[""]
        # A trait keeps its own terms, and gains any that are being tried.
        by_trait = {
            trait: tuple(t for t in terms[""] if t in fit.terms[trait] or t not in self.terms[""])
            for trait in records.traits
        }
        is_like = (
            records.person is fit.records.person and records.traits == fit.records.traits
        ) and (fit.rotation is None and terms == self.terms)
        if is_like:
            return MixedEstimator(fit.spec, records, by_trait, like=fit)
        return MixedEstimator(fit.spec, usable(records, by_trait, []), by_trait)

    def estimates(self, people: People, terms: Adjustment, covariance: str) -> pd.DataFrame:
        return _tabulate_mixed(self._refitted(people, terms))

    def with_both_errors(self, trait: str) -> tuple[pd.DataFrame, pd.DataFrame]:
        fit, plain = self.fit, _tabulate_mixed(self.fit, trait)
        if fit.spec.sandwich or (n_clusters := n_effective(fit.cluster)) < ENOUGH_CLUSTERS:
            return plain, plain[:0]
        robust = _tabulate_mixed(fit, trait, fit.robust.covariance)
        return plain, robust.assign(n_families=n_clusters)

    def shift_between(
        self, trait: str, before: Adjustment, people: People, after: Adjustment
    ) -> Shift | None:
        is_cheap = len(self.fit.records.traits) <= _MOST_REFITTED or self.fit.point.is_reduced
        if before != self.terms or not is_cheap:
            return super().shift_between(trait, before, people, after)
        try:
            return _shift(self.fit, self._refitted(people, after), trait, [])
        except InputError:
            return None

    @cached_property
    def comparisons(self) -> Comparisons:
        """The relatives and the groups among the records."""
        return Comparisons(self.fit.spec.pedigree_data, self.fit.records)

    def observed(self, trait: str) -> Observed:
        """A trait's observed and expected values in those."""
        place = self.fit.records.traits.index(trait)
        return self.once(("observed", trait), lambda: Observed(self.fit, place))

    def calling(self, call: Call | Prepared, change: str, trait: str) -> Refit | None:
        """What another call does to a trait's estimates; None, if it cannot be fitted.

        Args:
            change: What tells the call from any other that is tried.
        """
        alone = trait if len(self.fit.records.traits) > _MOST_REFITTED else None
        before = self._called(self.call, "", alone) if alone else self.fit
        if before is None or (after := self._called(call, change, alone)) is None:
            return None
        if (shift := _shift(before, after, trait, [ALONE] if alone else [])) is None:
            return None
        is_comparable = np.array_equal(
            before.fixed.residuals, after.fixed.residuals, equal_nan=True
        )
        gain = 2 * (after.loglik - before.loglik) - (after.n_parameters - before.n_parameters)
        estimates = [proportions(after, after.random.names, trait, pooled=p) for p in (False, True)]
        return Refit(
            shift,
            estimates[0].estimate.combine_first(estimates[1].estimate),
            gain if is_comparable else np.nan,
        )

    def _called(
        self, call: Call | Prepared, change: str, trait: str | None
    ) -> MixedEstimator | None:
        """The fit of a call, to one trait or to all; None, if it fails."""

        def fitted() -> MixedEstimator | None:
            try:
                spec, records, terms, _ = call.prepared([]) if isinstance(call, Call) else call
                if trait is not None:
                    records, terms = only({"": records}, trait)[""], {trait: terms[trait]}
                fit = MixedEstimator(replace(spec, sandwich=False), records, terms)
            except InputError:
                return None
            return fit if fit.converged else None

        return self.once((change, trait), fitted)

    def leave_out(self, rows: Mapping[str, Ints], with_sibs: bool = False) -> LeftOut:
        left_out, records = super().leave_out(rows, with_sibs), self.fit.records
        if with_sibs or self.fit.n_individuals == len(records):
            kept = np.isin(records.person_numbers, left_out.rest[""].person_numbers)
        else:
            kept = ~np.isin(np.arange(len(records)), rows[""])
            left_out = left_out._replace(how="use a missing value for such records")
        rest = replace(records, values=np.where(kept[:, None], records.values, np.nan))
        return left_out._replace(rest={"": rest})


def _tabulate_mixed(
    fit: MixedEstimator, trait: str | None = None, covariance: Floats | None = None
) -> pd.DataFrame:
    """`REFIT_COLUMNS` for the proportions of every component but E, in all the traits or in one."""
    table = proportions(fit, fit.random.names[:-1] or ["E"], trait, covariance)
    return table.assign(n_pairs=len(fit.records), n_families=len(fit.records))


def _shift(
    before: MixedEstimator, after: MixedEstimator, trait: str, source: list[str]
) -> Shift | None:
    """The change in a trait's heritability, if that matters; or else the most harmful one."""
    pooled = before.random.groups.labels != after.random.groups.labels
    old, new = (
        proportions(f, f.random.names[:-1] or ["E"], trait, pooled=pooled) for f in (before, after)
    )
    words = " and ".join([*source, *["as a mean over the groups"] * pooled])
    shift = worst_shift(old.filter(regex="^the heritability", axis=0), new, words)
    return shift if shift is not None and shift.harm > 1 else worst_shift(old, new, words)
