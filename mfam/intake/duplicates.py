"""Records, individuals and families that are entered twice.

Rounding makes some true ties, which must pass.
"""

from collections.abc import Iterator, Mapping
from contextlib import suppress

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import bdtrc, pdtrc

from mfam._errors import counted
from mfam._notes import Note, fact, warning
from mfam._typing import Floats, Ints
from mfam.families.members import Members, has_value
from mfam.families.pedigree_data import count_pairs
from mfam.io.cells import CellError, Labels, distinct_cells
from mfam.io.table import TypedTable

#: Rows that agree on their first so many traits are taken to agree on all.
_TRAITS_COMPARED = 30
#: Ties are tested against this multiple of the number that rounding explains.
_TIE_MARGIN = 3
#: The significance level of the tests for too many ties.
_TIE_TEST_LEVEL = 1e-3


def duplicate_warnings(
    members: Mapping[str, Members], n_families: int, remedy: str
) -> Iterator[Note]:
    """Warnings of roles with too many equal rows within families, or else of equal families.

    The expected numbers of ties are heuristic bounds, not derived ones. Their constants were set by
    simulating clean, rounded studies (`tests.simulations.screening`), where they warn in under 1%.
    """
    signature, family_size = (
        np.zeros(n_families, dtype=np.uint64),
        np.zeros(n_families, dtype=np.intp),
    )
    coincidence = 0.0  # The greatest probability, in any role, that two strangers tie.
    role_warnings = []
    for place, (role, group) in enumerate(members.items()):
        if len(group) < 2:
            continue
        values = _comparable(group.values)
        row_hashes = _row_hashes(values, place)
        np.add.at(signature, group.family, row_hashes)
        family_size += np.bincount(group.family, minlength=n_families)
        row_code = pd.factorize(row_hashes)[0]
        coincidence = max(coincidence, _tie_probability_of_strangers(group.family, row_code))
        if repeats := _unexplained_repeats(values, group.family, row_code):
            role_warnings.append(
                warning(
                    "duplicate_people",
                    f"In role {role!r}, {repeats:,} of {counted(len(row_code), 'row')} repeat the "
                    "values of another in the same family, more than rounding explains. Are "
                    "individuals entered twice?",
                    remedy,
                )
            )
    yield from role_warnings
    copies = np.unique(signature[family_size > 1], return_counts=True)[1]
    repeats, n_compared = int((copies - 1).sum()), int(copies.sum())
    if repeats > 1 and not role_warnings and _doubled_families(copies, coincidence):
        yield warning(
            "duplicate_families",
            f"{repeats:,} of {counted(n_compared, 'family', 'families')} have the very values of "
            "another, more than rounding explains.",
            "If pairs or families are entered twice, the standard errors are too small: keep "
            "each once.",
        )


def note_copied_records(
    table: TypedTable, records: Members, rows: Ints, individual: Ints, keep: bool
) -> None:
    """Name the rows that equal an earlier one of their individual, in the unused columns too.

    That is a warning, unless the records are only averaged; or nothing in the table tells one
    occasion from another, and rounding explains the ties.

    Args:
        records: The traits and covariates on some `rows` of the table.
        individual: A number for the individual of each record.
        keep: Whether the records are kept for a mixed model.
    """
    measured = has_value(records.values)
    records, rows, occasion = records.take(measured), rows[measured], individual[measured]
    values = _comparable(records.values)
    value_code = pd.factorize(_row_hashes(values, 0))[0]
    for column in records.covariates.values():
        occasion = _combined(occasion, pd.factorize(column)[0])
    if table.other_columns is None or pd.Index(_combined(occasion, value_code)).is_unique:
        return
    for _, other in table.other_columns().items():
        with suppress(CellError):
            if not _counts_rows(cells := distinct_cells(other)):
                occasion = _combined(occasion, cells.codes[rows])
    content = _combined(occasion, value_code)
    original = np.unique(content, return_index=True)[1][content]
    if not len(copies := np.flatnonzero(original != np.arange(len(rows)))):
        return
    # Tables that were stacked in pandas repeat their labels, so their rows are counted from 0.
    names = table.index[rows] if table.index.is_unique else rows
    subject = counted(len(copies), "row is an exact copy", "rows are exact copies")
    examples = ", ".join(f"row {names[n]} repeats row {names[original[n]]}" for n in copies[:3])
    finding = (
        f"In {table.origin}, {subject} of another: {examples}{', and so on' * (len(copies) > 3)}. "
        "Each counts as a record."
    )
    only_copies_share_an_occasion = len(np.unique(occasion)) == len(rows) - len(copies)
    if not keep:
        table.notes.append(fact("copied_records", finding))
    elif only_copies_share_an_occasion or _unexplained_repeats(values, occasion, value_code):
        remedy = (
            "If they were entered twice, delete them. If not, add a column that numbers each "
            "individual's records from 1."
        )
        table.notes.append(warning("copied_records", finding, remedy))
    else:
        table.notes.append(fact("copied_records", f"{finding} Rounding can explain so many."))


def _counts_rows(column: Labels) -> bool:
    """Whether a column only numbers the rows, which may have been sorted or thinned since."""
    if len(column.levels) < len(column.codes):
        return False
    names = [name.removesuffix(".0") for name in column.names]
    return all(map(str.isdecimal, names)) and bool(np.ptp(np.array(names, float)) < 2 * len(names))


def _combined(first: Ints, second: Ints) -> Ints:
    """A code from 0 for each combination of two codes, of which the second may be -1."""
    return np.asarray(pd.factorize(first * (second.max(initial=0) + 2) + second)[0])


def _comparable(values: Floats) -> Floats:
    """The traits by which rows are compared, with one bit pattern for zero and one for missing."""
    return np.nan_to_num(values[:, :_TRAITS_COMPARED] + 0.0, nan=np.inf)


def _unexplained_repeats(values: Floats, family: Ints, row_code: Ints) -> int:
    """How many rows equal another of their family; or 0, if rounding explains that many."""
    sizes, n_codes = np.bincount(family), row_code.max() + 1
    keys, copies = np.unique(family * n_codes + row_code, return_counts=True)
    if (repeats := len(row_code) - len(keys)) < 2:
        return 0
    of_key = keys // n_codes
    informative = (np.bincount(of_key)[of_key] > 1) & (sizes[of_key] > 2)
    among_strangers = _tie_probability_of_strangers(family, row_code)
    tie = _tie_probability_of_relatives(values, family, row_code, among_strangers)
    expected = count_pairs(sizes) * min(1, tie)
    # A few ties must be far more than expected: in a ratio such as BMI, identical twins tie
    # several times as often as the closeness of all relatives suggests.
    expected *= 1 if repeats > len(row_code) / 20 else 10
    is_doubled = _all_doubled(copies[informative], 5 * _TIE_TEST_LEVEL)
    return repeats if is_doubled or _too_many_ties(repeats, expected) else 0


def _doubled_families(copies: Ints, coincidence: float) -> bool:
    """Whether too many families are equal, given the number of copies of each distinct one.

    Two families agree by chance only if a person in one ties with a person in the other, which has
    the probability `coincidence`. A second tie would square that if relatives were independent, and
    leave it as it is if they were identical; the power 1.5 lies between.
    """
    expected = 2 * count_pairs(np.array([copies.sum()])) * coincidence**1.5
    return _all_doubled(copies, _TIE_TEST_LEVEL) or _too_many_ties(
        int((copies - 1).sum()), expected
    )


def _too_many_ties(n_ties: int, expected: float) -> bool:
    """Whether ties exceed `_TIE_MARGIN` times their expected number, by a Poisson test."""
    return bool(pdtrc(n_ties - 1, _TIE_MARGIN * expected) < _TIE_TEST_LEVEL)


def _all_doubled(copies: Ints, level: float) -> bool:
    """Whether nearly everything occurs an even number of times, by a binomial test.

    Where ties come by chance, single copies are the commonest, so at most half the counts are even.
    """
    even = int((copies % 2 == 0).sum())
    return bool(even > 0.8 * len(copies) and bdtrc(even - 1, len(copies), 0.5) < level)


def _tie_probability_of_strangers(family: Ints, codes: Ints) -> float:
    """The proportion of pairs from different families that have the same code.

    One such pair is added, so that the proportion is never 0.
    """
    within = count_pairs(np.unique(family * len(codes) + codes, return_counts=True)[1])
    strangers = len(codes) * (len(codes) - 1) // 2 - count_pairs(np.bincount(family))
    return (count_pairs(np.bincount(codes)) - within + 1) / max(strangers, 1)


def _tie_probability_of_relatives(
    values: Floats, family: Ints, row_code: Ints, among_strangers: float
) -> float:
    """The probability that two relatives tie: that for strangers, scaled by their closeness."""
    by_trait = [
        _tie_probability_of_strangers(family, pd.factorize(column)[0]) for column in values.T
    ]
    # Pairs are made in an order that the order of the table's rows has no say in.
    order = np.lexsort([_row_hashes(values, -1), family])
    relatives = (np.diff(family[order]) == 0) & (np.diff(row_code[order]) != 0)
    closer = np.full(values.shape[1], 3.0)
    if relatives.any():
        ranks = pd.DataFrame(values[order]).rank(pct=True).to_numpy()
        rank_distance = np.abs(np.diff(ranks, axis=0))[relatives].mean(axis=0)
        # Strangers' ranks differ by a third, on average.
        closer = np.clip(1 / (3 * rank_distance + 1e-9), 1, 10)
    return float(
        max(among_strangers * np.sort(closer)[-2:].prod(), np.minimum(by_trait * closer, 1).prod())
    )


def _row_hashes(values: Floats, salt: int) -> NDArray[np.uint64]:
    """A number for each row, which two rows share only if they are equal, barring collisions."""
    hashes = np.full(len(values), salt + 2, dtype=np.uint64)
    for column in values.T:
        hashes = pd.util.hash_array(hashes ^ np.ascontiguousarray(column).view(np.uint64))
    return hashes
