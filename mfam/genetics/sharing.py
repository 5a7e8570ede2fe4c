"""What the two people of a block share: as the user says, or as far as the data tell."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from mfam._errors import InputError, choose, counted
from mfam._typing import Bools, Pair
from mfam.families.container import Families
from mfam.families.pedigree_data import PedigreeData, count_pairs
from mfam.inference.entries import Entries
from mfam.pedigree.kinds import RELATIONSHIPS, Shares
from mfam.relatives.estimator import RelativesEstimator, doubtful_half_sibs
from mfam.results.fit import Fit
from mfam.results.tables import EntryTable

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
_UNSETTLED = (
    "{} with an unknown other parent count as {}sibs, and may not be. Say which they are, as 'sib' "
    "or 'half_sib', in the relationship argument"
)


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
    if isinstance(source := fit._source, RelativesEstimator):
        found = _named(source.kinds[pair].relationship)
        if found.name == "half_sib":
            doubtful, halves = doubtful_half_sibs(source.kinship)
            if doubtful > halves / 2:
                return found._replace(doubt=_UNSETTLED.format(counted(doubtful, "pair"), "half-"))
        return found
    families, names = fit._settings.families, [role.casefold() for role in pair]
    pedigree_data = None if families is None else families._pedigree_data
    if pair[0] == pair[1] and names[0] in _WITH_ITSELF:
        return _named(_WITH_ITSELF[names[0]])
    first, second = (_is_parent(role, families) for role in pair)
    if first and second and (pair[0] != pair[1] or pedigree_data):
        return _named("spouse")
    if pedigree_data:
        return _named("parent") if first or second else _sibs(pedigree_data)
    sibs = pair[0] == pair[1] or set(names) <= _CHILDREN
    known = set(names) <= (_CHILDREN if sibs else _CHILDREN | _PARENTS)
    return _named("sib" if sibs else "parent")._replace(known=known)


def _sibs(pedigree_data: PedigreeData) -> Sharing:
    """What the children of one sibship share, on average."""
    full, half, unknown = pedigree_data.sib_pairs
    if pedigree_data.half_sibs == "unknown":
        return _named("sib")._replace(doubt=_UNSETTLED.format(counted(unknown, "pair"), "full "))
    twin = pedigree_data.pedigree.twin[pedigree_data.people.family]
    identical = min(count_pairs(np.bincount(twin[twin >= 0])), full)
    counts = {"mz_twin": identical, "sib": full - identical, "half_sib": half}
    counts = {name: n for name, n in counts.items() if n}
    if len(counts) < 2:
        return _named(next(iter(counts), "sib"))
    shares = np.average([_named(name).shares for name in counts], 0, list(counts.values()))
    doubt = (
        f"the sibships mix pairs of {' and '.join(f'{name} ({n:,})' for name, n in counts.items())}"
        ", so their mean share of genes is used. estimate_relatives keeps them apart"
    )
    return Sharing("mixed sibs", Shares(*shares), doubt)


def spouses_alike(fit: Fit, traits: Sequence[str]) -> dict[str, Bools]:
    """A flag for the traits in which the fit's spouses are clearly correlated."""
    alike, largest = np.zeros(len(traits), dtype=bool), 0.0
    for pair in fit.pairs:
        if sharing(fit, pair).name == "spouse":
            entries = Entries.distinct(pair, fit._settings.traits, cross_traits=False)
            table, names = EntryTable(fit._source, entries), fit._settings.traits[pair[0]]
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
    if (
        (named := role.casefold() in _PARENTS)
        or families is None
        or families._pedigree_data is None
    ):
        return named
    group, pedigree = families._members[role], families._pedigree_data.pedigree
    if group.person is None or role.casefold() in _CHILDREN or group.largest_size > 2:
        return False
    return bool(np.isin(group.person, [pedigree.father, pedigree.mother]).all())
