"""The command's options."""

import re
from argparse import ArgumentParser, ArgumentTypeError
from importlib.metadata import version
from typing import Any, NoReturn

from mfam import datasets
from mfam._errors import InputError
from mfam.estimators.moments import COVARIANCES
from mfam.forms.named import INTERCLASS, INTRACLASS
from mfam.results.tables import INTERVALS

FORMATS = ("long", "wide", "pedigree", "plink", "merlin", "solar")
_KEYWORDS = (
    "adjust|categorical|covariance|covariates|decimal|encoding|family|missing|na_values|repeated"
    "|role|sep|sheet|slopes|traits"
)


class _Parser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See {self.prog} --help.")


def flag(name: str) -> str:
    """The option that sets an argument."""
    return "--" + name.replace("_", "-")


def in_flags(message: str) -> str:
    """A message of the library's, with `missing='pairwise'` as `--missing pairwise`."""
    message = message.replace("cross_traits=False", "--no-cross-traits")
    message = message.replace("traits={role: traits}", "--roles")
    return re.sub(
        rf"(?<= )({_KEYWORDS})=(?:'([^' ]+)'|(?=[ .,;]|$))",
        lambda match: " ".join(filter(None, [flag(match[1]), match[2]])),
        message,
    )


def parser() -> ArgumentParser:
    """The parser. Options cannot be shortened, so that adding one breaks no script."""
    top = _Parser(prog="mfam", description="Correlations between relatives.", allow_abbrev=False)
    top.add_argument("--version", action="version", version=f"mfam {version('mfam')}")
    commands = top.add_subparsers(dest="command", required=True)
    own = commands.add_parser("estimate", help="analyse a file", allow_abbrev=False)
    own.add_argument("file", metavar="FILE", help="text, gzip, Excel or Parquet; or a pedigree")
    _add_input(own)
    example = commands.add_parser("example", help="analyse a bundled study", allow_abbrev=False)
    example.add_argument("name", choices=datasets.__all__)
    for command in (own, example):
        _add_analysis(command)
    return top


def _several(metavar: str) -> dict[str, Any]:
    return {"nargs": "+", "action": "extend", "metavar": metavar}


def _add_input(command: ArgumentParser) -> None:
    add = command.add_argument_group("columns").add_argument
    add("--format", choices=FORMATS, help="by default, what the other options and FILE imply")
    add("--family", metavar="COLUMN", help="family IDs")
    add("--role", metavar="COLUMN", help="roles; without it, everyone is a child")
    add("--traits", **_several("COLUMN"), help="the traits")
    add("--categorical", **_several("COLUMN"), help="covariates whose numbers are only codes")
    add("--cluster", metavar="COLUMN", help="groups of related families")
    add = command.add_argument_group("relatives side by side").add_argument
    add(
        "--member",
        nargs="+",
        action="append",
        metavar=("ROLE", "TRAIT=COLUMN"),
        help="one relative on each row; give it once for each",
    )
    add("--repeated", **_several("ROLE"), help="roles written again on each row of a family")
    add = command.add_argument_group("pedigrees").add_argument
    add("--id", metavar="COLUMN", help="people's IDs")
    add("--father", metavar="COLUMN", help="their fathers' IDs")
    add("--mother", metavar="COLUMN", help="their mothers' IDs")
    add("--sex", metavar="COLUMN", help="their sexes, if the column is not called sex")
    add("--by", choices=("both", "mother", "father"), help="the parents that define a sibship")
    add("--phenotypes", metavar="FILE", help="a second file, with the traits")
    add("--covariate-file", metavar="FILE", help="PLINK's covariates")
    add("--dat", metavar="FILE", help="the names of a Merlin file's columns")
    add = command.add_argument_group("reading").add_argument
    add("--na-values", **_several("VALUE"), help="what means missing, in place of the usual")
    add("--sep", type=_separator, help="a character, tab or space; detected by default")
    add("--decimal", choices=(".", ","), metavar="MARK", help=". or , and detected by default")
    add("--encoding", help="such as cp1250; detected by default")
    add("--sheet", help="a workbook's sheet")


def _add_analysis(command: ArgumentParser) -> None:
    add = command.add_argument_group("analysis").add_argument
    add("--split", nargs=2, metavar=("ROLE", "COLUMN"), help="divide a role, as children by sex")
    add("--roles", **_several("ROLE"), help="the roles to keep, in order")
    add("--method", choices=("moments", "ml", "reml"), default="moments")
    add("--interclass", metavar="SCHEME", help=f"{', '.join(INTERCLASS)} (default: srivastava)")
    add("--intraclass", metavar="SCHEME", help=f"{', '.join(INTRACLASS)} (default: anova)")
    add("--covariance", choices=COVARIANCES, default="normal")
    add("--adjust", **_several("COLUMN"), default=[], help="covariates; ROLE:COLUMN for one role")
    add("--slopes", choices=("pooled", "family"), help="within families (default: pooled)")
    add("--missing", choices=("drop", "raise", "pairwise", "use"), default="drop")
    add("--truncate", action="store_const", const=True, help="no negative plug-in correlations")
    add(
        "--no-cross-traits",
        action="store_const",
        const=False,
        dest="cross_traits",
        help="same-trait correlations only",
    )
    add = command.add_argument_group("results").add_argument
    add("--level", type=float, default=0.95, help="the confidence level (default: 0.95)")
    add("--interval", default="atanh_t", metavar="METHOD", help=", ".join(INTERVALS))
    add("--seed", type=_seed, help="for the bootstrap")
    add("-o", "--output", action="append", default=[], metavar="FILE", help=".csv, .nc or .html")


def _separator(text: str) -> str:
    return {"tab": "\t", "\\t": "\t", "space": " "}.get(text, text)


def _seed(text: str) -> int:
    if not (text.isascii() and text.isdigit()):
        raise ArgumentTypeError(f"a seed is a whole number, not {text!r}")
    return int(text)
