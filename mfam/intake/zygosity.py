"""From the words or codes in a column of zygosities to the roles "mz" and "dz"."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mfam._errors import InputError, counted, listing, option, quoted, unknown
from mfam._notes import fact, warning
from mfam._typing import Bools, Ints
from mfam.intake import columns
from mfam.io.cells import Labels, clean
from mfam.io.table import TypedTable
from mfam.io.value_labels import by_code

_ROLES = ("mz", "dz")
#: The codes, beside a role's place in `_ROLES`, of another zygosity and of none.
_OTHER, _BLANK = 2, -1
_FEMALE, _MALE = r"female|fem|wom[ae]n|girl|[fw]", r"male|m[ae]n|boy|m"
_EITHER_SEX = r"same|sex|twin|pair|[sat\d\s_/,.:()+&-]"
#: What may follow MZ and DZ: one number, the pair's sexes, or their rearing, as in MZFF, MZA and
#: "DZ opposite sex". Anything else may express doubt, as in "MZ?", "MZ/DZ", "MZ 50/50" and "MZOS".
_KINDS_OF_PAIR = {
    "mz": rf"(?:{_FEMALE}|{_EITHER_SEX})*+|(?:{_MALE}|{_EITHER_SEX})*+",
    "dz": rf"(?:{_FEMALE}|{_MALE}|opposite|opp|o|{_EITHER_SEX})*+",
}


@dataclass(frozen=True)
class Zygosity:
    """A column of zygosities, and the values that the user named for either role."""

    column: str
    named: Mapping[str, Sequence[str]]

    @classmethod
    def of(cls, column: Any, identical: Any, fraternal: Any) -> "Zygosity":
        """Check the arguments of `from_twins`."""
        named = {
            role: list(map(clean, values if pd.api.types.is_list_like(values) else [values]))
            for role, values in zip(_ROLES, (identical, fraternal), strict=True)
            if values is not None
        }
        return cls(columns.column_name(column, "zygosity"), named)

    def rows(
        self, table: TypedTable, key: Sequence[str], measured: Bools
    ) -> tuple[dict[str, Ints], Labels]:
        """Each role's `measured` rows, and every row's zygosity as written.

        The table's notes say which rows are left out. A blank takes the zygosity of its pair's
        other row. `key` are the columns of pairs' IDs.
        """
        # A zygosity may well be coded 0 or 9, though a trait's 0 or 9 is missing.
        missing = table.reading.missing
        missing = missing.at_ids(self.column, [n for n in missing.numbers if n >= 0])
        labels = table.labels(self.column, missing, merge=True)
        kind = np.append(self._kinds(table, labels), _BLANK)[labels.codes]
        if not np.isin(kind[measured], (0, 1)).any():
            raise InputError(
                f"No measured pair is identical or fraternal by column {self.column!r}, which has "
                f"{listing(sorted(labels.names)) or 'no values'}. Say which values are which, in "
                f"{option('identical')} and {option('fraternal')}."
            )
        if key:
            pair, kind, agreed = self._of_pairs(table, key, kind, measured)
            measured, of_pair = measured & agreed, _highest(labels.codes, pair)
            labels = labels._replace(codes=np.where(labels.codes < 0, of_pair, labels.codes))
        self._note_left_out(table, labels, kind, measured)
        rows = {role: np.flatnonzero(measured & (kind == n)) for n, role in enumerate(_ROLES)}
        if not any(map(len, rows.values())):
            raise InputError(
                f"The rows of every pair disagree on {self.column!r}. Check {option('family')}."
            )
        return {role: role_rows for role, role_rows in rows.items() if len(role_rows)}, labels

    def levels_named(self, table: TypedTable, labels: Labels, value: str) -> Bools:
        """Which of the column's values the user means by one, which may be a label's code."""
        folded, wanted = np.array(list(map(_folded, labels.names))), _folded(value)
        if wanted not in folded:
            of_code = by_code(table.value_labels.get(self.column, {}), merge=True)
            wanted = of_code.get(wanted, wanted).casefold()
        return np.asarray(folded == wanted)

    def _kinds(self, table: TypedTable, labels: Labels) -> Ints:
        """The place in `_ROLES` of each of the column's values, or `_OTHER`."""
        kinds = np.full(len(labels.levels), _OTHER)
        for role, values in self.named.items():
            for value in values:
                if not (levels := self.levels_named(table, labels, value)).any():
                    raise unknown("zygosity", value, labels.names, f" in column {self.column!r}")
                if (kinds[levels] == 1 - _ROLES.index(role)).any():
                    raise InputError(
                        f"{option('identical')} and {option('fraternal')} both name "
                        f"{_folded(value)!r}."
                    )
                kinds[levels] = _ROLES.index(role)
        for place, role in enumerate(_ROLES):
            pattern = rf"{role}(?!.*\d\D+\d)(?:{_KINDS_OF_PAIR[role]})"
            fits = [bool(re.fullmatch(pattern, _folded(name))) for name in labels.names]
            if role not in self.named:
                kinds[np.array(fits, dtype=bool) & (kinds == _OTHER)] = place
        return kinds

    def _of_pairs(
        self, table: TypedTable, key: Sequence[str], kind: Ints, measured: Bools
    ) -> tuple[Ints, Ints, Bools]:
        """Each row's pair, that pair's zygosity, and whether the pair's rows agree on it."""
        ids = columns.family_key(table, key, np.zeros(len(table), dtype=bool))
        pair = np.where(ids.codes < 0, len(ids.levels) + np.arange(len(table)), ids.codes)
        highest = _highest(kind, pair)
        agreed = ~np.isin(pair, pair[(kind != _BLANK) & (kind != highest)])
        if len(lost := np.unique(pair[measured & ~agreed])):
            finding = (
                f"Left out {counted(len(lost), 'pair')} whose rows disagree on {self.column!r}: "
                f"{listing(ids.levels[lost])}."
            )
            remedy = "Correct the zygosity, or give each pair its own ID."
            table.notes.append(warning("zygosity_disagrees", finding, remedy))
        return pair, highest, agreed

    def _note_left_out(self, table: TypedTable, labels: Labels, kind: Ints, used: Bools) -> None:
        """Name the other zygosities. It is a warning, unless both roles' values were given."""
        others = labels.take(used & (kind == _OTHER))
        if len(others.codes):
            values = [f"{quoted(value)} ({n:,})" for value, n in sorted(others.counts.items())]
            finding = (
                f"Left out {counted(len(others.codes), 'row')} whose {self.column!r} is "
                f"{', '.join(values[:8])}{' or another value' * (len(values) > 8)}."
            )
            remedy = f"List every value to keep in {option('identical')} and {option('fraternal')}."
            table.notes.append(
                fact("zygosity_not_chosen", finding)
                if len(self.named) == len(_ROLES)
                else warning("zygosity_unknown", finding, remedy)
            )
        if len(blank := np.flatnonzero(used & (kind == _BLANK))):
            finding = (
                f"Left out {counted(len(blank), 'row')} with no {self.column!r}, first row "
                f"{table.index[blank[0]]}."
            )
            table.notes.append(warning("zygosity_missing", finding))


def _folded(value: str) -> str:
    return value.casefold().removesuffix(".0")


def _highest(codes: Ints, pair: Ints) -> Ints:
    """For each row, the highest code in its pair."""
    highest = np.full(pair.max() + 1, _BLANK)
    np.maximum.at(highest, pair, codes)
    return np.asarray(highest[pair])
