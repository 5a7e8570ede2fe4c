"""Labels that look like slips: placeholders for an unknown value, and two spellings of one.

The same rules serve the levels of factors, roles, IDs and the categories of ordinal traits. They
only draw warnings, and never change a value.
"""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from difflib import SequenceMatcher
from itertools import compress
from typing import Any

import pandas as pd

from mfam._errors import counted, listing, option, quoted, worded
from mfam._notes import Note, warning
from mfam.io.spelling import as_digits, has_floats

#: What is typed where no value is known, or labels a survey's non-answer.
PLACEHOLDER = re.compile(
    r"(?i)[-?.*_/\u2013\u2014]+|#[a-z/0]+[!?]|\(blank\)|[(<\[]?(?:"
    r"#?n[./]?a\.?|none|null|nan|unkn?|miss(?:ing)?|inapplicable"
    # A refusal, or a denial of knowing or telling. It may end a phrase, as in "other/unknown".
    r"|(?:.*/ ?|.*(?:prefer|rather) )?(?:refus\w+|(?:refus|declin)\w+ to \w+"
    r"|(?:un|no|(?:\w+ ?)?n.?t)[ _]?(?:to )?(?:known?|sure|say|answer(?:ed)?|asked|stated|data"
    r"|specified|recorded|reported|determined|ascertained|available|applicable))"
    r")[)>\]?]?"
)
#: The numbers that are commonly typed for an unknown ID or level.
NUMERIC_PLACEHOLDER = re.compile(r"(?:0+|-\d|-?99+|-?88+)(?:\.0)?")
#: The code that some programs write before a label, as in "8. Refused" and "(8) Refused".
_LEADING_CODE = re.compile(r"^[(\[]?-?\d+[\W_]+?(?=\(?[^\W\d_])")
#: Spaces and marks that only part two words, or a word and a number; and a final full stop.
_PARTING = re.compile(
    r"[ _.-](?:(?<=[^\W\d_].)[ _.-]*+(?=\w)|(?<=\d.)[ _.-]*+(?=[^\W\d]))|\.$", re.M
)
_NO_DIGITS = str.maketrans("", "", "0123456789")
_LEADING_ZEROS = re.compile(r"(?<![\d.,])0+(?=\d)")


def unknown_words(levels: Collection[str]) -> list[str]:
    """The placeholders among some categories. There "none" is an answer, as "-" is beside "+"."""
    answers = {"none", "-"} if "+" in levels else {"none"}
    words = {level: _LEADING_CODE.sub("", level.strip()).casefold() for level in levels}
    return [
        level
        for level, word in words.items()
        if PLACEHOLDER.fullmatch(word) and word not in answers
    ]


def are_sexes_in_two_cases(levels: Collection[str]) -> bool:
    """Whether some levels are only sexes, as F and f are. Those are read without regard to case."""
    folded = {level.casefold() for level in levels}
    return len(folded) < len(levels) and folded <= {"m", "f", "male", "female"}


def stands_apart(code: str, others: Sequence[str]) -> bool:
    """Whether a `NUMERIC_PLACEHOLDER` is unlike the other labels of its column."""
    number, numbers = float(code), pd.to_numeric(pd.Series(others), errors="coerce").dropna()
    if len(numbers) < len(others) / 2:
        return True
    if number < 0:
        return bool((numbers < 0).mean() < 0.2)
    return bool(numbers.min() >= 100 if number == 0 else number > 2 * numbers.max())


def as_missing(column: str, value: str | None) -> str:
    """The argument that makes a value missing in one column, or with None keeps its levels."""
    in_python = option("na_values", {column: [] if value is None else value})
    return worded(in_python, option("na_values", f"{column}={value or ''}"))


def how_to_keep_sex(lacking: Collection[str]) -> str:
    """A sentence for individuals who lack some covariates, if sex is one of those."""
    if "sex" not in map(str.casefold, lacking):
        return ""
    return f" To keep a sex such as 'unknown' as a level, read with {as_missing('sex', None)}."


def placeholder_warnings(column: str, counts: Mapping[str, int]) -> Iterator[Note]:
    """A warning for each level of a factor that may stand for an unknown one."""
    suspects = unknown_words(counts)
    for code in filter(NUMERIC_PLACEHOLDER.fullmatch, counts):
        others = [level for level in counts if level != code]
        # Among a few levels, 0 and -1 are usually levels like the rest.
        fewest = 5 if float(code) in (0, -1) else 2
        if len(others) >= fewest and stands_apart(code, others):
            suspects.append(code)
    for level in sorted(suspects):
        yield warning(
            "missing_as_category",
            f"{quoted(level)} counts as one level of {column!r}, with "
            f"{counted(counts[level], 'row')}.",
            f"If it means missing, give {as_missing(column, level)}. To keep it as a level, give "
            f"{as_missing(column, None)}.",
        )


def spelling_keys(labels: Sequence[str], zeros_count: bool = False) -> list[str]:
    """Labels without their case, their spacing, a final full stop, or the way a number is written.

    Args:
        zeros_count: Whether 007 differs from 7, as it does among the IDs of one column.
    """
    if has_floats(labels):
        labels = list(map(as_digits, labels))
    # One pass over all the labels is many times faster than one for each.
    text = "\n".join([" ".join(label.split()) for label in labels]).lower()
    text = _PARTING.sub("", text)
    text = text if zeros_count else _LEADING_ZEROS.sub("", text)
    return text.split("\n") if labels else []


def alike(levels: "pd.Index[Any]", zeros_count: bool = False) -> list[str]:
    """The labels that differ from another only in spelling."""
    if levels.dtype.kind in "iu":
        return []
    names = list(map(str, levels.tolist()))
    if zeros_count and len(set("\n".join(names).translate(_NO_DIGITS).split("\n"))) == 1:
        return []  # Most IDs differ only in their digits, which is quick to see.
    keys = pd.Index(spelling_keys(names, zeros_count), dtype=object)
    return list(compress(names, keys.duplicated(keep=False)))


def spelling_warnings(columns: Sequence[str], labels: Collection[str]) -> Iterator[Note]:
    """The warning, if there are any `labels` that are `alike`. They stay apart: Aa is not AA."""
    if labels:
        ordered = sorted(labels, key=lambda label: (spelling_keys([label]), label.swapcase()))
        subject = f"Column {listing(columns)} has" if any(columns) else "family= has"
        if len(columns) > 1:
            subject = f"Columns {listing(columns)} have"
        yield warning(
            "differ_in_spelling",
            f"{subject} values that differ only in spelling, and they are kept apart: "
            f"{listing(ordered, 4)}.",
            "If they are the same, spell them alike.",
        )


def misspelling_warnings(
    column: str, counts: Mapping[str, int], words: Collection[str]
) -> Iterator[Note]:
    """A warning for each rare label that is close to a common one of some `words`.

    `sib1` and `sib9` are not close.
    """
    for rare in counts:
        for word in words:
            one, other = (re.sub(r"\d", "", key) for key in spelling_keys([rare, word]))
            is_rare = counts[rare] < counts[word] / 5 and {one, other} != {"female", "male"}
            if is_rare and one != other and SequenceMatcher(None, one, other).ratio() >= 0.8:
                yield warning(
                    "misspelled",
                    f"Column {column!r} has {rare!r} in {counted(counts[rare], 'row')}, which "
                    "counts as a value of its own.",
                    f"If it is meant for {word!r}, correct the spelling.",
                )
                break
