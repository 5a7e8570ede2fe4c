"""The people who enter an analysis: those with every trait and covariate that it needs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd

from mfam._errors import InputError, choose, counted, listing
from mfam._linalg import less_product
from mfam._notes import Report
from mfam._typing import Bools, Floats, Ints
from mfam.families.container import Families
from mfam.families.members import Members
from mfam.families.terms import factors
from mfam.reduction.covariates import Design

Adjust: TypeAlias = str | Sequence[str] | Mapping[str, str | Sequence[str]]
#: The rules for missing values that keep everyone who has some trait and every covariate.
KEEPING = ("pairwise", "use")


@dataclass(frozen=True, eq=False)
class CompleteCases:
    """One role's complete cases.

    Attributes:
        family: Each person's family.
        sizes: How many of them each family has.
        values: The traits, less `removed` times the covariates. No adjusted estimator sees that
            change, and it keeps a large covariate effect from swamping the digits that matter.
        design: The covariates.
        removed: Columns by traits: the ordinary least-squares slopes.
    """

    family: Ints
    sizes: Ints
    values: Floats
    design: Design
    removed: Floats

    @property
    def stacked(self) -> Floats:
        """The covariates' columns, then the traits."""
        return np.hstack([self.design.columns, self.values]) if self.design.names else self.values


def covariates_by_role(
    families: Families, adjust: Adjust, report: Report
) -> dict[str, tuple[str, ...]]:
    """Which covariates, and terms made of them, each role is adjusted for."""
    chosen: dict[str, tuple[str, ...]] = dict.fromkeys(families.roles, ())
    if isinstance(adjust, Mapping):
        for role, names in adjust.items():
            chosen[role] = checked_terms(names, list(families._role(role).covariates), report)
        _note_constants(families, chosen, report)
        return chosen
    known = [name for group in families._members.values() for name in group.covariates]
    for term in checked_terms(adjust, known, report):
        needed = factors(term, known)
        for role, group in families._members.items():
            own = [group.covariates[name] for name in needed if name in group.covariates]
            if len(own) == len(needed) and not any(pd.isna(column).all() for column in own):
                chosen[role] += (term,)
            else:
                report.add(
                    f"Role {role!r} is not adjusted for {term!r}: nobody in it has a value.",
                    serious=len(own) == len(needed),
                )
    _note_constants(families, chosen, report)
    return chosen


def _note_constants(
    families: Families, chosen: Mapping[str, Sequence[str]], report: Report
) -> None:
    """Note a covariate that varies in no role, though a fit is headed as adjusted for it."""
    varies: dict[str, bool] = {}
    for role, terms in chosen.items():
        covariates = families._role(role).covariates
        for term in covariates.keys() & set(terms):
            known = pd.Series(covariates[term]).dropna()
            varies[term] = varies.get(term) or (
                len(known) > 0 and bool((known != known.iloc[0]).any())
            )
    if constant := sorted(term for term in varies if not varies[term]):
        report.add(f"Adjusting for {listing(constant)} changes nothing: it varies in no role.")


def checked_terms(
    adjust: str | Sequence[str] | None, known: Sequence[str], report: Report
) -> tuple[str, ...]:
    """The terms in `adjust`, each of which must be made of `known` covariates."""
    terms = tuple(
        dict.fromkeys([adjust] if isinstance(adjust, str) else () if adjust is None else adjust)
    )
    for term in terms:
        for name in factors(term, known):
            if not known:
                raise InputError(
                    f"Cannot adjust for {name!r}: there is no such covariate. "
                    "Name the column in covariates= when you read the data."
                )
            if choose("covariate", name, known) not in terms:
                report.add(f"{term!r} is that product alone; {name!r} itself is not adjusted for.")
    return terms


def complete_cases(
    role: str, group: Members, covariates: Sequence[str], missing: str, report: Report
) -> Members:
    """Leave out, or refuse, the people who lack something.

    Under a rule in `KEEPING`, only a missing covariate leaves a person out. The role "" is a
    whole pedigree's people.
    """
    names = [name for term in covariates for name in factors(term, group.covariates)]
    lacking = {name: np.asarray(pd.isna(group.covariates[name])) for name in names}
    undescribed = np.logical_or.reduce([np.zeros(len(group), dtype=bool), *lacking.values()])
    if group.missing is not None and missing not in KEEPING:
        for column in np.flatnonzero(group.missing.any(axis=0)):
            lacking[group.traits[column]] = group.missing[:, column]
    lacking = {name: people for name, people in lacking.items() if people.any()}
    if not lacking:
        return group
    lost = np.logical_or.reduce(list(lacking.values()))
    advice = (
        _advice(role, group, lost, undescribed) if missing == "raise" or lost.mean() > 0.1 else ""
    )
    report_losses(role, int(lost.sum()), len(group), list(lacking), missing, report, advice)
    return group.take(~lost)


def report_losses(
    role: str,
    lost: int,
    total: int,
    lacking: Sequence[str],
    missing: str,
    report: Report,
    advice: str,
) -> None:
    """Record the people who lack a value; or refuse them, if `missing` is "raise"."""
    people = counted(total, "person", "people")
    who = f"{lost:,} of the {people} " + (f"in role {role!r}" if role else "measured")
    if missing == "raise":
        raise InputError(
            f"Values of {listing(lacking)} are missing for {who}. "
            f"Pass missing='drop' to leave them out. {advice}"
        )
    sentence, serious = (
        f"Left out {who}, for a missing value of {listing(lacking, 4)}.",
        lost > total / 10,
    )
    report.add(f"{sentence} {advice}" if serious else sentence, serious=serious)


def _advice(role: str, group: Members, lost: Bools, undescribed: Bools) -> str:
    """How many of the lost people the other rules would keep, and which of them suits."""
    if not (saved := int((lost & ~undescribed).sum())):
        return "No rule keeps people who lack a covariate; to keep them, leave it out of adjust=."
    some = f"{'all' if saved == lost.sum() else f'{saved:,}'} of them"
    if not role:
        return f"With missing='pairwise', {some} would stay."
    counts = (
        "Both missing='pairwise' in estimate and missing='use' in maximum_likelihood would keep "
        f"{some}."
    )
    if len(group.traits) > 10:
        return f"{counts} 'pairwise' is much the quicker, if the gaps are unrelated to the traits."
    return f"{counts} 'use' is the more precise, and allows gaps to depend on other traits."


def prepare(group: Members, covariates: Sequence[str], sizes: Ints) -> CompleteCases:
    """Code the covariates of complete cases, and take their least-squares effect out."""
    design = Design.of(group.covariates, len(group), covariates)
    values, removed = group.values, np.empty((0, len(group.traits)))
    if design.names:
        columns = design.columns
        removed = np.linalg.solve(columns.T @ columns, columns.T @ (values - values[0]))
        values = less_product(values, columns, removed)
    return CompleteCases(group.family, sizes, values, design, removed)
