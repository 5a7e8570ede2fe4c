"""People and families that are entered twice. Rounding makes some true ties, which must pass."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import bdtrc, pdtrc

from mfam._errors import counted
from mfam._typing import Floats, Ints
from mfam.families.members import Members
from mfam.families.pedigree_data import count_pairs

#: Rows that agree on this many traits are taken to agree on all.
_TRAITS = 30
#: A warning needs this many times the ties that rounding explains, and a chance below `_CHANCE`.
_MARGIN, _CHANCE = 3, 1e-3


def warnings(members: Mapping[str, Members], n_families: int, remedy: str) -> Iterator[str]:
    """A sentence for each role with too many equal rows in a family; or for equal families."""
    signature, size = np.zeros(n_families, dtype=np.uint64), np.zeros(n_families, dtype=np.intp)
    coincidence, sentences = 0.0, []
    for place, (role, group) in enumerate(members.items()):
        if len(group) < 2:
            continue
        values = np.nan_to_num(group.values[:, :_TRAITS] + 0.0, nan=np.inf)
        rows = _hashes(values, place)
        np.add.at(signature, group.family, rows)
        size += (sizes := np.bincount(group.family, minlength=n_families))
        row, distinct = pd.factorize(rows)
        keys, copies = np.unique(group.family * len(distinct) + row, return_counts=True)
        among_strangers = _strangers_tie(group.family, row)
        coincidence = max(coincidence, among_strangers)
        if (repeats := len(row) - len(keys)) < 2:
            continue
        kinds = np.bincount(keys // len(distinct))[keys // len(distinct)]
        telling = (kinds > 1) & (sizes[keys // len(distinct)] > 2)
        tie = _tie_chance(values, group.family, row, among_strangers)
        explained = count_pairs(sizes) * min(1, tie)
        # A few ties must be far more than expected: in a ratio such as BMI, identical twins tie
        # several times as often as the closeness of all relatives suggests.
        explained *= 1 if repeats > len(row) / 20 else 10
        if _all_doubled(copies[telling], 5 * _CHANCE) or _too_many(repeats, explained):
            sentences.append(
                f"In role {role!r}, {repeats:,} of {counted(len(row), 'row')} repeat the values of "
                "another in the same family, more than rounding explains. Are people entered "
                f"twice? {remedy}"
            )
    yield from sentences
    copies = np.unique(signature[size > 1], return_counts=True)[1]
    repeats, n_compared = int((copies - 1).sum()), int(copies.sum())
    if repeats > 1 and not sentences and _doubled_families(copies, coincidence):
        yield (
            f"{repeats:,} of {counted(n_compared, 'family', 'families')} have the very values of "
            "another, more than rounding explains. If pairs or families are entered twice, the "
            "errors are too small: keep each once."
        )


def _doubled_families(copies: Ints, coincidence: float) -> bool:
    """Two families agree by chance only if a person in one ties with a person in the other."""
    explained = 2 * count_pairs(np.array([copies.sum()])) * coincidence**1.5
    return _all_doubled(copies, _CHANCE) or _too_many(int((copies - 1).sum()), explained)


def _too_many(found: int, explained: float) -> bool:
    return bool(pdtrc(found - 1, _MARGIN * explained) < _CHANCE)


def _all_doubled(copies: Ints, chance: float) -> bool:
    """Whether nearly everything occurs an even number of times, which by chance half at most do."""
    even = int((copies % 2 == 0).sum())
    return bool(even > 0.8 * len(copies) and bdtrc(even - 1, len(copies), 0.5) < chance)


def _strangers_tie(family: Ints, codes: Ints) -> float:
    """The share of the pairs from two families that have one code, counting one such pair more."""
    within = count_pairs(np.unique(family * len(codes) + codes, return_counts=True)[1])
    strangers = len(codes) * (len(codes) - 1) // 2 - count_pairs(np.bincount(family))
    return (count_pairs(np.bincount(codes)) - within + 1) / max(strangers, 1)


def _tie_chance(values: Floats, family: Ints, row: Ints, among_strangers: float) -> float:
    """The chance that two relatives tie: that for strangers, times how much closer they are."""
    each = [_strangers_tie(family, pd.factorize(column)[0]) for column in values.T]
    # Pairs are made in an order that the order of the table's rows has no say in.
    order = np.lexsort([_hashes(values, -1), family])
    relatives = (np.diff(family[order]) == 0) & (np.diff(row[order]) != 0)
    closer = np.full(values.shape[1], 3.0)
    if relatives.any():
        ranks = pd.DataFrame(values[order]).rank(pct=True).to_numpy()
        apart = np.abs(np.diff(ranks, axis=0))[relatives].mean(axis=0)
        closer = np.clip(1 / (3 * apart + 1e-9), 1, 10)  # Strangers' ranks differ by a third.
    return float(
        max(among_strangers * np.sort(closer)[-2:].prod(), np.minimum(each * closer, 1).prod())
    )


def _hashes(values: Floats, salt: int) -> NDArray[np.uint64]:
    """A number for each row, which two rows share only if they are equal."""
    hashes = np.full(len(values), salt + 2, dtype=np.uint64)
    for column in values.T:
        hashes = pd.util.hash_array(hashes ^ np.ascontiguousarray(column).view(np.uint64))
    return hashes
