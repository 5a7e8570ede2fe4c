"""The relationships that mfam knows, and their subtypes by line and by sex."""

from collections.abc import Collection, Iterable
from itertools import product
from typing import NamedTuple

from mfam._typing import Pair


class RelationshipCoefficients(NamedTuple):
    """The coefficients of the variance components in the covariance of two relatives.

    Attributes:
        additive: Wright's coefficient of relationship, which is twice the kinship coefficient.
        household: 1 if the two are taken to have a common environment, and otherwise 0.
        dominance: The coefficient of fraternity: the probability that both alleles at a locus are
            identical by descent.
    """

    additive: float
    household: float = 0.0
    dominance: float = 0.0


class Relationship(NamedTuple):
    """The definition of a relationship.

    Attributes:
        ends: What its two people are called, the older generation first.
        coefficients: Its coefficients of relationship, common environment and fraternity.
        lines: The lines of descent into which it can be split.
    """

    ends: Pair
    coefficients: RelationshipCoefficients
    lines: tuple[str, ...] = ()


_LINES = ("paternal", "maternal")
RELATIONSHIPS = {
    "spouse": Relationship(("father", "mother"), RelationshipCoefficients(0)),
    "parent": Relationship(("parent", "offspring"), RelationshipCoefficients(1 / 2), _LINES),
    "sib": Relationship(("sib", "sib"), RelationshipCoefficients(1 / 2, 1, 1 / 4)),
    "mz_twin": Relationship(("mz_twin", "mz_twin"), RelationshipCoefficients(1, 1, 1)),
    "half_sib": Relationship(("half_sib", "half_sib"), RelationshipCoefficients(1 / 4), _LINES),
    "grandparent": Relationship(
        ("grandparent", "grandchild"), RelationshipCoefficients(1 / 4), _LINES
    ),
    "avuncular": Relationship(
        ("uncle_aunt", "nephew_niece"), RelationshipCoefficients(1 / 4), _LINES
    ),
    "cousin": Relationship(
        ("cousin", "cousin"), RelationshipCoefficients(1 / 8), (*_LINES, "cross")
    ),
}
#: The codes of the sexes. The unknown one is -1.
SEXES = {"male": 1, "female": 0}
#: Stands for both sexes of the pairs in which at least one is not known.
UNKNOWN_SEXES = ("unknown", "sex")


class Kind(NamedTuple):
    """A relationship, or one subtype of it.

    Attributes:
        line: The parent through whom the younger generation is related. Of two "cross" cousins,
            the first is related through a father and the second through a mother.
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
        """The line of descent of each of the two people: paternal, maternal, or empty for both."""
        return _LINES if self.line == "cross" else (self.line, self.line)

    @property
    def ends(self) -> Pair:
        """The role names of the two people, such as `("parent", "offspring")`."""
        sexes = ("unknown", "unknown") if self.sexes == UNKNOWN_SEXES else self.sexes
        first, second = map(_joined, RELATIONSHIPS[self.relationship].ends, self.lines, sexes)
        return first, second

    @property
    def ordered(self) -> bool:
        """Whether the two people have different roles, so that the kernel is not symmetric."""
        return self.ends[0] != self.ends[1]

    @property
    def coefficients(self) -> RelationshipCoefficients:
        """The coefficients of relationship, common environment and fraternity of such a pair."""
        return RELATIONSHIPS[self.relationship].coefficients


def kinds(by_sex: Collection[str] = (), by_line: Collection[str] = ()) -> list[Kind]:
    """Every relationship, with those that are named cut into their subtypes."""
    all_kinds = []
    for name, relationship in RELATIONSHIPS.items():
        for line in relationship.lines if name in by_line else [""]:
            both_sexes = Kind(name, line)
            if name not in by_sex:
                all_kinds.append(both_sexes)
                continue
            all_kinds += [
                both_sexes._replace(sexes=(first, second))
                for first, second in [*product(SEXES, SEXES), UNKNOWN_SEXES]
                if both_sexes.ordered or (first, second) != ("female", "male")
            ]
    return all_kinds


def ends_in_order(chosen: Iterable[Kind]) -> list[str]:
    """All the ends of some kinds, in an order that has each kind's first end before its second."""
    rank = {}
    for kind in chosen:
        place = list(RELATIONSHIPS).index(kind.relationship)
        for side, end in enumerate(kind.ends):
            is_younger = side and Kind(kind.relationship).ordered
            rank[end] = (
                place,
                is_younger,
                kind.lines[side] == "maternal",
                kind.sexes[side] == "female",
            )
    return sorted(rank, key=rank.__getitem__)


def _joined(*words: str) -> str:
    """Join the words that are not empty with underscores."""
    return "_".join(filter(None, words))
