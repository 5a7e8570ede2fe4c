"""Groups of people who differ: the sexes, merged roles, and those who were left out."""

from dataclasses import replace
from itertools import islice

import numpy as np
import pandas as pd
from scipy import special

from mfam._typing import Floats
from mfam.diagnostics.examination import (
    FALSE_ALARMS,
    NO_SHIFT,
    TRIED,
    Examination,
    and_others,
    in_role,
    only,
    suspects,
    worst_shift,
)
from mfam.diagnostics.sample import Sample
from mfam.families.members import Covariate, Members
from mfam.families.terms import factors
from mfam.reduction.covariates import Design
from mfam.results.source import Check

#: Covariates that are known to be worth adjusting for, by their names in lower case.
_GROUPINGS = ("role", "sex", "gender")
#: A difference that explains less of a variance than this cannot move an estimate by 0.02.
_LEAST_SHARE = 0.01
#: Fewer people with gaps than this are no group: if they differ, they are outliers.
_FEWEST = 5


def screen(sample: Sample, columns: Floats, n_tests: int) -> Floats:
    """The share of each trait's variance that some column explains; 0 unless that is clear."""
    limit = -special.ndtri(FALSE_ALARMS / 2 / n_tests / max(columns.shape[1], 1))
    found = np.zeros(len(sample.people.traits))
    for column in columns.T:
        deviate, share = sample.association(column)
        found = np.maximum(found, share * ((deviate > limit) & (share > _LEAST_SHARE)))
    return found


def check_groupings(exam: Examination) -> Check:
    """Whether a sex or a merged role shifts the mean, and is not adjusted for."""
    names = dict.fromkeys(n for group in exam.kept.values() for n in group.covariates)
    largest = NO_SHIFT
    for name in (name for name in names if name.casefold() in _GROUPINGS):
        scores = {}
        for role, sample in exam.samples.items():
            if name in sample.people.covariates and name not in exam.terms[role]:
                levels = {name: _levels(sample.people.covariates[name])}
                columns = Design.of(levels, len(sample.people)).columns
                scores[role] = screen(sample, columns, exam.n_screened)
        found = suspects(exam.kept, scores)
        for trait, role in islice(found.items(), TRIED):
            people, terms = only(exam.kept, trait), dict(exam.terms)
            before = exam.measure(people)
            for own in people.keys() & scores.keys():
                covariates = dict(people[own].covariates)
                covariates[name] = _levels(covariates[name])
                people[own], terms[own] = (
                    replace(people[own], covariates=covariates),
                    (*terms[own], name),
                )
            shift = worst_shift(before, exam.measure(people, terms))
            if shift.harm > 1:
                finding = (
                    f"The mean of {trait!r}{in_role(role)} differs by {name!r}, and adjusting for "
                    f"that moves {shift}{and_others(len(found))}"
                )
                advice = (
                    f"add {name!r} to adjust="
                    if any(exam.terms.values())
                    else f"use adjust={name!r}"
                )
                return Check("sex and role", shift.size, finding, advice)
            largest = max(largest, shift, key=lambda own: own.size)
    return Check("sex and role", largest.size, "No known sex or merged role needs adjusting for")


def _levels(column: Covariate) -> Covariate:
    """A covariate as a factor, in which the people who lack it have a level of their own."""
    codes = pd.factorize(column, use_na_sentinel=False)[0]
    return pd.Categorical.from_codes(np.minimum(codes, 20), pd.Index(range(21), dtype=object))


def check_losses(exam: Examination) -> Check:
    """Whether those who lack some value differ in the traits that they have."""
    rule, scores, excluded = exam.source.settings.missing, {}, {}
    for role, group in exam.everyone.items():
        lost = len(exam.kept[role]) < len(group)
        if len(group) > 5 and (lost or (rule == "pairwise" and group.missing is not None)):
            names = [name for term in exam.terms[role] for name in factors(term, group.covariates)]
            excluded[role] = [name for name in names if pd.isna(group.covariates[name]).any()]
            terms = () if excluded[role] else exam.terms[role]
            sample = Sample.of(exam.as_families(group), terms)
            lacking = _lacking(sample.people, excluded[role], rule != "use")
            if lacking.sum() >= _FEWEST:
                scores[role] = screen(sample, lacking[:, None], exam.n_screened)
    found, largest = suspects(exam.everyone, scores), NO_SHIFT
    for trait, role in islice(found.items(), TRIED):
        if covariates := [name for names in excluded.values() for name in names]:
            plain = dict.fromkeys(exam.terms, ())
            trials = (exam.measure(only(own, trait), plain) for own in (exam.kept, exam.everyone))
            shift, advice = (
                worst_shift(*trials),
                f"fill in {covariates[0]!r}, or leave it out of adjust=",
            )
        else:
            shift, advice = exam.restoring(trait, role)
        if shift.harm > 1:
            finding = (
                f"The people{in_role(role)} who lack some value differ from the rest in {trait!r}, "
                f"and allowing for them moves {shift}{and_others(len(found))}"
            )
            return Check("missing values", shift.size, finding, advice)
        largest = max(largest, shift, key=lambda own: own.size)
    return Check("missing values", largest.size, "Nobody's absence is seen to move an estimate")


def _lacking(people: Members, covariates: list[str], traits: bool) -> Floats:
    lacking = np.zeros(len(people), dtype=bool)
    for name in covariates:
        lacking |= np.asarray(pd.isna(people.covariates[name]))
    if traits and people.missing is not None:
        lacking |= people.missing.any(axis=1)
    return lacking.astype(float)
