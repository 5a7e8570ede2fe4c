"""From the words or codes in a column of sexes to female and male, naming whatever is not read."""

from collections.abc import Iterable, Sequence
from contextlib import nullcontext, suppress

import numpy as np
import pandas as pd

from mfam._errors import InputError, listing, option
from mfam._notes import Note, fact, warning
from mfam._typing import Ints
from mfam.families.members import Covariate
from mfam.io.cells import Labels, common_levels
from mfam.io.levels import PLACEHOLDER, as_missing
from mfam.io.raw import RawTable
from mfam.io.table import TypedTable

#: The code of each word for a sex.
_WORDS = dict.fromkeys(("f", "fem", "female", "woman", "girl"), 0) | dict.fromkeys(
    ("m", "male", "man", "boy"), 1
)
#: The codes of an unknown sex, besides the usual placeholders. Neither kind needs a warning.
_UNKNOWN = {"0", "-9", "u", "x"}
#: So many mothers, and as many fathers, show how sex is coded.
_ENOUGH_PARENTS = 3


def sex_codes(
    recorded: Labels,
    column: str,
    notes: list[Note],
    keeps_unknown: bool,
    numbered: bool = False,
    parents: Sequence[Ints] = (),
) -> Ints | None:
    """1 for male, 0 for female and -1 for unknown; or None if the coding is not plain.

    Args:
        keeps_unknown: Whether the user has made other values a level, so that they need no note.
        numbered: Whether the format says that 1 is male and 2 female. Elsewhere that is assumed
            only if there is a 2, and the parents do not show otherwise.
        parents: The positions of the mothers and of the fathers.
    """
    levels = [level.casefold().removesuffix(".0") for level in recorded.names]
    spelled = dict(zip(levels, recorded.names, strict=True))
    known = _WORDS | ({"1": 1, "2": 0} if numbered or "2" in levels else {})
    shown = [] if numbered else _values_of_parents(recorded.recoded(levels), parents)
    if "0" in shown and len(known.keys() & levels) > 1:  # Beside two sexes, 0 is unknown.
        shown = []
    if not (numbered or shown) and {"1", "2"} & known.keys() & {*levels}:
        notes.append(
            fact("sex_numbered", f"In column {column!r}, 1 is taken as male and 2 as female.")
        )
    if shown and [known.get(v) for v in shown] != [0, 1] and not _WORDS.keys() >= set(shown):
        female, male = shown
        finding = (
            f"In column {column!r}, {spelled[female]!r} is taken as female and {spelled[male]!r} "
            "as male, as in the mothers and fathers."
        )
        notes.append(
            warning("sex_from_parents", finding, "Check that their columns are not swapped.")
            if (female, male) == ("1", "2")
            else fact("sex_from_parents", finding)
        )
        known = _WORDS | {female: 0, male: 1}
    codes = np.array([*(known.get(level, -1) for level in levels), -1])
    unread = [level for level in spelled if level not in known]
    odd = [level for level in unread if not _is_unknown(level)]
    n_odd = np.isin(recorded.codes, np.flatnonzero(np.isin(levels, odd))).sum() if odd else 0
    is_plain = {0, 1} <= set(codes) and 4 * n_odd < (recorded.codes >= 0).sum()
    if odd and not numbered and not is_plain:
        finding = f"Cannot tell female from male in column {column!r}, which has"
        values = listing(sorted(recorded.names), 4)
        make_note = warning if parents else fact  # Relationships by sex would lose the childless.
        notes.append(make_note("sex_unclear", f"{finding} {values}.", "Write them as F and M."))
        return None
    if not keeps_unknown and (odd or (unread and not numbered)):
        values = listing(sorted(spelled[level] for level in unread), 4)
        finding = f"In column {column!r}, the sex is taken as unknown where it is {values}."
        keeping = f"To make that a level of its own, give {as_missing(column, None)}."
        remedy = f"Correct the spelling, or add it to {option('na_values')}. {keeping}"
        notes.append(
            warning("sex_unknown", finding, remedy)
            if odd
            else fact("sex_unknown", finding, keeping)
        )
    return np.asarray(codes[recorded.codes])


def code_of_word(word: str) -> int:
    """1 for a word for male, 0 for one for female, and -1 for any other."""
    return _WORDS.get(word.casefold(), -1)


def _values_of_parents(recorded: Labels, parents: Sequence[Ints]) -> list[str]:
    """The value that nearly all mothers have, and the fathers' other one; or else nothing."""
    values = []
    for people in parents:
        counts = np.bincount(recorded.codes[people] + 1, minlength=2)[1:]
        if counts.max() >= max(_ENOUGH_PARENTS, 0.8 * counts.sum()):
            values.append(recorded.names[counts.argmax()])
    return values if len({v for v in values if v == "0" or not _is_unknown(v)}) == 2 else []


def _is_unknown(level: str) -> bool:
    return level in _UNKNOWN or bool(PLACEHOLDER.fullmatch(level))


def as_covariate(codes: Ints, kept: Iterable[Labels] = ()) -> pd.Categorical:
    """Codes of sex (0, 1 or -1) as a covariate with the levels "female" and "male".

    Any other value in one of the `kept` columns of sexes has the level "unknown".
    """
    for recorded in kept:
        codes = np.where((codes < 0) & (recorded.codes >= 0), 2, codes)
    levels = ["female", "male", "unknown"] if (codes == 2).any() else ["female", "male"]
    return pd.Categorical.from_codes(codes, pd.Index(levels, dtype=object))


def as_written(recorded: Labels) -> pd.Categorical:
    """Sexes whose coding is not plain, as a covariate with the levels that they have."""
    levels = pd.Index(recorded.names, dtype=object)
    return pd.Categorical.from_codes(recorded.codes, levels).reorder_categories(sorted(levels))


def implicit_sex_column(source: RawTable, named: Iterable[str]) -> list[str]:
    """The column "sex" in a list, if the table has one that is not among the `named` ones."""
    return ["sex"] if "sex" in source and "sex" not in {name.casefold() for name in named} else []


def read_sexes(table: TypedTable, columns: Sequence[str], asked: bool) -> pd.Categorical | None:
    """The sexes in some columns, end to end, as a covariate.

    Args:
        asked: Whether the user named the columns. If so, a coding that is not plain stays as it is.
            If not, it gives None, and so does any error.
    """
    with nullcontext() if asked else suppress(InputError):
        levels, codes = common_levels([table.labels(column) for column in columns])
        recorded = Labels(np.concatenate(codes), levels)
        keeps_unknown = any(map(table.reading.missing.keeps_levels, columns))
        decoded = sex_codes(recorded, columns[0], table.notes, keeps_unknown)
        if decoded is not None and (decoded >= 0).any():
            return as_covariate(decoded, [recorded] if keeps_unknown else [])
        if asked:
            return as_written(recorded)
    return None


def plain_sex(table: TypedTable, columns: Iterable[str]) -> dict[str, Covariate]:
    """The covariate that a column of sexes makes, if its coding is plain. This never fails."""
    found = {name: read_sexes(table, [name], asked=False) for name in columns}
    return {name: sexes for name, sexes in found.items() if sexes is not None}
