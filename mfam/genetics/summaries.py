"""What is read off variance components: a table, heritabilities and genetic correlations."""

import pandas as pd
import xarray as xr

from mfam._errors import InputError, listing
from mfam.results.opening import Model, Saved, components_of
from mfam.results.variance import paper_table, same_trait, traits_of

_INTERVAL = ("estimate", "se", "lower", "upper")


def table(parts: Model | Saved, digits: int = 2) -> pd.DataFrame:
    """Variance components as the table of a genetic paper, in text.

    Heritabilities are on the diagonal, genetic correlations above it, and environmental ones below
    it, each with its interval. The other components' proportions of variance stand to the right. In
    a model without A, the first component takes its place.

    Args:
        parts: A mixed model, or the result of `variance_components`; or the file of either.
        digits: The number of decimals.

    Returns:
        A row for each trait. The name of the index is a key to the table, and `attrs["caption"]`
        says the same in full. pandas' `to_latex(escape=True)`, `to_markdown` and `to_excel` take
        it from there.

    Examples:
        >>> import mfam
        >>> fit = mfam.estimate_relatives(mfam.datasets.simulated_pedigree(), adjust=["sex", "age"])
        >>> mfam.genetics.table(mfam.genetics.variance_components(fit)).loc["height", "height"][:4]
        '0.71'
    """
    return paper_table(components_of(parts), digits)


def heritability_in(given: Model | Saved, level: float) -> xr.Dataset:
    """The diagonal of the component A, on `trait`."""
    genes = _genes(given, level)
    values = {name: ("trait", same_trait(genes[name])[0]) for name in (*_INTERVAL, "flagged")}
    labels = {name: coord for name, coord in genes.coords.items() if not coord.ndim}
    attrs = genes.attrs | {"quantity": "heritability"}
    return xr.Dataset(values, {"trait": traits_of(genes), **labels}, attrs)


def genetic_correlation_in(given: Model | Saved, level: float) -> xr.Dataset:
    """The correlations of the component A, on (trait_a, trait_b)."""
    genes = _genes(given, level).squeeze("component", drop=True)
    if "correlation" not in genes:
        raise InputError("A genetic correlation needs a fit without cross_traits=False.")
    names = {f"correlation_{name}".removesuffix("_estimate"): name for name in _INTERVAL}
    return genes[[*names, "flagged"]].rename(names).assign_attrs(quantity="genetic correlation")


def _genes(given: Model | Saved, level: float) -> xr.Dataset:
    parts = components_of(given, level)
    if "A" not in (names := parts["component"].values):
        raise InputError(f"The model has no A, only {listing(names)}. Fit one with model='AE'.")
    return parts.sel(component=["A"])
