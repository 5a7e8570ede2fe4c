"""Traits on another scale."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mfam._errors import InputError, choose, counted, listing
from mfam._notes import Note, fact, warning
from mfam._typing import Floats
from mfam.families.members import Members, all_traits, has_value, known_traits, person_means
from mfam.families.pedigree_data import GENERATION, PedigreeData

Transform: TypeAlias = str | Callable[[Floats], ArrayLike]


def _rank_normal(values: Floats) -> Floats:
    """Blom's scores: the normal quantile of (rank - 3/8) / (n + 1/4), with ties at their mean."""
    from scipy.special import ndtri

    return np.asarray(ndtri((pd.Series(values).rank().to_numpy() - 3 / 8) / (len(values) + 1 / 4)))


def _standardise(values: Floats) -> Floats:
    """Deviations from the mean, in standard deviations. NaN, if the values do not vary."""
    return np.asarray((values - values.mean()) / (values.std(ddof=1) if np.ptp(values) else np.nan))


TRANSFORMS: dict[str, Callable[[Floats], ArrayLike]] = {
    "log": np.log,
    "rank_normal": _rank_normal,
    "standardise": _standardise,
}


def transform_all(
    members: Mapping[str, Members],
    pedigree_data: PedigreeData | None,
    how: Transform,
    traits: str | Sequence[str] | None,
    by: str | None,
    notes: list[Note],
) -> tuple[dict[str, Members], PedigreeData | None]:
    """Transform each role on its own, or a pedigree's people together; in each level of `by`."""
    if pedigree_data is not None and by == GENERATION:
        pedigree_data = pedigree_data.with_generation()
    groups = members.values() if pedigree_data is None else [pedigree_data.people]
    if by is not None:
        choose("covariate", by, dict.fromkeys(n for group in groups for n in group.covariates))
    names = all_traits(groups) if traits is None else known_traits(traits, groups)
    called = how if isinstance(how, str) else getattr(how, "__name__", "<lambda>")
    called = called.replace("<lambda>", "a function") + (f", within each {by!r}" if by else "")
    notes.append(fact("transformed", f"Transformed {listing(names, 4)} by {called}."))
    if pedigree_data is None:
        return {r: _transformed(m, how, set(names), by, notes) for r, m in members.items()}, None
    people = _transformed(pedigree_data.people, how, set(names), by, notes)
    row = np.empty(len(pedigree_data.pedigree), dtype=np.intp)
    row[people.person] = np.arange(len(people))
    members = dict(members)
    for role, group in members.items():
        placed = people.with_traits(group.traits).take(row[group.person])
        members[role] = replace(group, values=placed.values).with_records(placed.records)
    return members, replace(pedigree_data, people=people).keeping(has_value(people.values))


def _transformed(
    group: Members, how: Transform, traits: Collection[str], by: str | None, notes: list[Note]
) -> Members:
    """The people, with the observed values of each of `traits` passed through a function.

    Where records were kept, it is they that are transformed, and then averaged again.
    """
    if group.records is not None:
        records = _transformed(group.records, how, traits, by, notes)
        means = person_means(records.values, records.family, len(group))
        return replace(group, values=means).with_records(records)
    values, level = group.values.copy(order="K"), np.zeros(len(group), dtype=np.intp)
    if by in group.covariates:
        level = pd.factorize(group.covariates[str(by)])[0]
    for trait, column in zip(group.traits, values.T, strict=True):
        seen = np.flatnonzero(~np.isnan(column))
        if trait not in traits or not len(seen):
            continue
        before = column[seen]
        if n_unplaced := int((level[seen] < 0).sum()):
            raise InputError(
                f"{counted(n_unplaced, 'value')} of {trait!r} cannot be transformed within {by!r}, "
                "which is missing there. Fill it in, or leave those individuals out."
            )
        for rows in pd.Series(seen).groupby(level[seen]).indices.values() if by else [slice(None)]:
            column[seen[rows]] = _applied(how, trait, before[rows])
        if len(lost := before[np.isnan(column[seen])]):
            finding = (
                f"The transform made {counted(len(lost), 'value')} of {trait!r} missing, such as "
                f"{lost[0]:g}."
            )
            notes.append(warning("transform_made_missing", finding))
    return replace(group, values=values)


def _applied(how: Transform, trait: str, values: Floats) -> Floats:
    """A transform of some observed values."""
    function = how if callable(how) else TRANSFORMS[choose("transform", how, TRANSFORMS)]
    if how == "log" and (low := values[values <= 0]).size:
        raise InputError(
            f"Cannot take the log of {trait!r}: it has {counted(low.size, 'value')} of 0 or "
            f"less, down to {low.min():g}. Use 'rank_normal', or leave that trait as it is."
        )
    with np.errstate(all="ignore"):
        result = np.asarray(function(values.copy()))
    if result.shape != values.shape or result.dtype.kind not in "biuf":
        raise InputError(
            f"The transform must give a number for each value. For the {len(values):,} of "
            f"{trait!r} it gave {result.dtype} in the shape {result.shape}."
        )
    if (infinite := np.isinf(result)).any():
        raise InputError(
            f"The transform makes {trait!r} infinite where it is {values[infinite][0]:g}."
        )
    return result
