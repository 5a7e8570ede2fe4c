"""From the command's options to `Families`."""

import inspect
from argparse import Namespace
from collections.abc import Callable
from typing import Any

from mfam import datasets
from mfam._errors import InputError
from mfam.cli.arguments import flag
from mfam.families.container import Families
from mfam.intake.long import from_long
from mfam.intake.readers import from_pedigree, read_merlin, read_plink, read_solar
from mfam.intake.wide import from_wide
from mfam.io.options import ReadOptions
from mfam.reduction.cases import Adjust

_READERS: dict[str, Callable[..., Families]] = {
    "long": from_long,
    "wide": from_wide,
    "pedigree": from_pedigree,
    "plink": read_plink,
    "merlin": read_merlin,
    "solar": read_solar,
}
_FILES = ("phenotypes", "covariate_file", "dat")
#: Each is passed to the reader under its own name, if the reader takes it.
_PASSED = (
    *("family", "role", "traits", "categorical", "cluster", "repeated"),
    *("id", "father", "mother", "sex", "by", *_FILES),
)


def paths(args: Namespace) -> list[str]:
    """The files that will be read."""
    return [path for name in ("file", *_FILES) if (path := getattr(args, name, None))]


def read(args: Namespace) -> Families:
    """The families, split and selected as asked."""
    families: Families
    if args.command == "example":
        families = getattr(datasets, args.name)()
    else:
        kind = args.format or _implied_format(args)
        options = {name: getattr(args, name) for name in ReadOptions.__annotations__}
        families = _READERS[kind](args.file, **_arguments(kind, args), **options)
    if args.split:
        families = families.split(*args.split)
    return families.select(args.roles) if args.roles else families


def adjustment(args: Namespace, families: Families) -> Adjust:
    """The covariates for all roles; or each role's, if any is given as ROLE:COLUMN."""
    pairs = [_role_and_column(item) for item in args.adjust]
    if not any(role for role, _ in pairs):
        return list(args.adjust)
    roles = dict.fromkeys([*families.roles, *(role for role, _ in pairs if role)])
    return {role: [name for own, name in pairs if own in ("", role)] for role in roles}


def _role_and_column(item: str) -> tuple[str, str]:
    role, colon, column = item.partition(":")
    return (role, column) if colon else ("", item)


def _implied_format(args: Namespace) -> str:
    if args.member:
        return "wide"
    if args.dat:
        return "merlin"
    if args.id or args.father or args.mother:
        return "pedigree"
    if args.file.lower().removesuffix(".gz").endswith((".fam", ".psam")):
        return "plink"
    if args.phenotypes:
        raise InputError(
            "With --phenotypes, give --id, --father and --mother; or --format plink or solar."
        )
    return "long"


def _arguments(kind: str, args: Namespace) -> dict[str, Any]:
    _, *parameters = inspect.signature(_READERS[kind]).parameters.values()
    given = {name: value for name in _PASSED if (value := getattr(args, name)) is not None}
    if args.member:
        given["roles"] = _members(args.member)
    for name in given.keys() - {parameter.name for parameter in parameters}:
        raise InputError(f"{_flag(name)} does not apply to the {kind} format.")
    needed = [p.name for p in parameters if p.default is p.empty and p.kind != p.VAR_KEYWORD]
    if absent := [_flag(name) for name in needed if name not in given]:
        raise InputError(f"The {kind} format needs {' and '.join(absent)}.")
    columns = [*(_role_and_column(item)[1] for item in args.adjust), *(args.split or [])[1:]]
    return given | {"covariates": list(dict.fromkeys(columns))}


def _flag(name: str) -> str:
    return "--member" if name == "roles" else flag(name)


def _members(given: list[list[str]]) -> dict[str, list[dict[str, str]]]:
    roles: dict[str, list[dict[str, str]]] = {}
    for role, *items in given:
        pairs = [item.partition("=") for item in items]
        member = {trait: column for trait, _, column in pairs if trait and column}
        if not items or len(member) < len(items):
            raise InputError(
                "--member takes a role and then each trait once, such as: "
                "--member mother height=mother_height."
            )
        roles.setdefault(role, []).append(member)
    return roles
