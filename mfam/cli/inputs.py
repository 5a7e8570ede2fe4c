"""From the command's options to `Families`."""

import inspect
import re
import warnings
from argparse import Namespace
from collections.abc import Callable, Sequence
from fnmatch import fnmatch
from glob import escape, glob
from typing import Any

from mfam import datasets
from mfam._errors import InputError, MfamWarning, counted, distinct, listing, option
from mfam._notes import announce, warning
from mfam.cli.arguments import PEDIGREE_FORMATS
from mfam.families.container import Families, family_data
from mfam.families.terms import factors
from mfam.fitting.defaults import is_given
from mfam.intake.columns import plain
from mfam.intake.long import from_long
from mfam.intake.readers import from_pedigree, read_merlin, read_plink, read_solar
from mfam.intake.twins import from_twins
from mfam.intake.wide import from_wide
from mfam.io.formats import open_table
from mfam.io.options import Reading, ReadOptions
from mfam.reduction.cases import Adjust

_READERS: dict[str, Callable[..., Families]] = {
    "long": from_long,
    "wide": from_wide,
    "twins": from_twins,
    "pedigree": from_pedigree,
    "plink": read_plink,
    "merlin": read_merlin,
    "solar": read_solar,
}
_WILDCARD = re.compile(r"[*?[]")
_FILES = ("phenotypes", "covariate_file", "dat")
#: Each is passed to the reader under its own name, if the reader takes it.
_PASSED = (
    *("family", "role", "traits", "categorical", "cluster", "repeated", "no_family", "repeats"),
    *("id", "father", "mother", "sex", "by", "twins", "hermaphrodites", "phenotype_id", *_FILES),
    *("ordinal", "zygosity", "suffixes", "identical", "fraternal"),
)


def paths(args: Namespace) -> list[str]:
    """The files that will be read."""
    files = [path for name in ("file", *_FILES) if (path := getattr(args, name, None))]
    return [*files, *matrices(args).values()]


def matrices(args: Namespace) -> dict[str, str]:
    """The files of --kinship by the names of their components: NAME=FILE, or else A."""
    files = {}
    for item in getattr(args, "kinship", None) or ():
        named = None if glob(f"{escape(item)}*") else re.fullmatch(r"(\w+)=(.+)", item)
        files[named[1] if named else "A"] = named[2] if named else item
    return files


def read(args: Namespace) -> Families:
    """The families, split, selected and transformed as asked."""
    families: Families
    if args.command == "example":
        families = getattr(datasets, args.name)()
    else:
        kind = _format(args)
        args.traits = _matching_traits(kind, args)
        families = _READERS[kind](args.file, **_arguments(kind, args), **_options(args))
        for name in ("covariate_file", "categorical"):
            if getattr(args, name) and not _terms(args):
                finding = f"Nothing is adjusted: {option(name)} only makes covariates known."
                announce([warning("not_adjusted", finding, "Name them in --adjust.")])
    if split := getattr(args, "split", None):
        families = families.split(*split)
    if roles := getattr(args, "roles", None):
        families = families.select(roles)
    for how, by, traits in _transforms(args):
        families = families.transform(how, traits or None, by=by or None)
    return families


def _matching_traits(kind: str, args: Namespace) -> list[str] | None:
    """The items of --traits, with each pattern replaced by the columns that it matches."""
    items: list[str] | None = args.traits
    if not items or not any(map(_WILDCARD.search, items)):
        return items
    columns, traits = _possible_traits(kind, args), []
    for item in items:
        if item in columns or not _WILDCARD.search(item):
            traits.append(item)
        elif matches := [name for name in columns if fnmatch(name.casefold(), item.casefold())]:
            traits += [name for name in matches if name not in (*traits, *items)]
        else:
            raise InputError(f"No column matches {item!r}. The choices are {listing(columns, 14)}.")
    return traits


def _possible_traits(kind: str, args: Namespace) -> list[str]:
    """The columns that no other option names; for twins on one row, without their suffixes."""
    if kind in ("plink", "merlin"):
        given = _arguments(kind, args) | {"traits": None}
        with warnings.catch_warnings(action="ignore", category=MfamWarning):
            data = family_data(_READERS[kind](args.file, **given, **_options(args))).pedigree_data
        return list(data.people.traits) if data else []
    known = [args.phenotype_id or args.id] if args.phenotypes else _label_columns(args)
    path, known = args.phenotypes or args.file, list(filter(None, known))
    names = [n for n in open_table(path, known, Reading.of(_options(args)), []).names if n]
    if args.suffixes:
        first, second = args.suffixes
        stems = (name.removesuffix(first) for name in names if name.endswith(first))
        names = [stem for stem in stems if stem + second in names]
    covariates = [name for term in _terms(args) for name in factors(term, ())]
    others = [args.phenotype_id, args.sex or "sex", args.twins, args.cluster, *covariates]
    taken = [*_label_columns(args), *others, *(args.categorical or ())]
    return [name for name in names if name.casefold() not in {n.casefold() for n in taken if n}]


def _label_columns(args: Namespace) -> list[str]:
    """The columns that say who each row is."""
    named = args.zygosity, args.role, args.id, args.father, args.mother, *(args.family or ())
    return list(filter(None, named))


def _transforms(args: Namespace) -> list[tuple[str, str, list[str]]]:
    """Each --transform: how, within the levels of which covariate or "", and of which traits."""
    return [(*item.partition(":")[::2], traits) for item, *traits in args.transform or ()]


def census(families: Families, args: Namespace) -> str:
    """How many people each role has; or a whole pedigree, if that is what is analysed."""
    pedigree_data = family_data(families).pedigree_data
    if args.command in ("relatives", "heritability") and pedigree_data:
        people = counted(len(pedigree_data.pedigree), "individual")
        return f"a pedigree of {people}, of whom {len(pedigree_data.people):,} are measured."
    sizes = families.sizes.sum("family").to_series()
    roles = ", ".join(f"{n_people:,} in role {role!r}" for role, n_people in sizes.items())
    return f"{counted(len(families), 'family', 'families')}; individuals: {roles}."


def adjustment(args: Namespace, owners: Sequence[str]) -> Adjust:
    """The terms for all `owners`, roles or traits; or each one's, if any is given as OWNER:TERM."""
    return _by_owner([_owner_and_term(item) for item in args.adjust], owners)


def random_terms(args: Namespace, traits: Sequence[str]) -> Adjust:
    """The same for --random and the traits."""
    return _by_owner(_random_pairs(args), traits)


def _random_pairs(args: Namespace) -> list[tuple[str, str]]:
    """Each item of --random as a trait, or "", and a term. A column's own name may have a colon."""
    items = getattr(args, "random", None) or ()
    pairs = map(_owner_and_term, items)
    return [
        (trait, term) if trait in (args.traits or [trait]) else ("", item)
        for item, (trait, term) in zip(items, pairs, strict=True)
    ]


def _by_owner(pairs: Sequence[tuple[str, str]], owners: Sequence[str]) -> Adjust:
    if not any(owner for owner, _ in pairs):
        return [term for _, term in pairs]
    everyone = dict.fromkeys([*owners, *(owner for owner, _ in pairs if owner)])
    return {owner: [term for wanted, term in pairs if wanted in ("", owner)] for owner in everyone}


def _owner_and_term(item: str) -> tuple[str, str]:
    owner, colon, term = item.partition(":")
    return (owner, term) if colon else ("", item)


def _format(args: Namespace) -> str:
    if args.format:
        return str(args.format)
    if args.zygosity or args.suffixes or args.identical or args.fraternal:
        return "twins"
    if args.member:
        return "wide"
    if args.dat:
        return "merlin"
    if args.father or args.mother or args.twins:
        return "pedigree"
    if re.search(r"(?i)\.(fam|psam)(\.(gz|bz2|xz|zip))?$", args.file):
        return "plink"
    if args.phenotypes or args.command == "relatives":
        raise InputError(
            "A pedigree needs --id, and --father or --mother; or --dat, or --format plink or solar."
        )
    return "long"


def _arguments(kind: str, args: Namespace) -> dict[str, Any]:
    _, *parameters = inspect.signature(_READERS[kind]).parameters.values()
    given = {name: value for name in _PASSED if (value := getattr(args, name)) is not None}
    if args.ordinal:
        given["ordinal"] = _orders(args.ordinal)
    if kind == "twins" and "=" in (args.sex or ""):
        given["sex"] = dict(item.rpartition("=")[::2] for item in args.sex.split(","))
    if args.member:
        given["roles"] = _members(args.member)
    for name in given.keys() - {parameter.name for parameter in parameters}:
        raise InputError(f"{_flag(name)} does not apply to the {kind} format.")
    needed = [p.name for p in parameters if p.default is p.empty and p.kind != p.VAR_KEYWORD]
    if absent := [_flag(name) for name in needed if name not in given]:
        raise InputError(f"The {kind} format needs {' and '.join(absent)}.")
    terms = _terms(args)
    # The levels of a random factor are codes, unless it is a fixed covariate too.
    fixed = {name for item in args.adjust for name in factors(_owner_and_term(item)[1], ())}
    codes = [name for name in plain(_random_columns(args)) if name not in fixed]
    if codes := [name for name in (*codes, *_groupings(args)) if name in terms]:
        given["categorical"] = list(dict.fromkeys([*given.get("categorical", ()), *codes]))
    return (
        given | {"covariates": terms} | (_members_covariates(given, terms) if args.member else {})
    )


def _terms(args: Namespace) -> list[str]:
    """The covariates and their products that the analysis needs from the table."""
    split = getattr(args, "split", None) or []
    fixed = [_owner_and_term(item)[1] for item in args.adjust]
    weights = [str(args.weights)] if is_mixed(args) and is_given(args.weights) else []
    terms = [*fixed, *split[1:], *_random_columns(args), *_groupings(args), *weights]
    terms += [by for _, by, _ in _transforms(args) if by]
    names = [name for term in terms for name in factors(term, ())]
    if is_mixed(args) and "role" in names and _means_the_roles(args):
        terms = [name for term in terms for name in factors(term, [] if "role" in term else [term])]
        terms = [term for term in terms if term != "role"]
    return list(dict.fromkeys(terms))


def is_mixed(args: Namespace) -> bool:
    """Whether a mixed model is to be fitted."""
    return (
        args.command == "heritability"
        and (args.method or ("moments" if args.ordinal else "reml")) != "moments"
    )


def _groupings(args: Namespace) -> list[str]:
    """The columns whose levels are groups in a mixed model."""
    given = (
        getattr(args, name, None) for name in ("components_by", "residual_by", "genetic_groups")
    )
    return [name for name in given if isinstance(name, str)]


def _means_the_roles(args: Namespace) -> bool:
    """Whether "role" stands for the roles that the reader gives, since no column has that name."""
    if _format(args) in PEDIGREE_FORMATS:
        return False
    of_members = [item.partition("=")[2] for _, *items in args.member or () for item in items]
    known = [*_label_columns(args), *of_members]
    return "role" not in open_table(args.file, known, Reading.of(_options(args)), [])


def _options(args: Namespace) -> Any:
    """The options for reading any table."""
    options = {name: getattr(args, name) for name in ReadOptions.__annotations__}
    return options | {"na_values": _missing_values(args.na_values)}


def _random_columns(args: Namespace) -> list[str]:
    """The terms of --random that are read from the table. A pedigree knows its parents."""
    parents = (
        ("father", "mother", args.father, args.mother) if _format(args) in PEDIGREE_FORMATS else ()
    )
    terms: list[str] = []
    for _, term in _random_pairs(args):
        names = [name for name in factors(term, ()) if name not in parents]
        terms += [term] if len(names) == len(factors(term, ())) else names
    return terms


def _members_covariates(given: dict[str, Any], terms: list[str]) -> dict[str, Any]:
    """Part each member's names into traits and covariates. Other covariates are the whole row's."""
    roles: dict[str, list[dict[str, str]]] = given["roles"]
    per_member = {name for members in roles.values() for member in members for name in member}
    needed = [
        *(n for term in terms for n in factors(term, per_member)),
        *given.get("categorical", ()),
    ]
    if per_member.isdisjoint(needed):
        return {}
    shared = {name: name for name in needed if name not in per_member}
    covariates = {
        role: [
            shared | {n: column for n, column in member.items() if n in needed}
            for member in members
        ]
        for role, members in roles.items()
    }
    traits = {
        role: [{n: column for n, column in member.items() if n not in needed} for member in members]
        for role, members in roles.items()
    }
    return {"roles": traits, "covariates": {role: c for role, c in covariates.items() if any(c)}}


def _missing_values(items: list[str] | None) -> dict[str | None, list[str]] | None:
    """The values for all columns under None, and each COLUMN=VALUE under its column.

    A bare COLUMN= adds only the blank, as an empty list does.
    """
    values: dict[str | None, list[str]] = {}
    for item in items or ():
        column, equals, value = item.partition("=")
        if column and equals:
            values.setdefault(column, []).append(value)
        else:
            values.setdefault(None, []).append(item)
    return values or None


def _orders(items: list[str]) -> dict[str, list[str] | None]:
    """The categories of each TRAIT=LOW,...,HIGH, and None for a bare TRAIT."""
    parts = [item.partition("=") for item in items]
    distinct("ordinal trait", [trait for trait, _, _ in parts])
    return {trait: order.split(",") if equals else None for trait, equals, order in parts}


def _flag(name: str) -> str:
    return "--member" if name == "roles" else option(name)


def _members(given: list[list[str]]) -> dict[str, list[dict[str, str]]]:
    roles: dict[str, list[dict[str, str]]] = {}
    for role, *items in given:
        pairs = [item.partition("=") for item in items]
        member = {trait: column for trait, _, column in pairs if trait and column}
        if not items or len(member) < len(items):
            raise InputError(
                "--member takes a role and then each name once, such as: "
                "--member mother height=mother_height."
            )
        roles.setdefault(role, []).append(member)
    return roles
