"""From the spellings in a role column to roles."""

from collections.abc import Collection, Mapping

from mfam._errors import Report, counted, listing, unknown
from mfam.io import limits
from mfam.io.cells import clean

_ONE_EACH = frozenset({"father", "mother", "sire", "dam"})
_PARENTS = _ONE_EACH | {"parent"}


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
    known = {clean(role).casefold(): role for role in chosen}
    fold = len(known) == len(chosen)
    known = known if fold else {clean(role): role for role in chosen}
    keys = {spelling: spelling.casefold() if fold else spelling for spelling in spellings}
    matched = {spelling: known[key] for spelling, key in keys.items() if key in known}
    for role in chosen:
        if role not in matched.values():
            raise unknown("role", role, spellings, f" in column {column!r}")
    if others := sorted(set(spellings).difference(matched)):
        rows = counted(sum(spellings[spelling] for spelling in others), "row")
        report.add(f"Left out {rows} in roles that traits= does not name: {listing(others)}.")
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


def check_parents(largest: Mapping[str, int], report: Report) -> None:
    """Warn of families with several mothers or fathers, who are usually one person repeated."""
    for role, size in largest.items():
        if size > 1 and role.casefold() in _ONE_EACH:
            report.add(
                f"Some families have up to {size} people in role {role!r}, and each counts as a "
                "different person. Check for repeated rows, or for one ID given to two families.",
                serious=True,
            )
