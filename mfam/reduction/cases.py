"""The people who enter an analysis: those with every trait and covariate that it needs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd

from mfam._errors import InputError, Report, choose, counted, listing
from mfam._linalg import less_product
from mfam._typing import Floats, Ints
from mfam.families.container import Families
from mfam.families.members import Members
from mfam.reduction.covariates import Design

Adjust: TypeAlias = str | Sequence[str] | Mapping[str, str | Sequence[str]]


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
    """Which covariates each role is adjusted for."""
    chosen: dict[str, tuple[str, ...]] = dict.fromkeys(families.roles, ())
    if isinstance(adjust, Mapping):
        for role, names in adjust.items():
            known = families._role(role).covariates
            chosen[role] = tuple(_covariate(name, list(known)) for name in _names(names))
        return chosen
    for name in _names(adjust):
        members = {role: families._role(role) for role in families.roles}
        _covariate(name, [known for group in members.values() for known in group.covariates])
        for role, group in members.items():
            if name in group.covariates and not pd.isna(group.covariates[name]).all():
                chosen[role] += (name,)
            else:
                report.add(
                    f"Role {role!r} is not adjusted for {name!r}: nobody in it has a value.",
                    serious=name in group.covariates,
                )
    return chosen


def complete_cases(
    role: str, group: Members, covariates: Sequence[str], missing: str, report: Report
) -> Members:
    """Leave out, or refuse, the people who lack something.

    With `missing="pairwise"` only a missing covariate leaves a person out.
    """
    lacking = {name: np.asarray(pd.isna(group.covariates[name])) for name in covariates}
    if group.missing is not None and missing != "pairwise":
        for column in np.flatnonzero(group.missing.any(axis=0)):
            lacking[group.traits[column]] = group.missing[:, column]
    lacking = {name: people for name, people in lacking.items() if people.any()}
    if not lacking:
        return group
    lost = np.logical_or.reduce(list(lacking.values()))
    report_losses(role, int(lost.sum()), len(group), list(lacking), missing, report)
    return group.take(~lost)


def report_losses(
    role: str, lost: int, total: int, lacking: Sequence[str], missing: str, report: Report
) -> None:
    """Record the people who lack a value; or refuse them, if `missing` is "raise"."""
    who = f"{lost:,} of the {counted(total, 'person', 'people')} in role {role!r}"
    if missing == "raise":
        raise InputError(
            f"Values of {listing(lacking)} are missing for {who}. "
            "Pass missing='drop' or missing='pairwise'."
        )
    sentence = f"Left out {who}, for a missing value of {listing(lacking, 4)}."
    report.add(sentence, serious=lost > total / 10)


def prepare(group: Members, covariates: Sequence[str], sizes: Ints) -> CompleteCases:
    """Code the covariates of complete cases, and take their least-squares effect out."""
    design = Design.of({name: group.covariates[name] for name in covariates}, len(group))
    values, removed = group.values, np.empty((0, len(group.traits)))
    if design.names:
        columns = design.columns
        removed = np.linalg.solve(columns.T @ columns, columns.T @ (values - values[0]))
        values = less_product(values, columns, removed)
    return CompleteCases(group.family, sizes, values, design, removed)


def _names(names: str | Sequence[str] | None) -> list[str]:
    if names is None:
        return []
    return [names] if isinstance(names, str) else list(dict.fromkeys(names))


def _covariate(name: str, known: Sequence[str]) -> str:
    if not known:
        raise InputError(
            f"Cannot adjust for {name!r}: there is no such covariate. "
            "Name the column in covariates= when you read the data."
        )
    return choose("covariate", name, known)
