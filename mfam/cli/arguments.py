"""The command's options."""

import os
import re
from argparse import ArgumentParser, ArgumentTypeError, Namespace, RawDescriptionHelpFormatter
from collections.abc import Callable, Sequence
from importlib.metadata import version
from typing import Any, NoReturn

from mfam import datasets
from mfam._errors import InputError
from mfam.families.transforms import TRANSFORMS
from mfam.fitting.defaults import Default
from mfam.fitting.relatives import WEIGHTS
from mfam.forms.named import INTERCLASS, INTRACLASS
from mfam.inference.intervals import GENERAL
from mfam.intake.columns import NO_FAMILY
from mfam.intake.people import REPEATS
from mfam.mixed.spec import MODELS, model_letters
from mfam.moments.estimator import COVARIANCES
from mfam.results.tables import DEFAULT_INTERVAL, INTERVALS

PEDIGREE_FORMATS = ("pedigree", "plink", "merlin", "solar")
FORMATS = ("long", "wide", "twins", *PEDIGREE_FORMATS)
_TWIN_OPTIONS = ("zygosity", "suffixes", "identical", "fraternal")
_MISSING = ("drop", "raise", "pairwise")
_PEDIGREE_COVARIANCES = ("normal", "sandwich")
_EXAMPLES = {
    "example": ["mfam example galton", "mfam example galton --roles father son --method reml"],
    "estimate": [
        "mfam estimate study.csv --family family --role role --traits height weight --adjust age",
        "mfam estimate twins.xlsx --zygosity zyg --suffixes 1 2 --traits bmi --adjust age",
        "mfam estimate trios.csv --member mother bmi=mum --member child bmi=kid",
        "mfam estimate herd.csv --id id --father sire --mother dam --traits milk -o fit.csv",
    ],
    "relatives": [
        "mfam relatives herd.csv --id id --father sire --mother dam --traits milk --adjust herd",
        "mfam relatives study.fam --phenotypes study.pheno --by-sex sib -o fit.csv",
    ],
    "heritability": [
        "mfam heritability twins.csv --zygosity zyg --suffixes 1 2 --traits ht --model ACE AE",
        "mfam heritability twins.csv --zygosity zyg --family pair --traits gout --ordinal gout",
        "mfam heritability herd.csv --id id --father sire --mother dam --phenotypes yields.csv \\\n"
        "      --traits milk fat --repeats keep --adjust age --random herd -o h2.xlsx -o h2.png",
        "mfam heritability mice.fam --phenotypes mice.pheno --kinship mice.grm.bin",
    ],
}


def _examples(lines: Sequence[str]) -> str:
    return "\n  ".join(["examples:", *lines])


class _Parser(ArgumentParser):
    """Options cannot be shortened, so that adding one breaks no script."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options, formatter_class=RawDescriptionHelpFormatter, allow_abbrev=False)
        # argparse would take the values -99,9 and -1e30 for options.
        self._negative_number_matcher = re.compile(r"-[.,]?\d|-(?i:inf)")

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See {self.prog} --help.")


def parse(argv: Sequence[str]) -> Namespace:
    """The options. `--family` takes one column, so that FILE may follow it; or else several."""
    top, (argv, rivals) = parser(), _without_rivals(argv)
    args, extra = top.parse_known_args(argv, Namespace(rivals=rivals))
    if extra:
        run = ["--family", *(getattr(args, "family", None) or [])[-1:], *extra]
        if extra[0].startswith("-") or all(argv[n : n + len(run)] != run for n in range(len(argv))):
            top.error(f"unrecognized arguments: {' '.join(extra)}")
        args.family += extra
    return args


def _without_rivals(argv: Sequence[str]) -> tuple[list[str], list[str]]:
    """The arguments without the further models that follow the one of --model; and those."""
    kept, rivals = list[str](), list[str]()
    for word in argv:
        follows = kept[-2:-1] == ["--model"] or (kept and kept[-1].startswith("--model="))
        is_rival = follows and re.fullmatch("[A-Z]*E", word) and not os.path.isfile(word)
        (rivals if is_rival else kept).append(word)
    return kept, rivals


def parser() -> ArgumentParser:
    """The parser of the command and its subcommands."""
    top = _Parser(
        prog="mfam",
        description="Correlations between relatives, and heritabilities.",
        epilog=_examples([lines[0] for lines in _EXAMPLES.values()]),
    )
    top.add_argument("--version", action="version", version=f"mfam {version('mfam')}")
    commands = top.add_subparsers(dest="command", required=True)

    def add_command(name: str, help: str) -> ArgumentParser:
        return commands.add_parser(name, help=help, epilog=_examples(_EXAMPLES[name]))

    nuclear = add_command("estimate", "analyse the nuclear families in a file")
    _add_input(nuclear)
    whole = add_command("relatives", "analyse every relationship in a pedigree")
    _add_input(whole, pedigree_only=True, sibships=False)
    _add_relatives(whole)
    genetic = add_command("heritability", "estimate heritabilities and genetic correlations")
    _add_input(genetic, sibships=False)
    _add_heritability(genetic)
    example = add_command("example", "analyse a bundled study")
    example.add_argument("name", choices=datasets.__all__, help="the study")
    for command in (nuclear, example):
        _add_nuclear(command)
    return top


def _group(command: ArgumentParser, title: str) -> Callable[..., object]:
    """Gives a function that adds an option to a new group. `usual` says what holds without it."""
    group = command.add_argument_group(title)

    def add(*flags: str, help: str, usual: object = None, **options: Any) -> None:
        if "(default" not in help:
            help += f" (default: {usual or options.get('default') or 'none'})"
        group.add_argument(*flags, help=help, **options)

    return add


def _several(metavar: str) -> dict[str, Any]:
    return {"nargs": "+", "action": "extend", "metavar": metavar}


def _switch(value: bool = True) -> dict[str, Any]:
    return {"action": "store_const", "const": value, "usual": "off"}


def _add_input(command: ArgumentParser, pedigree_only: bool = False, sibships: bool = True) -> None:
    command.add_argument("file", metavar="FILE", help="text, Excel, Parquet, Stata, SPSS, SAS or R")
    add, formats = _group(command, "columns"), PEDIGREE_FORMATS if pedigree_only else FORMATS
    add("--format", choices=formats, help="the table's shape", usual="as the other options imply")
    add("--family", action="append", metavar="COLUMN", help="family IDs; again for a longer key")
    add("--id", metavar="COLUMN", help="individuals' IDs")
    add("--repeats", choices=REPEATS, help="for an ID with several rows", usual="raise")
    add(
        "--traits",
        **_several("COLUMN"),
        help="the traits, or patterns such as 'bp_*'",
        usual="all, for PLINK and Merlin",
    )
    add("--categorical", **_several("COLUMN"), help="covariates whose numbers are only codes")
    add(
        "--ordinal",
        **_several("TRAIT"),
        help="traits that are ordered categories; TRAIT=LOW,...,HIGH gives the order of text",
    )
    command.set_defaults(
        **dict.fromkeys(
            ["role", "no_family", "cluster", "member", "repeated", "by", *_TWIN_OPTIONS]
        )
    )
    if not pedigree_only:
        add("--role", metavar="COLUMN", help="roles", usual="everyone is a child")
        add("--no-family", choices=NO_FAMILY, help="for rows with no family ID", usual="raise")
        add("--cluster", metavar="COLUMN", help="groups of related families")
        add = _group(command, "relatives side by side")
        add(
            "--member",
            nargs="+",
            action="append",
            metavar=("ROLE", "NAME=COLUMN"),
            help="once for each relative on a row; a NAME in --adjust is a covariate, not a trait",
        )
        add("--repeated", **_several("ROLE"), help="roles written again on each row of a family")
        add = _group(command, "twins, with --suffixes for a row for each pair, or else --family")
        add("--zygosity", metavar="COLUMN", help="tells identical pairs from fraternal ones")
        add("--suffixes", nargs=2, metavar=("FIRST", "SECOND"), help="1 2 for ht1 and ht2")
        add("--identical", **_several("VALUE"), help="identical pairs' zygosities", usual="MZ...")
        add("--fraternal", **_several("VALUE"), help="fraternal pairs' zygosities", usual="DZ...")
    add = _group(command, "pedigrees")
    add("--father", metavar="COLUMN", help="the fathers' IDs")
    add("--mother", metavar="COLUMN", help="the mothers' IDs")
    add(
        "--sex",
        metavar="COLUMN",
        help="the sexes; or for twins, those of each zygosity, as MZFF=FF,DZOS=FM",
        usual="a column called sex",
    )
    add("--twins", metavar="COLUMN", help="a value that identical twins share")
    add("--hermaphrodites", **_switch(), help="one ID can be both a father and a mother")
    if sibships:
        add("--by", choices=("both", "mother", "father"), help="who sibs share", usual="both")
    add("--phenotypes", metavar="FILE", help="a second file, with the traits")
    add("--phenotype-id", metavar="COLUMN", help="the IDs in that file", usual="as --id")
    add("--covariate-file", metavar="FILE", help="PLINK's covariates, for --adjust")
    add("--dat", metavar="FILE", help="the names of a Merlin file's columns")
    add = _group(command, "reading")
    add(
        "--na-values",
        **_several("VALUE"),
        help="what means missing; COLUMN=VALUE adds one for a column",
        usual="the format's own",
    )
    add("--sep", type=_separator, help="a character, tab or space", usual="detected")
    add("--decimal", choices=(".", ","), metavar="MARK", help=". or ,", usual="detected")
    add("--encoding", help="such as cp1250", usual="detected")
    add("--sheet", help="a workbook's sheet, or an R file's data frame", usual="the one that fits")


def _add_nuclear(command: ArgumentParser) -> None:
    add = _group(command, "analysis of nuclear families")
    add("--split", nargs=2, metavar=("ROLE", "COLUMN"), help="divide a role, as children by sex")
    add("--roles", **_several("ROLE"), help="the roles to keep, in order", usual="all")
    add("--method", choices=("moments", "ml", "reml"), default="moments", help="the estimator")
    add("--interclass", metavar="SCHEME", help=", ".join(INTERCLASS), usual="srivastava")
    add("--intraclass", metavar="SCHEME", help=", ".join(INTRACLASS), usual="anova")
    add("--slopes", choices=("pooled", "family"), help="slopes within families", usual="pooled")
    add("--truncate", **_switch(), help="no negative plug-in correlations")
    _add_preparation(add, "; ROLE:TERM for one role")
    _add_moments(add, (*_MISSING, "use"), COVARIANCES)
    _add_results(command, INTERVALS)(
        "--seed", type=_seed, help="for the bootstrap", usual="a new one"
    )


def _add_relatives(command: ArgumentParser) -> None:
    add = _group(command, "analysis of a pedigree")
    several = _several("RELATIONSHIP") | {"default": []}
    add("--by-sex", **several, help="relationships to split by the two individuals' sexes")
    add("--by-line", **several, help="relationships to split into paternal and maternal")
    _add_preparation(add)
    _add_minque(add)
    _add_moments(add, _MISSING, _PEDIGREE_COVARIANCES)
    _add_results(command, GENERAL)


def _add_heritability(command: ArgumentParser) -> None:
    add = _group(command, "the model")
    add(
        "--model",
        type=_model,
        choices=MODELS,
        default="AE",
        metavar="LETTERS",
        help="E, the residual, after any of A (additive), C (shared by full sibs), D (dominance), "
        "and in a mixed model M (the mother's genes) and T (shared by twins). Further models "
        "are compared with the first",
    )
    add(
        "--method",
        choices=("reml", "ml", "moments"),
        help="a mixed model, or moments: a fit to the correlations between relatives",
        usual="reml; with --ordinal, moments",
    )
    add("--roles", **_several("ROLE"), help="the roles to keep", usual="all")
    _add_preparation(add, "; in a mixed model, TRAIT:TERM for one trait")
    add = _group(command, "with --method reml or ml")
    add(
        "--random",
        **_several("TERM"),
        help="random effects: columns, or mother or father; TRAIT:TERM for one trait",
    )
    add(
        "--kinship",
        action="append",
        metavar="FILE",
        help="a labelled table or a GCTA or PLINK relationship matrix, to stand for A; or "
        "NAME=FILE, once for each further component",
    )
    add(
        "--by",
        dest="components_by",
        metavar="COLUMN",
        help="every component differs among its levels, or with 'role' among the roles; that is "
        "tested against the pooled model",
    )
    add("--residual-by", metavar="COLUMN", help="the same, but only E differs")
    add(
        "--genetic-groups",
        nargs="?",
        const=True,
        metavar="COLUMN",
        help="the groups of those with an unknown parent; alone, the first generation against "
        "later founders",
    )
    add("--no-permanent", **_switch(False), dest="permanent", help="repeated records without PE")
    add(
        "--zero-correlations",
        **_several("COMPONENT"),
        help="components whose traits are uncorrelated; or COMPONENT:TRAIT:TRAIT; or 'A~M'",
    )
    add = _group(command, "with --method moments; --weights and --covariance also without")
    add("--bounded", action="store_true", help="no negative component, as in a mixed model")
    _add_minque(add, "; in a mixed model, the column of each record's weight")
    _add_moments(add, _MISSING, _PEDIGREE_COVARIANCES, mixed_too=True)
    _add_results(command, ())


def _add_preparation(add: Callable[..., object], more_on_adjust: str = "") -> None:
    add(
        "--transform",
        nargs="+",
        action="append",
        metavar=("HOW", "TRAIT"),
        help=f"{', '.join(TRANSFORMS)}; for the traits that follow or for all. HOW:COLUMN works "
        "within each level",
    )
    add(
        "--adjust",
        **_several("TERM"),
        default=[],
        help=f"covariates, or terms such as 'age**2'{more_on_adjust}",
    )


def _add_minque(add: Callable[..., object], more_on_weights: str = "") -> None:
    add(
        "--weights",
        type=_weights,
        default=Default("adaptive"),
        help=f"in a pedigree: {', '.join(WEIGHTS)}, or a working heritability{more_on_weights}",
        usual="adaptive; with --ordinal, 0",
    )
    add("--seed", type=_seed, help="for the Monte Carlo steps of a pedigree's fit", usual="0")


def _add_moments(
    add: Callable[..., object],
    missing: Sequence[str],
    covariances: Sequence[str],
    mixed_too: bool = False,
) -> None:
    # The help shows the choices that work here. The others get an error that says why they do not.
    add(
        "--missing",
        choices=(*_MISSING, "use"),
        metavar=f"{{{','.join(missing)}}}",
        default=None if mixed_too else "drop",
        help="for individuals who lack a trait",
        usual="drop",
    )
    add(
        "--covariance",
        choices=COVARIANCES,
        metavar=f"{{{','.join(covariances)}}}",
        default=Default("normal"),
        help="the kind of standard error",
        usual="normal; with --ordinal, sandwich if the families are separate",
    )
    add(
        "--no-cross-traits",
        **_switch(False),
        dest="cross_traits",
        help="same-trait correlations only",
    )


def _add_results(command: ArgumentParser, intervals: Sequence[str]) -> Callable[..., object]:
    add = _group(command, "results")
    add("--level", type=float, default=0.95, help="the confidence level")
    if intervals:
        add("--interval", default=DEFAULT_INTERVAL, metavar="METHOD", help=", ".join(intervals))
        add("--matrices", **_switch(), help="print each block as a matrix, in place of rows")
    files = ".csv, .xlsx, .nc, .html; or a figure as .png, .pdf, .svg"
    add("-o", "--output", action="append", default=[], metavar="FILE", help=files)
    return add


def _separator(text: str) -> str:
    return {"tab": "\t", "\\t": "\t", "space": " "}.get(text, text)


def _model(text: str) -> str:
    try:
        return model_letters(text) + "E"
    except InputError as error:
        raise ArgumentTypeError(str(error).removesuffix(".")) from None


def _weights(text: str) -> str | float:
    try:
        return float(text)
    except ValueError:
        return text


def _seed(text: str) -> int:
    if not (text.isascii() and text.isdigit()):
        raise ArgumentTypeError(f"a seed is a whole number, not {text!r}")
    return int(text)
