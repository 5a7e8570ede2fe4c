"""Matching a relationship matrix to a study's people, by their IDs."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mfam._errors import InputError, counted, listing, worded
from mfam._memory import expect
from mfam._notes import Note, fact, warning
from mfam._typing import Floats, Ints
from mfam.families.pedigree_data import id_text
from mfam.io import limits
from mfam.io.cells import Labels
from mfam.io.kinship import MatrixIds, open_matrix
from mfam.io.spelling import spelled_alike

#: A row's number has no leading zero, and few digits.
_ROW_NUMBER = re.compile(r"0|[1-9]\d{0,4}", re.ASCII)


@dataclass(frozen=True, eq=False)
class MatchedKinship:
    """A relationship matrix, and where some people stand in it.

    Attributes:
        values: The rows that are `loaded`, with a column for everyone in the matrix.
        loaded: Which rows of the matrix those are, in rising order.
        diagonal: That of the whole matrix.
        names: The ID on each row, as text.
        row: The row of everyone in the study, measured or not; or -1.
        subject: What a message calls the matrix.
    """

    values: Floats
    loaded: Ints
    diagonal: Floats
    names: NDArray[Any]
    row: Ints
    subject: str

    def block(self, rows: Ints, columns: Ints | slice) -> Floats:
        """Some loaded rows of the matrix, in some columns."""
        places = np.searchsorted(self.loaded, rows)
        return self.values[places if isinstance(columns, slice) else places[:, None], columns]


def match_kinship(
    kinship: Any,
    keys: pd.MultiIndex,
    people: Ints,
    notes: list[Note],
    name: str = "A",
    mothers: Ints | None = None,
) -> MatchedKinship:
    """Find the measured people in a relationship matrix, and read their rows of it.

    Args:
        kinship: A labelled square DataFrame or DataArray, or the path or prefix of a file.
        keys: Everyone's family ID, which is "" if there are none, and own ID.
        people: The measured people, as distinct positions in `keys`.
        notes: Receives the notes on who is on one side only.
        name: The component that has the matrix.
        mothers: The positions in `keys` of others whose rows are needed, or -1.
    """
    matrix = open_matrix(kinship, notes)
    ids, n_rows = matrix.ids, len(matrix.ids.person)
    subject = "the relationship matrix" + ("" if name == "A" else f" {name!r}")
    everyone = np.arange(len(keys))
    study = MatrixIds(id_text(keys, 0, everyone), id_text(keys, 1, everyone))
    ids = MatrixIds(*(_spelled_as(*sides, notes) for sides in zip(study, ids, strict=True)))
    may_be_numbered = matrix.may_be_numbered or ids.person[0] == "X1"
    ids = _without_prefix(ids, study)
    _check_row_numbers(ids, study, people, subject, may_be_numbered, notes)
    rows = _rows(ids, study, people)
    row = rows[people]
    absent, others = study.names[people[row < 0]], np.delete(ids.names, row[row >= 0])
    n_matched = len(people) - len(absent)
    if 2 * n_matched < min(len(people), n_rows):
        by_own_id = np.count_nonzero(pd.Index(study.person[people]).isin(ids.person))
        advice = (
            "More would match without the family IDs: make those agree."
            if by_own_id > n_matched
            else "Spell the IDs alike; or, if so few are in both, keep only them in the data."
        )
        raise InputError(
            f"Only {n_matched:,} of {counted(len(people), 'measured individual')} "
            f"matched the {n_rows:,} in {subject}. The data have IDs such as "
            f"{listing(absent[:4])}; the matrix has {listing(others[:4])}. {advice}"
        )
    if len(others):
        finding = f"also has {counted(len(others), 'individual')} with no record."
        notes.append(fact("only_in_kinship", f"T{subject[1:]} {finding}"))
    if len(absent):
        make_note = warning if len(absent) > 0.1 * len(people) else fact
        notes.append(
            make_note(
                "not_in_kinship",
                f"Left out {len(absent):,} of {len(people):,} measured individuals, who are not in "
                f"{subject}: {listing(absent, 4)}.",
            )
        )
    needed = np.setdiff1d(row if mothers is None else [*row, *rows[mothers[mothers >= 0]]], -1)
    advice = "Fit a part of them at a time, such as one population; or use a pedigree."
    unit = "measured individuals" + (" and mothers" if len(needed) > n_matched else "")
    limits.check(len(needed), limits.MATRIX_MEASURED, f"T{subject[1:]}", unit, advice)
    # Besides the rows: the matrix among them, its eigenvectors, and twice that to find those.
    n_copies = 3 + (len(needed) < n_rows)
    n_bytes = 8 * len(needed) * (n_rows + n_copies * len(needed))
    expect(n_bytes, f"the {len(needed):,} {unit} in {subject}", "Fit fewer individuals")
    values, diagonal = matrix.load(needed)
    return MatchedKinship(values, needed, diagonal, ids.names, rows, subject)


def _without_prefix(matrix: MatrixIds, study: MatrixIds) -> MatrixIds:
    """A matrix's IDs without the X that R puts before numbers in a header, if the data lack it."""
    has_prefix = all(re.fullmatch(r"X\d+", label) for label in matrix.person)
    if not has_prefix or any(label.startswith("X") for label in study.person):
        return matrix
    return matrix._replace(person=np.array([label[1:] for label in matrix.person], dtype=object))


def _check_row_numbers(
    matrix: MatrixIds,
    study: MatrixIds,
    people: Ints,
    subject: str,
    may_be_numbered: bool,
    notes: list[Note],
) -> None:
    """Say so if a matrix's labels may be the numbers that its rows got when it was read.

    Rows that were numbered from 0, and perhaps subset since, are each one short of IDs from 1.
    Labels that `may_be_numbered` by their form pass only if they are the measured IDs, in order.
    """
    if not all(map(_ROW_NUMBER.fullmatch, matrix.person)) or (matrix.family != "").any():
        return
    numbers, measured = [int(label) for label in matrix.person], set(study.person[people])
    n_matched, n_shifted = (sum(str(n + shift) in measured for n in numbers) for shift in (0, 1))
    has_stray_zero = 0 in numbers and "0" not in study.person
    starts_low = min(numbers) <= len(numbers)
    fits_shifted = n_matched < len(measured) and n_shifted >= (
        n_matched if starts_low else len(measured)
    )
    finding = (
        f"The labels of {subject} look like row numbers: they run from {min(numbers)} to "
        f"{max(numbers)}, and match {n_matched:,} of the {len(measured):,} measured individuals."
    )
    remedy = "If they are, put the individuals' IDs on its rows and columns, before any subsetting."
    if has_stray_zero and n_shifted > n_matched:
        raise InputError(f"{finding} {remedy}")
    if has_stray_zero or fits_shifted:
        notes.append(warning("row_numbers", finding, remedy))
    elif may_be_numbered and not np.array_equal(matrix.person, study.person[people]):
        place = worded("an index or a first column", "a first column")
        remedy += f" If they are IDs, put them in {place} named 'id'."
        notes.append(warning("row_numbers", finding, remedy))
    elif starts_low and (np.diff(numbers) == 1).all():
        notes.append(fact("row_numbers", finding, "They are taken as IDs."))


def _spelled_as(model: NDArray[Any], ids: NDArray[Any], notes: list[Note]) -> NDArray[Any]:
    """Some IDs, with each number spelled as it is among the `model` IDs."""
    sides = [Labels(*pd.factorize(pd.Index(side, dtype=object))) for side in (model, ids)]
    codes, levels = spelled_alike(sides, notes)[1]
    return levels.to_numpy(object)[codes]


def _rows(matrix: MatrixIds, study: MatrixIds, people: Ints) -> Ints:
    """The row of everyone in the study, or -1. An ID that is ambiguous for `people` is refused."""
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
                f"In {name}, several individuals share IDs such as "
                f"{listing(dict.fromkeys(ids.person[again]), 3)}{cause}. Give each individual an "
                "ID of their own, or give both sides the same family IDs."
            )
    single = np.flatnonzero(~in_matrix.duplicated(keep=False))
    row = np.append(single, -1)[in_matrix[single].get_indexer(in_study)]
    return np.where(in_study.duplicated(keep=False), -1, row)
