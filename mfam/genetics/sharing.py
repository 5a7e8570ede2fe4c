"""What the two people of a block share: as the user says, or as far as the data tell."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from mfam._errors import InputError, choose, counted
from mfam._typing import Bools, Pair
from mfam.estimators.relatives.source import Relatives
from mfam.families.container import Families
from mfam.inference.entries import Entries
from mfam.pedigree.kinds import RELATIONSHIPS, Shares
from mfam.results.fit import Fit
from mfam.results.tables import Table

#: A relationship's name; or its additive share; or its shares of "A", "C" and "D".
Stated: TypeAlias = str | float | Sequence[float] | Mapping[str, float]
#: The components that relatives can share, in the order of `Shares`.
SHARED = ("A", "C", "D")

_PARENTS = {"father", "mother", "parent", "sire", "dam", "husband", "wife", "spouse"}
_CHILDREN = {"child", "offspring", "son", "daughter", "sib", "sibling", "brother", "sister"}
_WITH_ITSELF = {"mz": "mz_twin", "mz_twin": "mz_twin", "dz": "sib", "dz_twin": "sib"}
_WITH_ITSELF |= {"half_sib": "half_sib", "cousin": "cousin"}
_WITH_ITSELF |= {"parent": "spouse", "spouse": "spouse"}
#: Spouses are alike if their correlation is this many standard errors above zero: 1%, one-sided.
_ALIKE = 2.33


class Sharing(NamedTuple):
    """A block's relationship.

    Attributes:
        doubt: Why its shares may be wrong, if they may.
        known: False if it is only the usual one for such a block.
    """

    name: str
    shares: Shares
    doubt: str = ""
    known: bool = True


def sharing(fit: Fit, pair: Pair, stated: Stated | None = None) -> Sharing:
    """The relationship of a block, whose roles are in the fit's order."""
    if stated is not None:
        return _named(stated) if isinstance(stated, str) else _own(stated)
    if isinstance(source := fit._source, Relatives):
        return _named(source.kinds[pair].relationship)
    families, names = fit._settings.families, [role.casefold() for role in pair]
    if pair[0] == pair[1] and names[0] in _WITH_ITSELF:
        return _named(_WITH_ITSELF[names[0]])
    first, second = (_is_parent(role, families) for role in pair)
    if first != second:
        return _named("parent")
    if first and pair[0] != pair[1]:
        return _named("spouse")
    if families is None or (lineage := families._lineage) is None:
        name = "sib" if pair[0] == pair[1] or set(names) <= _CHILDREN else "parent"
        return _named(name)._replace(known=set(names) <= _CHILDREN)
    if first:
        return _named("spouse")
    full, half, unknown = lineage.sib_pairs
    match lineage.half_sibs:
        case "all":
            return _named("half_sib")
        case "mixture":
            shares = full / (full + half) * np.array(_named("sib").shares)
            shares += half / (full + half) * np.array(_named("half_sib").shares)
            doubt = (
                f"the sibships mix {counted(full, 'pair')} of full sibs with {half:,} of "
                "half-sibs, so their mean share of genes is used. estimate_relatives keeps the "
                "two apart"
            )
            return Sharing("mixed sibs", Shares(*shares), doubt)
        case "unknown":
            doubt = (
                f"{counted(unknown, 'pair')} with an unknown other parent count as full sibs, but "
                "may be half-sibs. Say which, as 'sib' or 'half_sib', in the relationship argument"
            )
            return _named("sib")._replace(doubt=doubt)
    return _named("sib")


def spouses_alike(fit: Fit, traits: Sequence[str]) -> dict[str, Bools]:
    """A flag for the traits in which the fit's spouses are clearly correlated."""
    alike, largest = np.zeros(len(traits), dtype=bool), 0.0
    for pair in fit.pairs:
        if sharing(fit, pair).name == "spouse":
            entries = Entries.distinct(pair, fit._settings.traits, cross_traits=False)
            table, names = Table(fit._source, entries), fit._settings.traits[pair[0]]
            own = np.array(names, dtype=object)[entries.i]
            clear = (table.estimate > _ALIKE * table.se) & np.isin(own, traits)
            alike |= np.isin(traits, own[clear])
            largest = table.estimate[clear].max(initial=largest)
    reason = (
        f"spouses are correlated, by up to m = {largest:.2f}, which inflates what is put down to "
        "genes. From parent and child, a heritability is too high by the factor 1 + m"
    )
    return {reason: alike}


def _named(name: str) -> Sharing:
    return Sharing(name, RELATIONSHIPS[choose("relationship", name, RELATIONSHIPS)].shares)


def _own(stated: Stated) -> Sharing:
    if isinstance(stated, Mapping):
        given = {choose("shared component", name, SHARED): stated[name] for name in stated}
        stated = [given.get(name, 0.0) for name in SHARED]
    try:
        shares = Shares(*np.atleast_1d(np.array(stated, dtype=float)).tolist())
        if all(0 <= share <= 1 for share in shares):
            return Sharing("stated", shares)
    except (TypeError, ValueError):
        pass
    raise InputError(
        "A relationship is a name, such as 'half_sib', or its shares from 0 to 1, such as "
        f"{{'A': 0.5, 'C': 1, 'D': 0.25}}; not {stated!r}."
    )


def _is_parent(role: str, families: Families | None) -> bool:
    """By its name; or, since roles can be renamed, by all its people having children."""
    if (named := role.casefold() in _PARENTS) or families is None or families._lineage is None:
        return named
    group, pedigree = families._members[role], families._lineage.pedigree
    if group.person is None or role.casefold() in _CHILDREN or group.largest_size > 2:
        return False
    return bool(np.isin(group.person, [pedigree.father, pedigree.mother]).all())
