"""`mfam heritability`: variance components by a mixed model or by moments, and their outputs."""

import warnings
from argparse import Namespace
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd
import xarray as xr

from mfam import plot
from mfam._display import framed, html_table, note_lines, printable, text_table
from mfam._errors import InputError, MfamWarning, distinct, option
from mfam._notes import Note, as_attrs, fact
from mfam.cli import inputs, outputs
from mfam.families.container import Families, family_data
from mfam.families.members import all_traits
from mfam.fitting.comparing import compare_models
from mfam.fitting.defaults import is_given
from mfam.fitting.mixed import mixed_model
from mfam.fitting.moments import estimate
from mfam.fitting.relatives import WEIGHTS, estimate_relatives
from mfam.genetics.components import variance_components
from mfam.inference.intervals import upper_tail
from mfam.mixed.estimator import MixedEstimator
from mfam.mixed.model import MixedModel, mixed_result
from mfam.mixed.nested import compare
from mfam.mixed.result import MixedResult
from mfam.mixed.spec import model_letters
from mfam.results.fit import fit_data
from mfam.results.variance import component_summary, paper_table, traits_of

_MIXED_ONLY = (
    *("random", "kinship", "components_by", "residual_by", "genetic_groups", "permanent"),
    "zero_correlations",
)
_MOMENTS_ONLY = ("cross_traits", "seed")
_TESTED = "Each model is tested against the first, if one of the two contains the other."
Fitted = TypeVar("Fitted")


@dataclass(frozen=True, eq=False)
class ComponentsReport:
    """A Dataset of variance components, with the lines that stand above and below its table.

    Attributes:
        model: The mixed model that they are of, if any.
        comparison: What `compare_models` gives, if there are several models.
    """

    parts: xr.Dataset
    heading: Sequence[str]
    notes: Sequence[Note]
    model: MixedModel | None = None
    comparison: pd.DataFrame | None = None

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
        lines += ["", printable(caption)]
        if rows := self.models():
            lines += ["", *text_table(rows, range(1, len(rows[0]))), _TESTED]
        return "\n".join([*lines, *notes])

    def models(self) -> list[list[str]]:
        """The rows of the comparison, if there is one."""
        if self.comparison is None:
            return []
        formats = {"n_parameters": ".0f", "df": ".0f", "p_value": ".2g"}
        columns = [
            [
                str(name),
                *("" if pd.isna(x) else format(x, formats.get(str(name), ".2f")) for x in values),
            ]
            for name, values in self.comparison.items()
        ]
        return list(map(list, zip(["model", *self.comparison.index], *columns, strict=True)))

    def compared(self, fits: Mapping[str, Any]) -> "ComponentsReport":
        """The report with a comparison of some fits, whose first is its own."""
        if len(fits) == 1:
            return self
        table = compare_models(fits)
        said = [fact("comparison", table.attrs["notes"])] if "notes" in table.attrs else []
        return replace(self, comparison=table, notes=[*self.notes, *said])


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
    }
    options |= {"by": args.components_by, "residual_by": args.residual_by}

    def fit(letters: str) -> MixedModel:
        lacking = set(args.model) - set(letters)
        zeros = [item.split(":") for item in args.zero_correlations or ()]
        kept = [z if len(z) > 1 else z[0] for z in zeros if lacking.isdisjoint(z[0].split("~"))]
        return mixed_model(families, letters, zero_correlations=kept, **options)

    fits = _each_model(args, fit)
    model = fits[args.model]
    parts, result = model.components(args.level), mixed_result(model)
    heading = [*result.title(), *_adjusted(parts), *_test_of_groups(result)]
    return replace(ComponentsReport.of(parts, heading, result.notes), model=model).compared(fits)


def _each_model(args: Namespace, fit: Callable[[str], Fitted]) -> dict[str, Fitted]:
    """The fit of each model of --model. All but the first are only tested, and so keep quiet."""
    rivals = [f"{model_letters(name)}E" for name in args.rivals]
    distinct("model", [args.model, *rivals])
    fits = {args.model: fit(args.model)}
    with warnings.catch_warnings(action="ignore", category=MfamWarning):
        return fits | {letters: fit(letters) for letters in rivals}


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
    # To compare unbounded models of several traits, their whole covariance is needed.
    options = {"level": args.level, "allow_negative": not args.bounded, "cov": bool(args.rivals)}
    fits = _each_model(args, lambda letters: variance_components(fit, letters, **options))
    parts = fits[args.model].drop_dims(["component_a", "component_b"], errors="ignore")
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
    heading += _adjusted(parts)
    return ComponentsReport.of(parts, heading, fit_data(fit).notes).compared(fits)


def _adjusted(parts: xr.Dataset) -> list[str]:
    return [f"Adjusted for {parts.attrs['adjust']}"] if "adjust" in parts.attrs else []


def _csv(result: ComponentsReport, path: Path) -> None:
    outputs.write_csv(component_summary(result.parts), path)


def _excel(result: ComponentsReport, path: Path) -> None:
    rows, caption = result.table()
    sheets: dict[str, pd.DataFrame | Sequence[str]] = {
        "table": pd.DataFrame(rows[1:], columns=rows[0]),
        "components": component_summary(result.parts),
        "notes": [*result.heading, caption, *result.notes],
    }
    if result.comparison is not None:
        sheets["models"] = result.comparison.reset_index()
    if (model := result.model) is not None:
        more = {"fixed effects": partial(model.slopes, level=result.parts.attrs["level"])}
        more |= (
            {"breeding values": partial(model.effects)} if "A" in result.parts["component"] else {}
        )
        more |= {"goodness of fit": partial(model.goodness_of_fit)}
        for title, find in more.items():
            try:
                sheets[title] = find().to_dataframe().reset_index()
            except InputError as error:  # The other sheets are worth having.
                sheets[title] = [str(error)]
    outputs.write_workbook(sheets, path)


def _netcdf(result: ComponentsReport, path: Path) -> None:
    result.parts.to_netcdf(path, engine="scipy")


def _html(result: ComponentsReport, path: Path) -> None:
    rows, caption = result.table()
    tables = "".join(html_table(t, range(1, len(t[0]))) for t in (rows, result.models()) if t)
    body = framed([*result.heading, caption], result.notes, tables)
    outputs.write_page("Heritabilities", body, path)


def _figure(result: ComponentsReport, path: Path) -> None:
    outputs.write_figure(plot.components(result.parts), path)


WRITERS: dict[str, outputs.Writer] = {
    ".csv": _csv,
    ".xlsx": _excel,
    ".nc": _netcdf,
    ".html": _html,
    **dict.fromkeys(outputs.FIGURES, _figure),
}
