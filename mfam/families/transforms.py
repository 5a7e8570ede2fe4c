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
from mfam.families.pedigree_data import PedigreeData

Transform: TypeAlias = str | Callable[[Floats], ArrayLike]


def _rank_normal(values: Floats) -> Floats:
    """Blom's scores: the normal quantile of (rank - 3/8) / (n + 1/4), with ties at their mean."""
    from scipy.special import ndtri

    return np.asarray(ndtri((pd.Series(values).rank().to_numpy() - 3 / 8) / (len(values) + 1 / 4)))


TRANSFORMS: dict[str, Callable[[Floats], ArrayLike]] = {"log": np.log, "rank_normal": _rank_normal}


def transform_all(
    members: Mapping[str, Members],
    pedigree_data: PedigreeData | None,
    how: Transform,
    traits: str | Sequence[str] | None,
    notes: list[Note],
) -> tuple[dict[str, Members], PedigreeData | None]:
    """Transform each role on its own, or a pedigree's people all together."""
    groups = members.values() if pedigree_data is None else [pedigree_data.people]
    names = all_traits(groups) if traits is None else known_traits(traits, groups)
    called = how if isinstance(how, str) else getattr(how, "__name__", "<lambda>")
    notes.append(
        fact(
            "transformed",
            f"Transformed {listing(names, 4)} by {called.replace('<lambda>', 'a function')}.",
        )
    )
    if pedigree_data is None:
        return {r: _transformed(m, how, set(names), notes) for r, m in members.items()}, None
    people = _transformed(pedigree_data.people, how, set(names), notes)
    row = np.empty(len(pedigree_data.pedigree), dtype=np.intp)
    row[people.person] = np.arange(len(people))
    members = dict(members)
    for role, group in members.items():
        placed = people.with_traits(group.traits).take(row[group.person])
        members[role] = replace(group, values=placed.values).with_records(placed.records)
    return members, replace(pedigree_data, people=people).keeping(has_value(people.values))


def _transformed(
    group: Members, how: Transform, traits: Collection[str], notes: list[Note]
) -> Members:
    """The people, with the observed values of each of `traits` passed through a function.

    Where records were kept, it is they that are transformed, and then averaged again.
    """
    if group.records is not None:
        records = _transformed(group.records, how, traits, notes)
        means = person_means(records.values, records.family, len(group))
        return replace(group, values=means).with_records(records)
    function = how if callable(how) else TRANSFORMS[choose("transform", how, TRANSFORMS)]
    values = group.values.copy(order="K")
    for trait, column in zip(group.traits, values.T, strict=True):
        seen = ~np.isnan(column)
        if trait not in traits or not seen.any():
            continue
        if how == "log" and (low := column[seen][column[seen] <= 0]).size:
            raise InputError(
                f"Cannot take the log of {trait!r}: it has {counted(low.size, 'value')} of 0 or "
                f"less, down to {low.min():g}. Use 'rank_normal', or leave that trait as it is."
            )
        with np.errstate(all="ignore"):
            result = np.asarray(function(column[seen]))
        if result.shape != (seen.sum(),) or result.dtype.kind not in "biuf":
            raise InputError(
                f"The transform must give a number for each value. For the {seen.sum():,} of "
                f"{trait!r} it gave {result.dtype} in the shape {result.shape}."
            )
        if (infinite := np.isinf(result)).any():
            raise InputError(
                f"The transform makes {trait!r} infinite where it is {column[seen][infinite][0]:g}."
            )
        if (lost := np.isnan(result)).any():
            notes.append(
                warning(
                    "transform_made_missing",
                    f"The transform made {counted(int(lost.sum()), 'value')} of {trait!r} "
                    f"missing, such as {column[seen][lost][0]:g}.",
                )
            )
        column[seen] = result
    return replace(group, values=values)
