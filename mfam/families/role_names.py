"""The names of roles that tell how people are related. They are compared in lower case."""

FATHERS = frozenset({"father", "sire", "husband"})
MOTHERS = frozenset({"mother", "dam", "wife"})
PARENTS = FATHERS | MOTHERS | {"parent", "spouse"}
CHILDREN = frozenset(
    {"child", "offspring", "son", "daughter", "sib", "sibling", "brother", "sister"}
)
#: The relationship between two people of one family who both have a role.
WITHIN_ROLE = {
    "mz": "mz_twin",
    "mz_twin": "mz_twin",
    "dz": "sib",
    "dz_twin": "sib",
    "half_sib": "half_sib",
    "cousin": "cousin",
    "parent": "spouse",
    "spouse": "spouse",
}
