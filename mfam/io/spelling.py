"""One ID as different programs write it: pandas has `17.0` for 17, and R `1e+05` for 100000.

Such spellings are matched between columns. Within one column they are different codes, and a
leading zero always counts.
"""

import re
from collections.abc import Sequence
from decimal import Decimal

from mfam._notes import Note, fact
from mfam.io.cells import Labels

#: A whole number that has passed through a float, and is short enough to have lost no digit.
_FLOAT = re.compile(
    r"-?(?:(?:0|[1-9]\d{0,14})[.,]0+|[1-9](?:[.,]\d*[1-9])?e\+(?:0\d|1[0-4]))", re.ASCII
)
#: Among IDs such as 17.1 and 17.2, the ID 17.0 is a code too.
_DOTTED_CODE = re.compile(r"^\d+[.,]0*[1-9]\d*$", re.MULTILINE)


def has_floats(names: Sequence[str]) -> bool:
    """Whether any of some IDs may be a whole number written as a float. This is a quick screen."""
    text = "\n".join(names)
    return "e+" in text or ((".0" in text or ",0" in text) and not _DOTTED_CODE.search(text))


def as_digits(name: str) -> str:
    """The digits of a whole number that is written as a float. Any other ID is left as it is."""
    if not _FLOAT.fullmatch(name):
        return name
    number = Decimal(name.replace(",", "."))
    return name if number % 1 else str(int(number))


def spelled_alike(columns: Sequence[Labels], notes: list[Note]) -> list[Labels]:
    """Columns of IDs, with each number spelled as in the first column that has it.

    A number that one column spells in two ways is left as it is in all of them.
    """
    texts = [name for c in columns if c.levels.dtype.kind not in "iu" for name in c.levels.tolist()]
    if not has_floats(list(map(str, texts))):
        return list(columns)
    spelling: dict[str, str] = {}
    ambiguous = set()
    numbers = [list(map(as_digits, column.names)) for column in columns]
    for column, digits in zip(columns, numbers, strict=True):
        in_column: dict[str, str] = {}
        for name, number in zip(column.names, digits, strict=True):
            if in_column.setdefault(number, name) != name:
                ambiguous.add(number)
        spelling = in_column | spelling
    respelled, changes = [], dict[str, str]()
    for column, digits in zip(columns, numbers, strict=True):
        pairs = zip(column.names, digits, strict=True)
        names = {old: old if number in ambiguous else spelling[number] for old, number in pairs}
        changes |= {old: new for old, new in names.items() if old != new}
        respelled.append(column.recoded(list(names.values())))
    if not changes:
        return list(columns)
    old, new = next(iter(changes.items()))
    notes.append(fact("ids_respelled", f"IDs such as {old!r} and {new!r} are taken as one."))
    return respelled
