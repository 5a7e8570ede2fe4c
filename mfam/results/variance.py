"""Genetic results, in which a doubtful value is flagged; and their table for a paper."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from mfam._errors import InputError, quoted
from mfam._notes import Note, announced, fact
from mfam._typing import Bools, Floats, Ints
from mfam.results.export import exportable
from mfam.results.matrices import check_digits, figures

#: The components that are the covariance of one component on trait_a with another on trait_b.
BETWEEN_COMPONENTS = ("A~M", "PE~E")
#: What a table shows for the correlation of a component that two groups share.
_ASSUMED = "1 (assumed)"


class Caveat(NamedTuple):
    """A way in which a genetic result does not mean what it usually does.

    Attributes:
        label: A few words, which stand beside the numbers as the coordinate `caveat`.
        note: The whole of it.
    """

    label: str
    note: Note


UPPER_BOUND = Caveat(
    "an upper bound",
    fact(
        "upper_bound",
        "From full sibs alone a heritability is an upper bound: it includes twice their common "
        "environment, and half of any dominance.",
    ),
)
BROAD_SENSE = Caveat(
    "broad sense",
    fact(
        "broad_sense",
        "From clones or identical twins alone, this is the broad-sense heritability: it includes "
        "all dominance, and any environment that they share.",
    ),
)


SUPPOSED_FULL_SIBS = Caveat(
    "supposes full sibs",
    fact("supposed_relationship", "The children of a family are taken to be full sibs."),
)
MEAN_OF_RECORDS = Caveat(
    "of a mean of records",
    fact(
        "mean_of_records",
        "These are proportions of the variance of an individual's mean record. For those of one "
        "record, keep the repeats and fit a mixed model.",
    ),
)


def proportion_of(attrs: Mapping[str, Any], in_base_population: bool = True) -> dict[str, str]:
    """The attribute that says which variance the components are proportions of."""
    variance = (
        "the variance left after adjusting" if "adjust" in attrs else "the phenotypic variance"
    )
    if "ordinal" in attrs:
        variance += f" (of the liability, for {attrs['ordinal']})"
    where = (
        "in a population that is not inbred"
        if in_base_population
        else "among the measured individuals"
    )
    return {"proportion_of": f"{variance}, {where}"}


def flagged_dataset(
    values: Mapping[str, Floats],
    flags: Mapping[Note, Bools],
    coords: Mapping[str, Sequence[Any]],
    attrs: Mapping[str, Any],
    notes: Sequence[Note] = (),
    caveats: Sequence[Caveat] = (),
) -> xr.Dataset:
    """A Dataset of some values and `flagged`. Each note that concerns any of them is announced.

    Caveats make a scalar coordinate, which stays with any selection, table or file. They flag
    each trait's heritability.
    """
    labels, notes = list(coords.values()), list(notes)
    shape = tuple(map(len, labels))
    flags = {reason: np.broadcast_to(flagged, shape) for reason, flagged in flags.items()}
    for reason, flagged in flags.items():
        cells = np.argwhere(np.triu(flagged) if "trait_b" in coords else flagged)
        places = [[str(axis[c]) for axis, c in zip(labels, cell, strict=True)] for cell in cells]
        if places:
            names = ["~".join(place) for place in places]
            notes.append(reason.about(names, _in_words(places, "component" in coords)))
    variables: dict[str, Any] = {**values, "flagged": np.logical_or.reduce(list(flags.values()))}
    if caveats:
        first = variables["flagged"][0] if "component" in coords else variables["flagged"]
        first |= np.eye(len(first), dtype=bool) if "trait_b" in coords else True
        notes += [caveat.note for caveat in caveats]
    data = {name: (tuple(coords), array) for name, array in variables.items()}
    dataset = xr.Dataset(data, coords, {**attrs, **announced(notes)})
    if "scale" in attrs:
        dataset = dataset.assign_coords(scale=attrs["scale"])
    return dataset.assign_coords(caveat="; ".join(c.label for c in caveats)) if caveats else dataset


def _in_words(places: Sequence[Sequence[str]], with_component: bool) -> str:
    """The first few cells of a genetic result, as in "component A of 'height' with 'weight'"."""

    def named(place: Sequence[str]) -> str:
        traits = " with ".join(map(quoted, dict.fromkeys(place[1:] if with_component else place)))
        if not with_component:
            return traits
        return f"component {place[0]} of {traits}" if traits else f"component {place[0]}"

    shown = ", ".join(map(named, places[:3]))
    return shown if len(places) <= 3 else f"{shown} and {len(places) - 3:,} more"


def same_trait(array: xr.DataArray) -> Floats:
    """The entries of each trait with itself, on (component, trait)."""
    if "trait_b" not in array.dims:
        return array.transpose("component", "trait").to_numpy()
    return array.transpose("component", "trait_a", "trait_b").to_numpy().diagonal(0, 1, 2)


def is_between_components(parts: xr.Dataset) -> Bools:
    """Which components are the covariance of two others, as "A~M" is. Theirs are not symmetric."""
    return np.isin(parts["component"].to_numpy(), BETWEEN_COMPONENTS)


def entry_labels(components: Sequence[str], traits: Sequence[str]) -> tuple[list[str], Ints]:
    """Each distinct entry of some components, as "A x~y"; and its places, on (3, entry)."""
    is_between = np.isin(components, BETWEEN_COMPONENTS)[:, None, None]
    places = np.argwhere(is_between | ~np.tri(len(traits), k=-1, dtype=bool))
    return [f"{components[c]} {traits[a]}~{traits[b]}" for c, a, b in places.tolist()], places.T


def labelled_cov(covariance: Floats, labels: Sequence[str]) -> xr.DataArray:
    """The sampling covariance of the entries that have these `entry_labels`."""
    coords = {"component_a": list(labels), "component_b": list(labels)}
    return xr.DataArray(covariance, coords, tuple(coords), "cov")


def traits_of(parts: xr.Dataset) -> list[str]:
    """The traits of a Dataset of variance components. Anything else is refused."""
    needed = {"estimate", "lower", "upper"}
    if not isinstance(parts, xr.Dataset) or "component" not in parts.dims or needed - set(parts):
        raise InputError(
            "Expected the Dataset of variance_components, or of a mixed model's components(), with "
            "its dimension 'component'. To pick a component, use a list: sel(component=['A'])."
        )
    axes = [
        parts[dim].to_numpy() for dim in ("trait_a", "trait_b") if dim in parts["estimate"].dims
    ]
    if "trait" in parts["estimate"].dims:
        return [str(trait) for trait in parts["trait"].to_numpy()]
    if len(axes) < 2 or not np.array_equal(axes[0], axes[1]):
        raise InputError("Select the same list of traits for trait_a and for trait_b.")
    return [str(trait) for trait in axes[0]]


def paper_table(parts: xr.Dataset, digits: int = 2) -> pd.DataFrame:
    """Variance components as the table of a genetic paper, as `genetics.table` describes it."""
    check_digits(digits)
    traits, rows = traits_of(parts), component_rows(parts, digits)
    table, (first, *others) = pd.DataFrame(rows.xs("proportion")), rows.columns
    key = ["h2" if first == "A" else first]
    caption = "Heritabilities" if first == "A" else f"Proportions of variance from {first}"
    if "correlation" in parts and len(traits) > 1:
        correlations, upper = _correlations(parts, digits), np.triu_indices(len(traits), 1)
        cells = np.where(np.tri(len(traits)), "", correlations[0])
        cells[np.diag_indices(len(traits))] = table.iloc[:, 0]
        kind, symbol = (
            ("genetic correlations", "rG") if first == "A" else ("its correlations", f"r({first})")
        )
        key, caption = [*key, f"{symbol} above"], f"{caption} on the diagonal, {kind} above it"
        if "E" in others:
            cells[upper[::-1]] = correlations[1 + others.index("E")][upper]
            key, caption = [*key, "rE below"], f"{caption}, and environmental ones below it"
        table = pd.concat([pd.DataFrame(cells, table.index, traits), table.iloc[:, 1:]], axis=1)
    caption += "; the other components are proportions of variance." if others else "."
    if "PE~E" in others and "correlation" in parts:
        cells = _correlations(parts, digits)[1 + others.index("PE~E")]
        named = ([f"{t}: {c}" for t, c in zip(traits, row, strict=True) if c] for row in cells)
        table["PE~E"] = ["; ".join(row) for row in named]
        caption += " PE~E is the correlation of a trait's PE with the E of the trait that is named."
    if "proportion_of" in parts.attrs:
        caption += f" The total is {parts.attrs['proportion_of']}."
    if "level" in parts.attrs:
        caption += f" In brackets are {100 * parts.attrs['level']:g}% confidence intervals."
    if labels := qualifiers(parts):
        key[0] += f" ({labels})"
        caption += f" Note: {labels}."
    table = table.rename_axis(", ".join(key))
    table.attrs = {**parts.attrs, "caption": caption}
    return exportable(table)


def component_summary(parts: xr.Dataset) -> pd.DataFrame:
    """A row for each component and pair of traits; then one for each trait's repeatability."""
    traits, dims = traits_of(parts), parts["estimate"].dims
    table = parts[[name for name, values in parts.items() if set(values.dims) <= set(dims)]]
    repeatability = [name for name in parts if str(name).startswith("repeatability")]
    rows = table.drop_vars(repeatability, errors="ignore").to_dataframe(dims).reset_index()
    if "trait" in dims:
        rows.insert(2, "trait_b", rows["trait"])
        rows = rows.rename(columns={"trait": "trait_a"})
    upper = rows["trait_a"].map(traits.index) <= rows["trait_b"].map(traits.index)
    rows = rows[upper | rows["component"].isin(BETWEEN_COMPONENTS)]
    if not repeatability:
        return rows
    values = {str(n).partition("_")[2] or "estimate": parts[n].values for n in repeatability}
    labels = {"component": "repeatability", "trait_a": traits, "trait_b": traits}
    return pd.concat([rows, pd.DataFrame(labels | values)])


def qualifiers(parts: xr.Dataset | xr.DataArray) -> str:
    """A genetic result's scale and caveats, which belong wherever it is shown; or nothing."""
    scale = [f"{parts.coords['scale'].item()} scale"] if "scale" in parts.coords else []
    return "; ".join(scale + ([parts.coords["caveat"].item()] if "caveat" in parts.coords else []))


def component_rows(parts: xr.Dataset, digits: int) -> pd.DataFrame:
    """Text with a column for each component; rows of proportions, correlations and variances."""
    traits, rows = traits_of(parts), dict[tuple[str, str], list[str]]()

    proportions = np.stack([same_trait(parts[name]) for name in ("estimate", "lower", "upper")])
    for t, trait in enumerate(traits):
        rows["proportion", trait] = _with_limits(proportions[..., t], digits).tolist()
    if "correlation" in parts:
        correlations, crossed = _correlations(parts, digits), is_between_components(parts)
        for a, b in product(range(len(traits)), repeat=2):
            # Only a covariance of two components has entries of its own on and below the diagonal.
            cells = np.where(crossed | (a < b), correlations[:, a, b], "").tolist()
            if set(cells) - {"", _ASSUMED} or (a < b and _ASSUMED not in cells):
                rows["correlation", traits[a] if a == b else f"{traits[a]} ~ {traits[b]}"] = cells
    if "covariance" in parts:
        variances, se = same_trait(parts["covariance"]), same_trait(parts["covariance_se"])
        for t, trait in enumerate(traits):
            rows["variance (SE)", trait] = _with_errors(variances[:, t], se[:, t], digits)
    index = pd.MultiIndex.from_tuples(rows, names=["quantity", "trait"])
    table = pd.DataFrame(
        list(rows.values()), index, [str(c) for c in parts["component"].to_numpy()]
    )
    if "repeatability" in parts:
        names = ["repeatability", "repeatability_lower", "repeatability_upper"]
        cells = _with_limits(parts[names].sel(trait=traits).to_array().to_numpy(), digits).tolist()
        table.insert(
            table.shape[1], "repeatability", cells + [""] * (len(table) - len(cells)), True
        )
    return table


def _with_limits(numbers: Floats, digits: int) -> NDArray[Any]:
    """Estimates with their two limits, which are on the first axis, as an array of text."""
    cells = [" ".join(figures(cell, digits)).strip() for cell in numbers.reshape(3, -1).T]
    return np.array(cells, dtype=object).reshape(numbers.shape[1:])


def with_figures(numbers: Floats) -> str:
    """An estimate and its two limits, to the second figure of the interval's width."""
    if not (width := numbers[2] - numbers[1]) > 0:
        return "" if np.isnan(numbers[0]) else f"{numbers[0]:.3g}"
    digits = 1 - int(np.floor(np.log10(width)))
    if digits > 6:
        return "{:.3g} ({:.3g}, {:.3g})".format(*numbers)
    return " ".join(figures(numbers, max(digits, 0)))


def _correlations(parts: xr.Dataset, digits: int) -> NDArray[Any]:
    """Every component's correlations as text, on (component, trait, trait)."""
    names = ["correlation", "correlation_lower", "correlation_upper"]
    numbers = parts[names].to_array().transpose(..., "component", "trait_a", "trait_b").to_numpy()
    is_assumed = (numbers[1] == numbers[2]) & (numbers[0] > 0.999) & ("residual_by" in parts.attrs)
    return np.where(is_assumed, _ASSUMED, _with_limits(numbers, digits))


def _with_errors(variances: Floats, se: Floats, digits: int) -> list[str]:
    """A trait's variances and standard errors, rounded so their total has digits + 1 figures."""
    total = np.nansum(np.abs(variances))
    magnitude = int(np.floor(np.log10(total))) if total > 0 else 0
    style = f"z.{max(digits - magnitude, 0)}f" if abs(magnitude) < 6 else f"z.{digits}e"
    return [
        ""
        if np.isnan(value)
        else f"{value:{style}} ({'-' if np.isnan(error) else f'{error:{style}}'})"
        for value, error in zip(variances, se, strict=True)
    ]
