"""The families behind an estimate, and those that move it most."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from mfam._errors import InputError
from mfam._typing import Bools, Floats, Ints, Pair
from mfam.families.container import Families
from mfam.fitting.moments import estimate
from mfam.plot import style
from mfam.plot.style import PLAIN
from mfam.reduction.cases import Adjust, CompleteCases
from mfam.reduction.prepare import as_families
from mfam.reduction.study import ReducedStudy
from mfam.results.fit import Fit
from mfam.results.matrices import figures
from mfam.results.views import View, Which

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: How many families are named, and the most points, panels and rows that are drawn.
_NAMED, _MOST_POINTS, _MOST_PANELS, _MOST_ROWS = 3, 5000, 12, 60


def pairs(families: Families, pair: Which, *, adjust: Adjust = ()) -> "Figure":
    """Relative against relative, with the three families that move each estimate most named.

    A point is a pair of people, and two sibs are drawn both ways round. Above 5,000 pairs, a
    random 5,000 are drawn. The estimates are those of `estimate` with its defaults.

    Args:
        families: The data. People who lack a trait that is drawn are left out.
        pair: A block or an entry. Up to three traits a side, every entry has a panel. With more,
            each trait with itself has one, for the first twelve.
        adjust: As in `estimate`. The points are then residuals, about the trait's mean.
    """
    view = View.of(pair, as_families(families).traits)
    (a, b), cells, n_across = view.pair, *_cells(families, pair, view)
    wanted = {
        role: [x for x in families.traits[role] if any(x in c for c in cells)] for role in (a, b)
    }
    chosen = families.select(traits=wanted)
    fit = estimate(chosen, adjust=adjust)
    block, moved = fit.block((a, b)), fit.influence((a, b))
    study = ReducedStudy.of(chosen, adjust, "drop")
    members = study.people
    first, second, total = _some_pairs(members[a], members[b], np.ones(len(chosen), dtype=bool))
    figure, panels = style.panels(len(cells), n_across, 3.3, 3.2)
    for ax, (x, y) in zip(panels, cells, strict=True):
        own = [members[role].values[:, wanted[role].index(t)] for role, t in ((a, x), (b, y))]
        faint = float(np.clip(12 / np.sqrt(len(first)), 0.12, 0.8))
        ax.scatter(own[0][first], own[1][second], 12, "0.35", alpha=faint, linewidths=0)
        change = moved.sel(trait_a=x, trait_b=y).values
        handles, labels = [], []
        for n, family in enumerate(_largest(change, _NAMED)):
            i, j, _ = _some_pairs(members[a], members[b], np.arange(len(chosen)) == family)
            handles.append(ax.scatter(own[0][i], own[1][j], 18, style.COLOURS[n], marker="osD"[n]))
            labels.append(f"{moved['family'].values[family]} ({change[family]:+.3f})")
        style.legend(ax, handles, labels, loc="best", fontsize=7, frameon=True, handletextpad=0)
        entry = block.sel(trait_a=x, trait_b=y)
        ax.set_title(" ".join(figures(entry[v].item() for v in style.INTERVAL)), size=10)
        ax.set_xlabel(f"{a}: {x}", **PLAIN)
        ax.set_ylabel(f"{'another ' * (a == b)}{b}: {y}", **PLAIN)
    sample = f"\nA random {len(first):,} of {total:,} points" * (total > len(first))
    adjusted = "\nAdjusted for the covariates" * any(study.covariates.values())
    figure.supxlabel(f"Coloured: a family, and what it adds{sample}{adjusted}", size=9)
    return figure


def _cells(families: Families, pair: Which, view: View) -> tuple[list[Pair], int]:
    """The two traits of each panel, and how many panels stand in a row."""
    first, second = (families.traits[role] for role in view.pair)
    if not view.whole:
        return [(pair[-2], pair[-1])], 1
    if max(len(first), len(second)) <= 3:
        return [(x, y) for y in second for x in first], len(first)
    if not (same := [(x, x) for x in first if x in second]):
        raise InputError("The roles have many traits and share none. Name one entry.")
    return same[:_MOST_PANELS], 4


def _some_pairs(
    first: CompleteCases, second: CompleteCases, families: Bools
) -> tuple[Ints, Ints, int]:
    """The two people of each pair in some families, or of a sample; and the number of pairs."""
    a, b = (np.bincount(m.family, minlength=len(families)) for m in (first, second))
    others = np.maximum(b - (first is second), 0)
    ends = np.cumsum(a * others * families)
    total = int(ends[-1])
    drawn = np.random.default_rng(0).choice(total, min(total, _MOST_POINTS), replace=False)
    family = np.searchsorted(ends, drawn, side="right")
    i, j = np.divmod(ends[family] - 1 - drawn, others[family])
    j += (j >= i) * (first is second)
    one, other = (
        np.argsort(m.family, kind="stable")[(np.cumsum(size) - size)[family] + place]
        for m, size, place in ((first, a, i), (second, b, j))
    )
    return one, other, total


def influence(
    fit: Fit | xr.DataArray | xr.Dataset,
    pair: Which | None = None,
    *,
    cross_traits: bool = False,
    ax: "Axes | None" = None,
) -> "Axes":
    """What each family adds to an estimate, with a row for each trait and the extremes named.

    Args:
        fit: A fit; or its `influence()`, which may be opened from a file.
        pair: A block or an entry of the fit.
        cross_traits: Whether to show the correlations between different traits as well.
        ax: The axes to draw on.
    """
    moved = fit.influence(pair) if isinstance(fit, Fit) else fit
    data = moved.to_dataset(name="influence") if isinstance(moved, xr.DataArray) else moved
    moved = style.check(data, ["influence"], "fit.influence()")["influence"]
    if "family" not in moved.dims:
        raise InputError("Expected an array with the dimension 'family', as fit.influence() gives.")
    rows = _rows(moved, cross_traits)
    if len(rows) > _MOST_ROWS:
        raise InputError(f"That would be {len(rows):,} rows. Name an entry, or select with .sel().")
    few = len(rows) <= 8
    ax = style.axes(ax, 7, (0.75 if few else 0.27) * len(rows) + 1.3)
    ax.axvline(0, color="0.6", linewidth=0.8)
    for row, change in enumerate(rows.values()):
        order = _largest(change, _MOST_POINTS)
        named, rest = np.split(order, [_NAMED if few else 1])
        scatter = np.random.default_rng(0).uniform(-0.2, 0.2, len(rest))
        ax.scatter(change[rest], row + scatter, 9, "0.45", alpha=0.5, linewidths=0)
        for family, height in zip(named, row + np.array([0, -0.25, 0.25]), strict=False):
            ax.scatter(change[family], height, 22, style.COLOURS[1])
            side = 1 if change[family] > 0 else -1
            place: dict[str, Any] = {
                "xytext": (5 * side, 0),
                "textcoords": "offset points",
                "va": "center",
            }
            name, at = str(moved["family"].values[family]), (change[family], height)
            ax.annotate(name, at, ha="left" if side > 0 else "right", size=8, **place, **PLAIN)
    ax.set_yticks(range(len(rows)), list(rows), size=9, **PLAIN)
    ax.set(ylim=(len(rows) - 0.5, -0.5), xlabel="the estimate, less what it is without the family")
    ax.margins(x=0.15)
    ax.set_title(style.title(moved), **PLAIN)
    return ax


def _rows(moved: xr.DataArray, cross_traits: bool) -> dict[str, Floats]:
    """Each entry's influences, by its label."""
    values = moved.transpose(..., "family").values
    sides = [moved[dim].values.astype(str) for dim in moved.dims if dim != "family"]
    sibs = moved.attrs.get("role_a") == moved.attrs.get("role_b")
    rows: dict[tuple[str, ...], Floats] = {}
    for index in np.ndindex(values.shape[:-1]):
        traits = tuple(dict.fromkeys(side[i] for side, i in zip(sides, index, strict=True)))
        if not (sibs and traits[::-1] in rows):
            rows[traits] = values[index]
    same = {traits: row for traits, row in rows.items() if len(traits) < 2}
    return {" ~ ".join(t): row for t, row in (rows if cross_traits else same or rows).items()}


def _largest(change: Floats, most: int) -> Ints:
    """The families that move an estimate most, in order."""
    reach = np.nan_to_num(np.abs(change))
    return np.argsort(-reach, kind="stable")[: min(most, np.count_nonzero(reach))]
