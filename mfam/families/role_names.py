"""The names of roles that tell how people are related. They are compared in lower case."""

FATHERS = frozenset({"father", "sire", "husband"})
MOTHERS = frozenset({"mother", "dam", "wife"})
PARENTS = FATHERS | MOTHERS | {"parent", "spouse"}
CHILDREN = frozenset(
    {"child", "offspring", "son", "daughter", "sib", "sibling", "brother", "sister"}
)
#: The sex that a role implies: 1 for male, and 0 for female.
SEX_OF_ROLE = dict.fromkeys(FATHERS | {"son", "brother"}, 1) | dict.fromkeys(
    MOTHERS | {"daughter", "sister"}, 0
)
#: The names, in lower case, of a covariate that holds the sexes.
SEX_NAMES = ("sex", "gender")
#: The covariates in which `from_twins` keeps the zygosities as written, and which twin is which.
ZYGOSITY, TWIN_ORDER = "zygosity", "twin_order"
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
