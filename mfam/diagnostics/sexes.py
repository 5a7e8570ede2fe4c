"""Sexes that differ in mean, whether they were read or only show through twins' zygosities."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from mfam._errors import option
from mfam.diagnostics.check import ResidualCheck, Suspect, Trial, in_role, scored
from mfam.diagnostics.examination import Examination
from mfam.diagnostics.screening import Residuals
from mfam.families.members import Covariate, Members, as_levels
from mfam.families.role_names import SEX_NAMES, TWIN_ORDER, ZYGOSITY
from mfam.families.transforms import transform_all
from mfam.intake.twin_sexes import sexes_by_zygosity
from mfam.reduction.covariates import Design

#: What tells twins' sexes if they were not read, as in MZFF and in pairs with the woman first.
_OF_TWINS = (ZYGOSITY, TWIN_ORDER)
#: Covariates that are known to be worth adjusting for, by their names in lower case.
GROUPINGS = ("role", *SEX_NAMES, *_OF_TWINS)
#: Such a covariate's rarer values beyond this many are taken together.
_MOST_GROUPS = 20
#: If twin order explains more of a variance than this, the sexes cannot be the cause.
_SLIP = 0.7
#: What follows the advice to adjust for twin order.
UNLESS_SORTED = ". But change nothing if each pair was put in order by a related measurement"


class SexAndRole(ResidualCheck):
    """A sex, a merged role, a zygosity or twin order that shifts the mean.

    A suspect's detail is the covariate's name.
    """

    name = "sex and role"
    all_clear = "No sex, merged role or kind of twin needs adjusting for"
    defers_to_warning = ("selection",)

    def why_incomplete(self, exam: Examination) -> str | None:
        return None if sex_covariate(exam) else "No sex was read"

    def screen(self, exam: Examination, block: Mapping[str, Residuals]) -> Iterator[Suspect]:
        sex = sex_covariate(exam)
        for role, residuals in block.items():
            covariates, used = residuals.sample.covariates, exam.used_covariates(role)
            for name in [name for name in _groupings(exam.kept[role]) if name not in used]:
                factor = _as_factor(covariates[name])
                explained = residuals.explained_by(Design.of({name: factor}, len(factor)).columns)
                if name in _OF_TWINS and sex is not None and sex not in used:
                    explained *= explained > _SLIP
                yield from scored(residuals, role, explained, name)

    def try_remedy(
        self, exam: Examination, suspect: Suspect, suspects: Sequence[Suspect]
    ) -> Trial | None:
        name, trait = suspect.detail, suspect.trait
        if name == TWIN_ORDER and suspect.score > _SLIP:
            return _in_other_units(exam, trait)
        shows_sex = name in _OF_TWINS and sex_covariate(exam) is None
        columns = {}
        for role, group in exam.kept.items():
            names = [n for n in (_OF_TWINS if shows_sex else [name]) if n in group.covariates]
            if names and name not in exam.used_covariates(role):
                columns[role] = _as_factor(*(group.covariates[n] for n in names))
        shift = exam.shift_adjusting(trait, columns)
        finding = f"The mean of {trait!r}{in_role(suspect.role)} differs by {name!r}"
        if shift is None or not shows_sex:
            remedy = _adjusting(exam, name) + UNLESS_SORTED * (name == TWIN_ORDER)
            return Trial.of(shift, f"{finding}, and adjusting for that", remedy)
        return Trial(
            shift.size,
            True,
            f"{finding}, as it would if the sexes differed, and no sex was read. Allowing for that "
            f"moves {shift}",
            f"Read the twins with {option('sex')}, as a column or as {sexes_by_zygosity()}. "
            f"{_adjusting(exam, 'sex')} too; or {name!r}, if sex is not the cause"
            + UNLESS_SORTED
            * (name == TWIN_ORDER),
        )


def _adjusting(exam: Examination, name: str) -> str:
    """The remedy of adjusting for one more covariate."""
    return (
        f"Add {name!r} to {option('adjust')}"
        if exam.is_adjusted
        else f"Use {option('adjust', name)}"
    )


def _in_other_units(exam: Examination, trait: str) -> Trial | None:
    """The trial of a trait whose first and second twins are too far apart for one scale."""
    groups = [group for group in exam.kept.values() if trait in group.traits]
    values = np.concatenate([group.values[:, group.traits.index(trait)] for group in groups])
    order = np.concatenate([np.asarray(group.covariates[TWIN_ORDER]) for group in groups])
    means = pd.Series(values).groupby(order).mean()
    people = transform_all(exam.kept, None, "standardise", trait, TWIN_ORDER, [])[0]
    return Trial.of(
        exam.shift_to(people, trait),
        f"The mean of {trait!r} is {means.iloc[0]:.4g} in first twins and {means.iloc[-1]:.4g} in "
        "second twins. Putting them on one scale",
        "Check that the two columns hold the same trait, in the same units",
    )


def _groupings(group: Members) -> list[str]:
    """Those of the `GROUPINGS` that most of some people have."""
    named = {n: column for n, column in group.covariates.items() if n.casefold() in GROUPINGS}
    return [name for name, column in named.items() if pd.isna(column).sum() < len(column) / 2]


def sex_covariate(exam: Examination) -> str | None:
    """The name of the covariate of sexes, if there is one. A parent's role is none."""
    groups = [group for role, group in exam.kept.items() if role not in ("father", "mother")]
    names = (name for group in groups or exam.kept.values() for name in _groupings(group))
    return next((name for name in names if name.casefold() in SEX_NAMES), None)


def _as_factor(*columns: Covariate) -> Covariate:
    """Some covariates as one factor, in which the people who lack one have levels of their own."""
    codes = np.zeros(len(columns[0]), dtype=np.intp)
    for column in columns:
        own, levels = pd.factorize(column, use_na_sentinel=False)
        codes = pd.factorize(codes * len(levels) + own)[0]
    return as_levels(np.minimum(codes, _MOST_GROUPS).astype(float))
