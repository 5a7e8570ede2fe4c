"""Figures of the families behind an estimate: scatter plots, and leave-one-out influence."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from mfam._errors import InputError
from mfam._typing import Bools, Floats, Ints, Pair
from mfam.families.container import Families, family_data
from mfam.fitting.moments import estimate
from mfam.plot import style
from mfam.plot.quantities import qualified
from mfam.plot.style import PLAIN
from mfam.reduction.cases import Adjust, CompleteCases
from mfam.reduction.prepare import prepare_study_quietly
from mfam.results.fit import Fit
from mfam.results.matrices import figures
from mfam.results.views import View, Which

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: How many of the most influential families are named.
_NAMED = 3
#: The most points that are drawn in a panel or a row.
_MOST_POINTS = 5000
#: The most panels in a figure of scatter plots.
_MOST_PANELS = 12
#: The most rows in a figure of influences.
_MOST_ROWS = 60


def pairs(families: Families, pair: Which, *, adjust: Adjust = ()) -> "Figure":
    """Relative against relative, with the three families that move each estimate most named.

    A point is a pair of individuals, and two sibs are drawn both ways round. Above 5,000 pairs, a
    random 5,000 are drawn. The estimates are those of `estimate` with its defaults.

    Args:
        families: The data. Individuals who lack a trait that is drawn are left out.
        pair: A block or an entry. Up to three traits a side, every entry has a panel. With more,
            each trait with itself has one, for the first twelve.
        adjust: Covariates, as `mfam.estimate` takes them. The points are then residuals, about the
            trait's mean.
    """
    view = View.of(pair, family_data(families).traits)
    a, b = view.pair
    trait_pairs, n_across = _panel_traits(families, pair, view)
    wanted = {
        role: [
            x for x in families.traits[role] if any(x in trait_pair for trait_pair in trait_pairs)
        ]
        for role in (a, b)
    }
    chosen = families.select(traits=wanted)
    data = family_data(chosen)
    data.refuse_ordinal("A scatter plot", {x for names in wanted.values() for x in names})
    fit = estimate(chosen, adjust=adjust)
    block, influences = fit.block((a, b)), fit.influence((a, b))
    study = prepare_study_quietly(data, adjust, "drop")
    members = study.people
    first, second, total = _sample_pairs(members[a], members[b], np.ones(len(chosen), dtype=bool))
    figure, panels = style.panels(len(trait_pairs), n_across, 3.3, 3.2)
    for ax, (x, y) in zip(panels, trait_pairs, strict=True):
        x_values = members[a].values[:, wanted[a].index(x)]
        y_values = members[b].values[:, wanted[b].index(y)]
        opacity = float(np.clip(12 / np.sqrt(len(first)), 0.12, 0.8))
        ax.scatter(x_values[first], y_values[second], 12, "0.35", alpha=opacity, linewidths=0)
        change = influences.sel(trait_a=x, trait_b=y).values
        handles, labels = [], []
        for n, family in enumerate(_most_influential(change, _NAMED)):
            i, j, _ = _sample_pairs(members[a], members[b], np.arange(len(chosen)) == family)
            handles.append(
                ax.scatter(x_values[i], y_values[j], 18, style.COLOURS[n], marker="osD"[n])
            )
            labels.append(f"{influences['family'].values[family]} ({change[family]:+.3f})")
        style.legend(ax, handles, labels, loc="best", fontsize=7, frameon=True, handletextpad=0)
        entry = block.sel(trait_a=x, trait_b=y)
        numbers = " ".join(figures(entry[v].item() for v in style.INTERVAL))
        ax.set_title(f"correlation {numbers}", size=10)
        ax.set_xlabel(f"{a}: {x}", **PLAIN)
        ax.set_ylabel(f"another {b}: {y}" if a == b else f"{b}: {y}", **PLAIN)
    caption = ["Coloured: a family, and what it adds"]
    if total > len(first):
        caption.append(f"A random {len(first):,} of {total:,} points")
    if any(study.covariates.values()):
        caption.append("Adjusted for the covariates")
    figure.supxlabel("\n".join(caption), size=9)
    return figure


def _panel_traits(families: Families, pair: Which, view: View) -> tuple[list[Pair], int]:
    """The two traits of each panel, and how many panels stand in a row."""
    first, second = (families.traits[role] for role in view.pair)
    if not view.whole:
        return [(pair[-2], pair[-1])], 1
    if max(len(first), len(second)) <= 3:
        return [(x, y) for y in second for x in first], len(first)
    same = [(x, x) for x in first if x in second]
    if not same:
        raise InputError("The roles have many traits and share none. Name one entry.")
    return same[:_MOST_PANELS], 4


def _sample_pairs(
    first: CompleteCases, second: CompleteCases, families: Bools
) -> tuple[Ints, Ints, int]:
    """The two people of each pair of relatives in some families, and the number of such pairs.

    Above `_MOST_POINTS` pairs, a random sample of them is returned. No other pair is listed.
    """
    first_sizes, second_sizes = (
        np.bincount(people.family, minlength=len(families)) for people in (first, second)
    )
    n_partners = np.maximum(second_sizes - (first is second), 0)
    ends = np.cumsum(first_sizes * n_partners * families)
    total = int(ends[-1])
    drawn = np.random.default_rng(0).choice(total, min(total, _MOST_POINTS), replace=False)
    family = np.searchsorted(ends, drawn, side="right")
    i, j = np.divmod(ends[family] - 1 - drawn, n_partners[family])
    if first is second:
        j += j >= i  # Nobody is paired with themself.
    one, other = (
        np.argsort(people.family, kind="stable")[(np.cumsum(size) - size)[family] + place]
        for people, size, place in ((first, first_sizes, i), (second, second_sizes, j))
    )
    return one, other, total


def influence(
    fit: Fit | xr.DataArray | xr.Dataset,
    pair: Which | None = None,
    *,
    cross_traits: bool = False,
    ax: "Axes | None" = None,
) -> "Axes":
    """Each family's leave-one-out influence, with a row for each trait and the extremes named.

    Args:
        fit: A fit; or its `influence()`, which may be opened from a file.
        pair: A block or an entry of the fit.
        cross_traits: Whether to show the correlations between different traits as well.
        ax: The axes to draw on.
    """
    influences = fit.influence(pair) if isinstance(fit, Fit) else fit
    data = (
        influences.to_dataset(name="influence")
        if isinstance(influences, xr.DataArray)
        else influences
    )
    influences = style.check(data, ["influence"], "fit.influence()")["influence"]
    if "family" not in influences.dims:
        raise InputError("Expected an array with the dimension 'family', as fit.influence() gives.")
    rows = _influence_rows(influences, cross_traits)
    if len(rows) > _MOST_ROWS:
        raise InputError(f"That would be {len(rows):,} rows. Name an entry, or select with .sel().")
    few = len(rows) <= 8
    ax = style.axes(ax, 7, (0.75 if few else 0.27) * len(rows) + 1.3)
    ax.axvline(0, color="0.6", linewidth=0.8)
    for row, change in enumerate(rows.values()):
        order = _most_influential(change, _MOST_POINTS)
        named, rest = np.split(order, [_NAMED if few else 1])
        jitter = np.random.default_rng(0).uniform(-0.2, 0.2, len(rest))
        ax.scatter(change[rest], row + jitter, 9, "0.45", alpha=0.5, linewidths=0)
        for family, height in zip(named, row + np.array([0, -0.25, 0.25]), strict=False):
            ax.scatter(change[family], height, 22, style.COLOURS[1])
            side = 1 if change[family] > 0 else -1
            offset: dict[str, Any] = {
                "xytext": (5 * side, 0),
                "textcoords": "offset points",
                "va": "center",
            }
            name, at = str(influences["family"].values[family]), (change[family], height)
            ax.annotate(name, at, ha="left" if side > 0 else "right", size=8, **offset, **PLAIN)
    name = "the correlation, less what it is without the family"
    ax.set_yticks(range(len(rows)), list(rows), size=9, **PLAIN)
    ax.set(ylim=(len(rows) - 0.5, -0.5), xlabel=qualified(name, influences))
    ax.margins(x=0.15)
    ax.set_title(style.title(influences), **PLAIN)
    return ax


def _influence_rows(influences: xr.DataArray, cross_traits: bool) -> dict[str, Floats]:
    """The families' influences on each entry that is drawn, by the entry's label."""
    values = influences.transpose(..., "family").values
    sides = [influences[dim].values.astype(str) for dim in influences.dims if dim != "family"]
    intraclass = influences.attrs.get("role_a") == influences.attrs.get("role_b")
    rows: dict[tuple[str, ...], Floats] = {}
    for index in np.ndindex(values.shape[:-1]):
        traits = tuple(dict.fromkeys(side[i] for side, i in zip(sides, index, strict=True)))
        if not (intraclass and traits[::-1] in rows):
            rows[traits] = values[index]
    same = {traits: row for traits, row in rows.items() if len(traits) < 2}
    if same and not cross_traits:
        rows = same
    return {" ~ ".join(traits): row for traits, row in rows.items()}


def _most_influential(change: Floats, most: int) -> Ints:
    """At most so many families, by falling absolute influence. Those with none are left out."""
    magnitude = np.nan_to_num(np.abs(change))
    return np.argsort(-magnitude, kind="stable")[: min(most, np.count_nonzero(magnitude))]
