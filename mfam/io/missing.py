"""What counts as missing: among numbers, among categories and among IDs."""

import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from mfam._typing import Bools, Floats
from mfam.io.cells import clean

USUAL = ("NA", "N/A", "n/a", "na", "NaN", "nan", "NULL", "null", "#N/A", "<NA>", ".", "*")
#: What people type where they know no value. It draws a question, and is never assumed.
PLACEHOLDER = re.compile(
    r"(?i)[-?.*_/\u2013\u2014]+|unk(?:n|nown)?|none|null|nan|<?#?n[./]?a\.?>?|miss(?:ing)?"
    r"|not[ _]?(?:known|recorded|available)|#[a-z/0]+[!?]"
)


@dataclass(frozen=True)
class Missing:
    """The values that stand for a missing one. A blank always does.

    Attributes:
        words: Those that are not numbers.
        numbers: Those that are.
        chosen: Whether the user chose them.
        in_ids: Whether they hold for IDs too. A format's own codes are for its values only.
        any_text: Whether all text in a column of numbers is missing, as in Merlin.
        by_column: Further values for single columns, whose names are in lower case.
    """

    words: frozenset[str]
    numbers: tuple[float, ...]
    chosen: bool = False
    in_ids: bool = True
    any_text: bool = False
    by_column: Mapping[str, "Missing"] = field(default_factory=dict)

    @classmethod
    def of(cls, given: Any, default: Iterable[str] = USUAL) -> "Missing":
        """The user's `na_values`, or else the format's own."""
        if given is None:
            return replace(cls.of(default), chosen=False, in_ids=default is USUAL)
        if isinstance(given, Mapping):
            own = {
                clean(name).casefold(): cls.of(v) for name, v in given.items() if name is not None
            }
            return replace(cls.of(given.get(None), default), by_column=own)
        words, numbers = {""}, []
        for text in map(str, given if pd.api.types.is_list_like(given) else [given]):
            try:  # A comma before three digits may group thousands, so that is matched as text.
                number = float(re.sub(r",(?!\d{3}$)", ".", text))
            except ValueError:
                number = np.nan
            if np.isnan(number):
                words.add(text.strip())
            else:
                numbers.append(number)
        return cls(frozenset(words), tuple(numbers), chosen=True)

    def at(self, column: str) -> "Missing":
        """The rule for the values of one column."""
        if (own := self.by_column.get(column.casefold())) is None:
            return self
        return replace(self, words=self.words | own.words, numbers=self.numbers + own.numbers)

    def at_ids(self, column: str, spared: Collection[float]) -> "Missing":
        """The rule for a column of IDs, in which the `spared` numbers are IDs like any other."""
        if not self.in_ids:
            return replace(self, words=frozenset({""}), numbers=()).at(column)
        return replace(self, numbers=tuple(n for n in self.numbers if n not in spared)).at(column)

    def in_runs(self, levels: "pd.Index[Any]") -> set[float]:
        """The codes that follow or precede an ID, as 99 does in families numbered 1 to 200."""
        whole = [n for n in self.numbers if n >= 0 and n.is_integer()] if self.in_ids else []
        beside = {n: [m for m in (n - 1, n + 1) if m >= 0 and m not in self.numbers] for n in whole}
        return {n for n in whole if Missing(frozenset(), (*beside[n],)).among_labels(levels).any()}

    def among_numbers(self, values: Floats, stored: Any = None) -> Bools:
        """Which values are codes, as these were written or as a narrower float holds them."""
        found = np.zeros(len(values), dtype=bool)
        stored = np.dtype(
            getattr(stored, "numpy_dtype", stored if isinstance(stored, np.dtype) else float)
        )
        with np.errstate(over="ignore"):
            for code in self.numbers:
                # A column may have been single precision once, though it is double now.
                once = np.float64 if code.is_integer() and abs(code) < 1e15 else np.float32
                narrow = stored.type if stored.kind == "f" and stored.itemsize < 8 else once
                found |= np.isclose(values, code, rtol=1e-15, atol=0) | (
                    values == float(narrow(code))
                )
        return found

    def among_labels(self, levels: "pd.Index[Any]") -> Bools:
        """Which of some levels, which are text or whole numbers, are missing."""
        if levels.dtype.kind in "iu":
            return self.among_numbers(levels.to_numpy(float))
        plain = [clean(number) for number in self.numbers]
        spelled = {
            *self.words,
            *plain,
            *(f"{n}.0" for n in plain),
            *(n.replace(".", ",") for n in plain),
        }
        return np.asarray(levels.isin(spelled))


#: These are unknown parents in every format, whatever `na_values=` says.
NO_PARENT = Missing.of([0, *USUAL])
