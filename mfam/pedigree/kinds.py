"""The relationships that mfam knows, and their subtypes by line and by sex."""

from collections.abc import Collection, Iterable
from itertools import product
from typing import NamedTuple

from mfam._typing import Pair


class Shares(NamedTuple):
    """How much of the additive, household and dominance variance two relatives share."""

    additive: float
    household: float = 0.0
    dominance: float = 0.0


class Relationship(NamedTuple):
    """What its two ends are called, the elder first; what they share; and its lines."""

    ends: Pair
    shares: Shares
    lines: tuple[str, ...] = ()


_LINES = ("paternal", "maternal")
RELATIONSHIPS = {
    "spouse": Relationship(("father", "mother"), Shares(0)),
    "parent": Relationship(("parent", "offspring"), Shares(1 / 2), _LINES),
    "sib": Relationship(("sib", "sib"), Shares(1 / 2, 1, 1 / 4)),
    "mz_twin": Relationship(("mz_twin", "mz_twin"), Shares(1, 1, 1)),
    "half_sib": Relationship(("half_sib", "half_sib"), Shares(1 / 4), _LINES),
    "grandparent": Relationship(("grandparent", "grandchild"), Shares(1 / 4), _LINES),
    "avuncular": Relationship(("uncle_aunt", "nephew_niece"), Shares(1 / 4), _LINES),
    "cousin": Relationship(("cousin", "cousin"), Shares(1 / 8), (*_LINES, "cross")),
}
#: The codes of the sexes. The unknown one is -1.
SEXES = {"male": 1, "female": 0}
#: Stands for both sexes of the pairs in which at least one is not known.
UNKNOWN = ("unknown", "sex")


class Kind(NamedTuple):
    """A relationship, or one subtype of it.

    Attributes:
        line: The parent through whom the junior is related. Of two "cross" cousins, the first is
            related through a father and the second through a mother.
        sexes: The sexes of the two ends.
    """

    relationship: str
    line: str = ""
    sexes: Pair = ("", "")

    @property
    def name(self) -> str:
        """The block's name, such as `half_sib_maternal` or `parent_female_male`."""
        return _joined(self.relationship, self.line, *self.sexes)

    @property
    def lines(self) -> Pair:
        """The line of each end."""
        return _LINES if self.line == "cross" else (self.line, self.line)

    @property
    def ends(self) -> Pair:
        """The names of the two ends."""
        sexes = ("unknown", "unknown") if self.sexes == UNKNOWN else self.sexes
        first, second = map(_joined, RELATIONSHIPS[self.relationship].ends, self.lines, sexes)
        return first, second

    @property
    def ordered(self) -> bool:
        """Whether the two ends differ."""
        return self.ends[0] != self.ends[1]

    @property
    def shares(self) -> Shares:
        """What the two people share."""
        return RELATIONSHIPS[self.relationship].shares


def kinds(by_sex: Collection[str] = (), by_line: Collection[str] = ()) -> list[Kind]:
    """Every relationship, with those that are named cut into their subtypes."""
    found = []
    for name, relationship in RELATIONSHIPS.items():
        for line in relationship.lines if name in by_line else [""]:
            whole = Kind(name, line)
            if name not in by_sex:
                found.append(whole)
                continue
            found += [
                whole._replace(sexes=(first, second))
                for first, second in [*product(SEXES, SEXES), UNKNOWN]
                if whole.ordered or (first, second) != ("female", "male")
            ]
    return found


def ends_in_order(chosen: Iterable[Kind]) -> list[str]:
    """All the ends of some kinds, in an order that has each kind's first end before its second."""
    rank = {}
    for kind in chosen:
        place = list(RELATIONSHIPS).index(kind.relationship)
        for side, end in enumerate(kind.ends):
            junior = side and Kind(kind.relationship).ordered
            rank[end] = place, junior, kind.lines[side] == "maternal", kind.sexes[side] == "female"
    return sorted(rank, key=rank.__getitem__)


def _joined(*words: str) -> str:
    return "_".join(filter(None, words))
