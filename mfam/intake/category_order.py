"""The order of an ordinal trait's categories, and the signs that it is not the one that was meant.

A category that means "missing", or an order that a program chose, changes every correlation of the
trait. Either may show in the codes, in their labels, or in how relatives resemble each other.
"""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence

import numpy as np

from mfam._errors import listing, option, quoted, worded
from mfam._notes import Note, warning
from mfam._typing import Floats, Ints
from mfam.families.members import Members
from mfam.io.levels import unknown_words
from mfam.io.value_labels import non_answers

#: Words whose order goes without saying, in any case.
PLAIN_ORDERS = (("no", "yes"), ("false", "true"), ("n", "y"), ("unaffected", "affected"))
#: Grades that the alphabet happens to put in their right order.
_RISING_BY_ALPHABET = {"absent", "mild", "moderate", "present", "severe", "very severe"}
#: The lower of two categories may be the condition itself, if it has less than this share.
_RARE = 0.4
#: An end category is out of place if the others show resemblance by the first number of standard
#: errors, and it lies on the wrong side of its neighbour by the second. Its expected place is well
#: to the other side, so the second can be small.
_RESEMBLANCE, _MISPLACEMENT = 4.0, 1.5
#: The fewest individuals with relatives in a category that is judged by them.
_FEWEST = 15


def how_to_order(trait: str) -> str:
    """The end of a sentence that asks for a trait's order, after the word "list"."""
    example = worded(
        option("ordinal", {trait: ["low", "high"]}), option("ordinal", f"{trait}=low,high")
    )
    return f"the categories from the lowest, as in {example}."


def in_order(
    trait: str,
    labels: Mapping[float, str],
    values: Floats,
    notes: list[Note],
    has_codes: bool = True,
) -> tuple[str, ...]:
    """Categories in the order of their codes; but no comes before yes, whatever their codes are.

    Args:
        labels: The text of each code, which is the code itself where it has no label.
        values: The codes in the table.
        has_codes: Whether the codes are the table's own, in which 0 stands for absence.
    """
    codes = sorted(labels)
    names = [labels[code] for code in codes]
    suspects = [labels[code] for code in _codes_apart(labels, values)]
    no, yes = _plain_places(names)
    remedy = f"To correct or confirm that, list {how_to_order(trait)}"
    is_first_rare = (values == min(codes, default=0)).sum() < _RARE * len(values)
    if no and yes:
        start, stop = min(no + yes), max(no + yes) + 1
        is_reversed = max(yes) < min(no)
        suspects += names[stop:]
        # Below a qualified no, such as "No, not now", there is room for "Never".
        if is_reversed or len(_words(names[start])) == 1:
            suspects += names[:start]
        if is_reversed:
            names[start:stop] = names[start:stop][::-1]
    elif _is_alphabetical(names, codes):
        finding = f"The categories of {trait!r} follow the alphabet: {' < '.join(names)}."
        notes.append(warning("alphabetical_order", finding, remedy))
    elif len(codes) == 2 and is_first_rare and (codes[0] > 0 or not has_codes):
        finding = (
            f"In {trait!r}, the commoner category {quoted(names[1])} counts as the condition, and "
            f"{quoted(names[0])} as its absence. That sets the sign of correlations with other "
            "traits."
        )
        notes.append(warning("rare_lowest_category", finding, remedy))
    if doubtful := [name for name in names if name in suspects]:
        finding = (
            f"The ordinal trait {trait!r} counts {listing(doubtful)} among its categories: "
            f"{' < '.join(names)}."
        )
        remedy = f"If that means missing, add it to {option('na_values')}. If not, list "
        notes.append(warning("missing_as_category", finding, remedy + how_to_order(trait)))
    return tuple(names)


def _codes_apart(labels: Mapping[float, str], values: Floats) -> list[float]:
    """The codes that seem to be no part of the scale, by their labels or by their distance."""
    codes = np.array(sorted(labels))
    apart = non_answers(labels, values)
    if len(codes) > 2 and codes[-1] - codes[-2] > 2 * (codes[-2] - codes[0]):
        apart.append(codes[-1])
    # Without labels, -1 beside 0 and 1 is more often a missing code than the end of a scale.
    if [labels[code] for code in codes] == ["-1", "0", "1"]:
        apart.append(-1)
    return apart


def _words(label: str) -> list[str]:
    """The words of a label in lower case, without its numbers and marks."""
    return re.findall(r"[^\W\d_]+", label.casefold())


def _plain_places(names: Sequence[str]) -> tuple[list[int], list[int]]:
    """The places of the labels that say a word such as no, and of those that say its yes.

    There are none, unless each word starts some label.
    """
    unknown = unknown_words(names)
    labels = [[] if name in unknown else _words(name) for name in names]
    for pair in PLAIN_ORDERS:
        if {words[0] for words in labels if words}.issuperset(pair):
            said = [next((word for word in words if word in pair), None) for words in labels]
            no, yes = ([n for n, word in enumerate(said) if word == answer] for answer in pair)
            return no, yes
    return [], []


def _is_alphabetical(names: list[str], codes: Sequence[float]) -> bool:
    """Whether codes count through their labels by the alphabet, as Stata's `encode` makes them.

    A pair coded 0 and 1 passes, and so do labels such as "grade 1" whose own numbers rise.
    """
    if list(codes) == [0, 1] or (np.diff(codes) != 1).any():
        return False
    if {name.casefold() for name in names} <= _RISING_BY_ALPHABET:
        return False
    found = [re.search(r"(< *)?(-?\d+(?:\.\d+)?)", name) for name in names]
    numbers = [(float(match[2]), not match[1]) for match in found if match]  # <5 comes before 5.
    if all(found) and numbers == sorted(numbers):
        return False
    return names in (sorted(names), sorted(names, key=str.casefold))


def misplaced_categories(
    categories: Mapping[str, Sequence[str]], groups: Collection[Members]
) -> Iterator[Note]:
    """A warning for each first or last category whose relatives do not lie at that end too."""
    for trait, names in categories.items():
        holders = [group for group in groups if trait in group.traits]
        if len(names) < 3 or not holders:
            continue
        family = np.concatenate([group.family for group in holders])
        by_role = [group.values[:, group.traits.index(trait)] for group in holders]
        present = np.unique(np.concatenate(by_role))
        present = present[~np.isnan(present)].astype(int)
        for sign, ordered in ((1, present), (-1, present[::-1])) if len(present) > 2 else ():
            end, neighbour = sign * ordered[:2]
            if _is_misplaced([sign * codes for codes in by_role], family, end, neighbour):
                yield warning(
                    "misplaced_category",
                    f"In {trait!r}, {quoted(names[ordered[0]])} is the "
                    f"{'lowest' if sign > 0 else 'highest'} category, but its relatives lie "
                    f"{'above' if sign > 0 else 'below'} those of {quoted(names[ordered[1]])}.",
                    f"If it means missing, add it to {option('na_values')}. If the order is wrong, "
                    f"list {how_to_order(trait)}",
                )


def _is_misplaced(by_role: Sequence[Floats], family: Ints, lowest: int, next_lowest: int) -> bool:
    """Whether relatives of the `lowest` category score above those of the next.

    Relatives are scored by the other categories alone, since missingness too may run in families.

    Args:
        by_role: The categories of each role's individuals.
        family: The family of all of those, end to end.
    """
    own = np.concatenate(by_role)
    score = np.concatenate([_centred(np.where(codes > lowest, codes, np.nan)) for codes in by_role])
    is_scored, filled = ~np.isnan(score), np.nan_to_num(score)
    n_relatives = np.bincount(family, is_scored)[family] - is_scored
    total = np.bincount(family, filled)[family] - filled
    relatives = total / np.where(n_relatives > 0, n_relatives, np.nan)
    ends = np.cumsum([len(codes) for codes in by_role])[:-1]
    relatives = np.concatenate([_centred(part) for part in np.split(relatives, ends)])
    first, second, rest = (
        relatives[chosen & ~np.isnan(relatives)]
        for chosen in (own == lowest, own == next_lowest, own > next_lowest)
    )
    if min(len(first), len(second), len(rest)) < _FEWEST:
        return False
    sd = np.nanstd(relatives)

    def exceeds(one: Floats, other: Floats, z: float) -> bool:
        return bool(one.mean() - other.mean() > z * sd * np.sqrt(1 / len(one) + 1 / len(other)))

    return exceeds(rest, second, _RESEMBLANCE) and exceeds(first, second, _MISPLACEMENT)


def _centred(values: Floats) -> Floats:
    """Values less the mean of those that are known."""
    return np.asarray(values - np.nansum(values) / max(np.isfinite(values).sum(), 1))
