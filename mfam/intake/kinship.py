"""Matching a relationship matrix to a study's people, by their IDs."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mfam._errors import InputError, counted, listing
from mfam._notes import Note, fact, warning
from mfam._typing import Floats, Ints
from mfam.families.pedigree_data import id_text
from mfam.io.cells import Labels
from mfam.io.kinship import MatrixIds, read_kinship
from mfam.io.spelling import spelled_alike

#: The range in which the mean diagonal of a relationship matrix is accepted.
_DIAGONAL = (0.7, 2.5)
#: From here up to that range, a mean diagonal suggests kinship coefficients.
_LEAST_HALF = 0.4


@dataclass(frozen=True, eq=False)
class MatchedKinship:
    """A relationship matrix, and where some people stand in it.

    Attributes:
        values: The whole symmetric matrix, with everyone who is in it.
        names: The ID on each row, as text.
        row: The row of each of the people, or -1.
    """

    values: Floats
    names: NDArray[Any]
    row: Ints


def match_kinship(
    kinship: Any, keys: pd.MultiIndex, people: Ints, notes: list[Note]
) -> MatchedKinship:
    """Read a relationship matrix, find the measured people in it, and note who is on one side only.

    Args:
        kinship: A labelled square DataFrame or DataArray, or the path or prefix of a GCTA or PLINK
            matrix.
        keys: Everyone's family ID, which is "" if there are none, and own ID.
        people: The measured people, as distinct positions in `keys`.
    """
    values, ids = read_kinship(kinship, notes)
    _check_scale(float(values.diagonal().mean()))
    everyone = np.arange(len(keys))
    study = MatrixIds(id_text(keys, 0, everyone), id_text(keys, 1, everyone))
    ids = MatrixIds(*(_spelled_as(*sides, notes) for sides in zip(study, ids, strict=True)))
    row = _rows(ids, study, people)
    absent, others = study.names[people[row < 0]], np.delete(ids.names, row[row >= 0])
    n_matched = len(people) - len(absent)
    if 2 * n_matched < min(len(people), len(values)):
        by_own_id = np.count_nonzero(pd.Index(study.person[people]).isin(ids.person))
        advice = (
            "More would match without the family IDs: make those agree."
            if by_own_id > n_matched
            else "Spell the IDs alike; or, if so few are in both, keep only them in the data."
        )
        raise InputError(
            f"Only {n_matched:,} of {counted(len(people), 'measured person', 'measured people')} "
            f"matched the {len(values):,} in the relationship matrix. The data have IDs such as "
            f"{listing(absent[:4])}; the matrix has {listing(others[:4])}. {advice}"
        )
    if len(others):
        subject = counted(len(others), "person", "people")
        notes.append(
            fact("only_in_kinship", f"The relationship matrix also has {subject} with no record.")
        )
    if len(absent):
        make_note = warning if len(absent) > 0.1 * len(people) else fact
        notes.append(
            make_note(
                "not_in_kinship",
                f"Left out {len(absent):,} of {len(people):,} measured people, who are not in the "
                f"relationship matrix: {listing(absent, 4)}.",
            )
        )
    return MatchedKinship(values, ids.names, row)


def _spelled_as(model: NDArray[Any], ids: NDArray[Any], notes: list[Note]) -> NDArray[Any]:
    """Some IDs, with each number spelled as it is among the `model` IDs."""
    sides = [Labels(*pd.factorize(pd.Index(side, dtype=object))) for side in (model, ids)]
    codes, levels = spelled_alike(sides, notes)[1]
    return levels.to_numpy(object)[codes]


def _check_scale(diagonal: float) -> None:
    """Refuse a matrix whose mean diagonal is not that of relationships."""
    if _DIAGONAL[0] <= diagonal <= _DIAGONAL[1]:
        return
    advice = "If it is on another scale, divide it by that mean."
    if _LEAST_HALF <= diagonal < _DIAGONAL[0]:
        advice = f"If it holds kinship coefficients, double them. {advice}"
    elif diagonal <= 0:
        advice = "Does it hold distances, or lack its diagonal?"
    raise InputError(
        f"The diagonal of the relationship matrix averages {diagonal:.3g}. It should be about 1, "
        f"or up to 2 for inbred lines. {advice}"
    )


def _rows(matrix: MatrixIds, study: MatrixIds, people: Ints) -> Ints:
    """The row of each of some of the study's people, or -1. An ambiguous ID is refused."""
    sides = {"the relationship matrix": matrix, "the data": study}
    # PLINK writes the family ID 0 where there is none.
    without = [name for name, ids in sides.items() if set(ids.family) <= {"", "0"}]
    in_matrix, in_study = (
        pd.Index(ids.person, dtype=object) if without else ids.keys for ids in sides.values()
    )
    wanted = in_study[people]
    for (name, ids), index in zip(sides.items(), (in_matrix, in_study), strict=True):
        if (again := index.duplicated()).any():
            again[again] = index[again].isin(wanted[wanted.isin(in_matrix)])
        if again.any():
            cause = f", and there are no family IDs in {without[0]}" if without else ""
            raise InputError(
                f"In {name}, several people share IDs such as "
                f"{listing(dict.fromkeys(ids.person[again]), 3)}{cause}. Give each person an ID of "
                "their own, or give both sides the same family IDs."
            )
    first = np.flatnonzero(~in_matrix.duplicated())
    return np.asarray(np.append(first, -1)[in_matrix[first].get_indexer(wanted)])
