"""`mfam heritability`: variance components by a mixed model or by moments, and their outputs."""

from argparse import Namespace
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from mfam import plot
from mfam._display import framed, html_table, note_lines, printable, text_table
from mfam._errors import InputError, option
from mfam._notes import Note, as_attrs, fact
from mfam.cli import inputs, outputs
from mfam.families.container import Families, family_data
from mfam.families.members import all_traits
from mfam.fitting.defaults import is_given
from mfam.fitting.mixed import mixed_model
from mfam.fitting.moments import estimate
from mfam.fitting.relatives import WEIGHTS, estimate_relatives
from mfam.genetics.components import variance_components
from mfam.inference.intervals import upper_tail
from mfam.mixed.estimator import MixedEstimator
from mfam.mixed.model import mixed_result
from mfam.mixed.nested import compare
from mfam.mixed.result import MixedResult
from mfam.results.fit import fit_data
from mfam.results.variance import component_summary, paper_table, traits_of

_MIXED_ONLY = (
    *("random", "kinship", "components_by", "residual_by", "genetic_groups", "permanent"),
    "zero_correlations",
)
_MOMENTS_ONLY = ("cross_traits", "seed")


@dataclass(frozen=True, eq=False)
class ComponentsReport:
    """A Dataset of variance components, with the lines that stand above and below its table."""

    parts: xr.Dataset
    heading: Sequence[str]
    notes: Sequence[Note]

    @classmethod
    def of(
        cls, parts: xr.Dataset, heading: Sequence[str], notes: Sequence[Note]
    ) -> "ComponentsReport":
        """Join a fit's notes to those of its components, which are one text."""
        rest = parts.attrs.get("notes", "")
        for note in notes:
            rest = rest.replace(note, "")
        notes = [*notes, *([fact("components", " ".join(rest.split()))] if rest.strip() else [])]
        return cls(parts.assign_attrs(as_attrs(notes)), heading, notes)

    def table(self) -> tuple[list[list[str]], str]:
        """The rows of the table for a paper, and its caption."""
        table = paper_table(self.parts)
        rows = [[trait, *cells] for trait, cells in zip(table.index, table.to_numpy(), strict=True)]
        return [[str(table.index.name), *table.columns], *rows], table.attrs["caption"]

    def text(self) -> str:
        """What the command prints."""
        rows, caption = self.table()
        lines = [*map(printable, self.heading), "", *text_table(rows, range(1, len(rows[0])))]
        notes = ["", *note_lines(self.notes)] if self.notes else []
        return "\n".join([*lines, "", printable(caption), *notes])


def choose_method(args: Namespace) -> str:
    """The method that was asked for or that suits the traits. Flags that it lacks are refused."""
    upper_tail(args.level)
    method: str = (args.method or "reml") if inputs.is_mixed(args) else "moments"
    for name in _MIXED_ONLY if method == "moments" else _MOMENTS_ONLY:
        if is_given(value := getattr(args, name)):
            flag = option(
                name.removeprefix("components_"), value if isinstance(value, bool) else None
            )
            if method != "moments":
                raise InputError(f"{flag} needs --method moments.")
            reason = ", which cannot take --ordinal traits" if args.ordinal else ""
            raise InputError(f"{flag} needs --method reml or ml{reason}.")
    if (
        method != "moments"
        and (args.weights in WEIGHTS or isinstance(args.weights, float))
        and is_given(args.weights)
    ):
        raise InputError(
            f"--weights {args.weights} needs --method moments. In a mixed model it names a column."
        )
    if method != "moments" and args.missing not in (None, "use"):
        raise InputError(
            f"--missing {args.missing} needs --method moments. A mixed model uses every value."
        )
    if method == "moments" and any(":" in term for term in args.adjust):
        raise InputError("--adjust TRAIT:TERM needs --method reml or ml.")
    return method


def analyse(families: Families, args: Namespace, method: str) -> ComponentsReport:
    """Fit the model that the options describe."""
    if method == "moments":
        return _by_moments(families, args)
    given = family_data(families)
    traits = all_traits(
        [given.pedigree_data.people] if given.pedigree_data else given.members.values()
    )
    options: dict[str, Any] = {
        "random": inputs.random_terms(args, traits),
        "adjust": inputs.adjustment(args, traits),
        "kinship": inputs.matrices(args),
        "weights": args.weights if is_given(args.weights) else None,
        "genetic_groups": args.genetic_groups,
        "permanent": args.permanent is None,
        "covariance": str(args.covariance),
        "reml": method == "reml",
        "zero_correlations": [
            item.split(":") if ":" in item else item for item in args.zero_correlations or ()
        ],
    }
    model = mixed_model(
        families, args.model, by=args.components_by, residual_by=args.residual_by, **options
    )
    parts, result = model.components(args.level), mixed_result(model)
    heading = [*result.title(), *_adjusted(parts), *_test_of_groups(result)]
    return ComponentsReport.of(parts, heading, result.notes)


def _test_of_groups(result: MixedResult) -> list[str]:
    """The line that tests a model whose components differ among groups against the pooled one."""
    fit = result.fit
    if len(fit.random.groups.level) == 1 or not fit.converged:
        return []
    try:
        pooled = MixedEstimator(
            replace(fit.spec, by=None, residual_by=None), fit.records, fit.terms
        )
        test = compare(pooled, fit).test() if pooled.converged else None
    except InputError as error:
        return [f"No test against the pooled model. {error}"]
    if test is None:
        return [
            "No test against the pooled model, which is not nested in this one or did not converge"
        ]
    statistic, df, p_value = (test[name].item() for name in ("statistic", "df", "p_value"))
    figures = f"statistic {statistic:.2f}, df {df}, p_value {p_value:.2g}"
    return [f"Test of {test.attrs['null']}: {figures}", *filter(None, [test.attrs.get("notes")])]


def _by_moments(families: Families, args: Namespace) -> ComponentsReport:
    options: dict[str, Any] = {
        "adjust": args.adjust,
        "covariance": args.covariance,
        "missing": args.missing or "drop",
        "cross_traits": args.cross_traits is None,
    }
    if family_data(families).pedigree_data is not None:
        fit = estimate_relatives(families, weights=args.weights, rng=args.seed or 0, **options)
    elif is_given(args.weights) or is_given(args.seed):
        raise InputError("--weights and --seed apply only to a pedigree.")
    else:
        fit = estimate(families, **options)
    parts = variance_components(
        fit, model=args.model, level=args.level, allow_negative=not args.bounded
    )
    heading = [
        f"{args.model} model, fitted to the correlations between relatives"
        + ("; no component is negative" if args.bounded else ""),
        f"Coefficients: {parts.attrs['relationships']}",
    ]
    tests = [
        (trait, parts[["df", "p_value"]].sel(dict.fromkeys(parts["df"].dims, trait)))
        for trait in traits_of(parts)
    ]
    if p_values := [f"{trait} {t.p_value.item():.2g}" for trait, t in tests if t.df > 0]:
        heading.append(f"Test of the model, p_value: {', '.join(p_values)}")
    return ComponentsReport.of(parts, [*heading, *_adjusted(parts)], fit_data(fit).notes)


def _adjusted(parts: xr.Dataset) -> list[str]:
    return [f"Adjusted for {parts.attrs['adjust']}"] if "adjust" in parts.attrs else []


def _csv(result: ComponentsReport, path: Path) -> None:
    outputs.write_csv(component_summary(result.parts), path)


def _excel(result: ComponentsReport, path: Path) -> None:
    rows, caption = result.table()
    tables = {
        "table": pd.DataFrame(rows[1:], columns=rows[0]),
        "components": component_summary(result.parts),
    }
    outputs.write_workbook(tables, [*result.heading, caption, *result.notes], path)


def _netcdf(result: ComponentsReport, path: Path) -> None:
    result.parts.to_netcdf(path, engine="scipy")


def _html(result: ComponentsReport, path: Path) -> None:
    rows, caption = result.table()
    body = framed(
        [*result.heading, caption], result.notes, html_table(rows, range(1, len(rows[0])))
    )
    outputs.write_page("Heritabilities", body, path)


def _figure(kind: str, result: ComponentsReport, path: Path) -> None:
    plot.components(result.parts).savefig(path, format=kind, dpi=300)


WRITERS: dict[str, outputs.Writer] = {
    ".csv": _csv,
    ".xlsx": _excel,
    ".nc": _netcdf,
    ".html": _html,
    **{suffix: partial(_figure, suffix[1:]) for suffix in outputs.FIGURES},
}
