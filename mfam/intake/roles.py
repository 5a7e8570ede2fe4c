"""From the words and codes in a column of roles, to roles."""

from collections import Counter
from collections.abc import Collection, Mapping

import pandas as pd

from mfam._errors import counted, listing, option, unknown, worded
from mfam._notes import Note, fact, warning
from mfam.io import limits
from mfam.io.cells import clean
from mfam.io.levels import alike, misspelling_warnings, spelling_warnings, unknown_words
from mfam.io.raw import RawTable

#: The roles that a family has at most one person in.
_SINGLE_PERSON_ROLES = frozenset({"father", "mother", "sire", "dam"})
#: The roles that come first in the default order.
_PARENTS = _SINGLE_PERSON_ROLES | {"parent"}
#: Words for the older generation of a nuclear family.
_OLDER_GENERATION = _PARENTS | {"mum", "mom", "dad", "parents", "spouse", "husband", "wife"}
#: Words for the younger generation.
_YOUNGER_GENERATION = frozenset(
    {"child", "children", "offspring", "progeny", "son", "daughter", "kid", "chick", "pup"}
)
#: All the words that suggest a column of roles.
_RELATIVES = (
    _OLDER_GENERATION
    | _YOUNGER_GENERATION
    | {"sib", "sibling", "brother", "sister", "twin", "proband", "self"}
)


def match_roles(
    spellings: Mapping[str, int], chosen: Collection[str] | None, column: str, notes: list[Note]
) -> dict[str, str]:
    """The role of each spelling that has one, given how many rows have it. Case is ignored.

    Args:
        chosen: The roles that the user picked, or None for all. Case counts between two of these.
    """
    if chosen is None:
        # The commonest spelling names the role. In a tie it is the one in lower case.
        ranked = sorted(spellings, key=lambda spelling: (spellings[spelling], spelling))
        chosen = {spelling.casefold(): spelling for spelling in ranked}.values()
        picking = worded("traits={role: traits}", "--roles")
        advice = f"Is it the column of roles? To pick some, pass {picking}."
        limits.check(len(chosen), limits.ROLES, f"Column {column!r}", "roles", advice)
        rows = Counter[str]()
        for spelling, n_rows in spellings.items():
            rows[spelling.casefold()] += n_rows
        notes.extend(spelling_warnings([column], alike(pd.Index(list(rows), dtype=object))))
        notes.extend(misspelling_warnings(column, rows, rows))
        for role in unknown_words(rows):
            finding = f"{role!r} counts as a role in column {column!r}, with "
            remedy = f"To leave them out, pick the other roles with {picking}."
            notes.append(warning("placeholder_role", finding + counted(rows[role], "row"), remedy))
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
        notes.append(
            fact(
                "roles_left_out",
                f"Left out {lost} in roles that {option('traits')} does not name: "
                f"{listing(others)}.",
            )
        )
    return matched


def role_order(largest: Mapping[str, int]) -> list[str]:
    """The order of roles that the user did not order, given each one's largest size.

    Parents and other one-member roles come first, then the alphabet decides. The order of the
    rows must not: some schemes treat the earlier and the later role differently.
    """
    return sorted(
        largest,
        key=lambda role: (role.casefold() not in _PARENTS, largest[role] > 1, role.casefold()),
    )


def check_parents(largest: Mapping[str, int], notes: list[Note]) -> None:
    """Warn of families with several mothers or fathers, who are usually one person repeated."""
    for role, size in sorted(largest.items()):
        if size > 1 and role.casefold() in _SINGLE_PERSON_ROLES:
            notes.append(
                warning(
                    "several_parents",
                    f"Some families have up to {size} individuals in role {role!r}, and each "
                    "counts as a different individual.",
                    "Check for repeated rows, or for one ID given to two families.",
                )
            )


def role_words(source: RawTable, named: Collection[str]) -> Counter[tuple[str, str]]:
    """How often each word for a relative stands in each column but the `named` ones.

    Only a column with such a word near its top is read. Its other cells count under "".
    """
    named = {clean(name).casefold() for name in named}
    counts = Counter[tuple[str, str]]()
    for name, words in source.words().items():
        if name.casefold() not in named and not _RELATIVES.isdisjoint(map(_role_word, words)):
            for level, n_rows in source.load([name]).labels(name).counts.items():
                counts[name, _role_word(level) if _role_word(level) in _RELATIVES else ""] += n_rows
    return counts


def warn_of_role_columns(counts: Mapping[tuple[str, str], int], notes: list[Note]) -> None:
    """Warn of a column that tells parents from others, when everyone is taken for a child."""
    for name in sorted({name for name, _ in counts}):
        rows_by_word = {word: n_rows for (column, word), n_rows in counts.items() if column == name}
        others = rows_by_word.pop("", 0)
        if (
            len(rows_by_word) + bool(others) > 1
            and _OLDER_GENERATION.intersection(rows_by_word)
            and 4 * sum(rows_by_word.values()) > others
        ):
            notes.append(
                warning(
                    "role_column_unused",
                    f"Column {name!r} holds {listing(sorted(rows_by_word))}, but without "
                    f"{option('role')} everyone counts as a child, and parents as their "
                    "children's sibs.",
                    f"Give {option('role', name)}.",
                )
            )


def _role_word(text: str) -> str:
    """A role without its number, so that `Child 2` is `child`."""
    return text.casefold().rstrip("0123456789_ ")
