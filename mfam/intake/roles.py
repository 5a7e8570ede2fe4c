"""From the spellings in a role column to roles."""

import re
from collections import Counter
from collections.abc import Collection, Mapping
from difflib import SequenceMatcher
from itertools import permutations

import numpy as np

from mfam._errors import counted, listing, unknown
from mfam._notes import Report
from mfam.io import limits
from mfam.io.cells import clean
from mfam.io.raw import RawTable

_ONE_EACH = frozenset({"father", "mother", "sire", "dam"})
_PARENTS = _ONE_EACH | {"parent"}
_ELDERS = _PARENTS | {"mum", "mom", "dad", "parents", "spouse", "husband", "wife"}
_YOUNG = frozenset(
    {"child", "children", "offspring", "progeny", "son", "daughter", "kid", "chick", "pup"}
)
_KIN = _ELDERS | _YOUNG | {"sib", "sibling", "brother", "sister", "twin", "proband", "self"}


def match_roles(
    spellings: Mapping[str, int], chosen: Collection[str] | None, column: str, report: Report
) -> dict[str, str]:
    """The role of each spelling that has one, given how many rows have it. Case is ignored.

    Args:
        chosen: The roles that the user picked, or None for all. Case counts between two of these.
    """
    if chosen is None:
        # The commonest spelling names the role. In a tie it is the one in lower case.
        ranked = sorted(spellings, key=lambda spelling: (spellings[spelling], spelling))
        chosen = {spelling.casefold(): spelling for spelling in ranked}.values()
        advice = "Is it the column of roles? To pick some, pass traits={role: traits}."
        limits.check(len(chosen), limits.ROLES, f"Column {column!r}", "roles", advice)
        rows = Counter[str]()
        for spelling, n_rows in spellings.items():
            rows[spelling.casefold()] += n_rows
        _check_slips(rows, column, report)
    known = {clean(role).casefold(): role for role in chosen}
    fold = len(known) == len(chosen)
    known = known if fold else {clean(role): role for role in chosen}
    keys = {spelling: spelling.casefold() if fold else spelling for spelling in spellings}
    matched = {spelling: known[key] for spelling, key in keys.items() if key in known}
    for role in chosen:
        if role not in matched.values():
            raise unknown("role", role, spellings, f" in column {column!r}")
    if others := sorted(set(spellings).difference(matched)):
        lost = counted(sum(spellings[spelling] for spelling in others), "row")
        report.add(f"Left out {lost} in roles that traits= does not name: {listing(others)}.")
    return matched


def _check_slips(spellings: Mapping[str, int], column: str, report: Report) -> None:
    """Warn of a rare spelling that is close to a common one. `sib1` and `sib9` are not close."""
    for rare, common in permutations(spellings, 2):
        one, other = (re.sub(r"\d", "", name) for name in (rare, common))
        close = one != other and SequenceMatcher(None, one, other).ratio() >= 0.8
        if close and spellings[rare] < spellings[common] / 5:
            report.add(
                f"Column {column!r} has {rare!r} in {counted(spellings[rare], 'row')}, which makes "
                f"a role of its own. Is it meant for {common!r}?",
                serious=True,
            )


def role_order(largest: Mapping[str, int]) -> list[str]:
    """The order of roles that the user did not order, given each one's largest size.

    Parents and other one-member roles come first, then the alphabet decides. The order of the
    rows must not: some schemes treat the earlier and the later role differently.
    """
    return sorted(
        largest,
        key=lambda role: (role.casefold() not in _PARENTS, largest[role] > 1, role.casefold()),
    )


def check_parents(largest: Mapping[str, int], report: Report) -> None:
    """Warn of families with several mothers or fathers, who are usually one person repeated."""
    for role, size in sorted(largest.items()):
        if size > 1 and role.casefold() in _ONE_EACH:
            report.add(
                f"Some families have up to {size} people in role {role!r}, and each counts as a "
                "different person. Check for repeated rows, or for one ID given to two families.",
                serious=True,
            )


def role_words(source: RawTable, named: Collection[str]) -> Counter[tuple[str, str]]:
    """How often each word for a relative stands in each column but the `named` ones.

    Only a column with such a word near its top is read. Its other cells count under "".
    """
    named = {clean(name).casefold() for name in named}
    counts = Counter[tuple[str, str]]()
    for name, words in source.words().items():
        if name.casefold() not in named and not _KIN.isdisjoint(map(_word, words)):
            found = source.load([name]).labels(name)
            for level, n_rows in zip(found.names, np.bincount(found.codes + 1)[1:], strict=True):
                counts[name, _word(level) if _word(level) in _KIN else ""] += int(n_rows)
    return counts


def warn_of_role_columns(counts: Mapping[tuple[str, str], int], report: Report) -> None:
    """Warn of a column that tells parents from others, when everyone is taken for a child."""
    for name in sorted({name for name, _ in counts}):
        own = {word: n_rows for (column, word), n_rows in counts.items() if column == name}
        others = own.pop("", 0)
        if (
            len(own) + bool(others) > 1
            and _ELDERS.intersection(own)
            and 4 * sum(own.values()) > others
        ):
            report.add(
                f"Column {name!r} holds {listing(sorted(own))}, but without role= everyone counts "
                f"as a child, and parents as their children's sibs. Give role={name!r}.",
                serious=True,
            )


def _word(text: str) -> str:
    """A role without its number, so that `Child 2` is `child`."""
    return text.casefold().rstrip("0123456789_ ")
