"""From the rows of a summary, fresh or saved, to a matrix for each block and to a paper's table."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mfam._errors import InputError, counted
from mfam._typing import Bools, Floats

#: A block is imprecise if its intervals are wider than this, and so many times the narrowest.
_WIDE, _TIMES_WIDER = 0.4, 3


@dataclass(frozen=True, eq=False)
class Grid:
    """One block, with the first role's traits down the side.

    Attributes:
        counts: The families and pairs behind it, in words.
        noted: Which cells have a note.
        imprecise: Whether it says so little beside the other blocks that it is drawn faintly.
    """

    name: str
    roles: tuple[str, str]
    rows: Sequence[str]
    columns: Sequence[str]
    estimate: Floats
    lower: Floats
    upper: Floats
    noted: Bools
    counts: str = ""
    imprecise: bool = False

    @property
    def clear(self) -> Bools:
        """Which intervals leave out zero."""
        return np.asarray((self.lower > 0) | (self.upper < 0))

    def figures(self, i: int, j: int, digits: int = 2) -> tuple[str, str]:
        """A cell's estimate and its interval."""
        return figures((self.estimate[i, j], self.lower[i, j], self.upper[i, j]), digits)

    def cell(self, i: int, j: int, digits: int = 2) -> str:
        """A cell's estimate and interval as one text, such as "0.40 (0.32, 0.47)"."""
        return " ".join(self.figures(i, j, digits)).strip()


def check_digits(digits: int) -> None:
    """Refuse a number of decimals that is not a whole number from 0 up."""
    if isinstance(digits, bool) or not isinstance(digits, int | np.integer) or digits < 0:
        raise InputError(f"digits must be a whole number from 0 up, not {digits!r}.")


def figures(numbers: Iterable[float], digits: int = 2) -> tuple[str, str]:
    """An estimate and its interval, never with a negative zero; nothing, if there is none."""
    texts = ["-" if np.isnan(x) else f"{x:z.{digits}f}" for x in numbers]
    return ("", "") if texts[0] == "-" else (texts[0], f"({texts[1]}, {texts[2]})")


def in_order(summary: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Each block's rows by its name, with spouses last: they share no genes."""
    blocks = [rows for _, rows in summary.groupby(["role_a", "role_b"], sort=False)]
    firsts = [(rows.iloc[0], rows) for rows in sorted(blocks, key=_are_spouses)]
    return {
        row.get("relationship", f"{row['role_a']}-{row['role_b']}"): rows for row, rows in firsts
    }


def grids(summary: pd.DataFrame) -> list[Grid]:
    """A matrix for each block of a summary, with spouses last."""
    return [_grid(name, rows) for name, rows in in_order(summary).items()]


def by_precision(blocks: Sequence[Grid]) -> list[Grid]:
    """Blocks with the imprecise ones marked and moved to the end, the least precise last.

    A few pairs give large estimates by chance, which would otherwise catch the eye.
    """
    widths = [np.median(np.nan_to_num(block.upper - block.lower, nan=2)) for block in blocks]
    widest = max(_WIDE, _TIMES_WIDER * min(widths))
    order = sorted(range(len(blocks)), key=lambda place: max(widths[place], widest))
    return [replace(blocks[place], imprecise=bool(widths[place] > widest)) for place in order]


def _are_spouses(rows: pd.DataFrame) -> bool:
    if "relationship" in rows:
        return bool(rows["relationship"].iloc[0] == "spouse")
    return bool(((rows["n_a"] == rows["n_families"]) & (rows["n_b"] == rows["n_families"])).all())


def _grid(name: str, rows: pd.DataFrame) -> Grid:
    first = rows.iloc[0]
    roles = first["role_a"], first["role_b"]
    (i, down), (j, across) = (pd.factorize(rows[side]) for side in ("trait_a", "trait_b"))
    values = np.full((4, len(down), len(across)), np.nan)
    cells = np.array([*rows[["estimate", "lower", "upper"]].to_numpy().T, rows["note"] != ""])
    if roles[0] == roles[1]:
        values[:, j, i] = cells
    values[:, i, j] = cells
    counts = [] if "relationship" in rows else [_span(rows["n_families"], "family", "families")]
    counts += [_span(rows["n_pairs"], "pair", "pairs")] if "n_pairs" in rows else []
    estimate, lower, upper, noted = values
    return Grid(
        name, roles, list(down), list(across), estimate, lower, upper, noted == 1, ", ".join(counts)
    )


def _span(counts: "pd.Series[float]", one: str, many: str) -> str:
    most = counted(counts.max(), one, many)
    return most if counts.min() == counts.max() else f"{counts.min():,.0f} to {most}"


def deepest(blocks: Sequence[Grid]) -> float:
    """The value that gets the deepest colour: the largest in a precise block, rounded up."""
    largest = max(np.abs(np.nan_to_num(b.estimate)).max() for b in blocks if not b.imprecise)
    return float(np.clip(np.ceil(10 * largest - 1e-9) / 10, 0.2, 1))


def one_block(block: Grid, flipped: bool, digits: int) -> pd.DataFrame:
    """One block as a matrix of text. Between two roles, each trait is labelled with its role."""
    a, b = ("" if block.roles[0] == block.roles[1] else f"{role} " for role in block.roles)
    cells = [
        [block.cell(i, j, digits) for j in range(len(block.columns))]
        for i in range(len(block.rows))
    ]
    table = pd.DataFrame(cells, [a + t for t in block.rows], [b + t for t in block.columns])
    return table.T if flipped else table


def side_by_side(summary: pd.DataFrame, digits: int) -> pd.DataFrame:
    """A column for each block, and a row for each trait with itself, then for each two traits."""
    columns: dict[str, dict[tuple[str, str], str]] = {}
    for name, rows in in_order(summary).items():
        numbers = rows[["estimate", "lower", "upper"]].to_numpy()
        cells = [" ".join(figures(row, digits)).strip() for row in numbers]
        columns[name] = dict(
            zip(zip(rows["trait_a"], rows["trait_b"], strict=True), cells, strict=True)
        )
        if (rows["role_a"] == rows["role_b"]).all():
            columns[name] = columns[name] | {(b, a): cell for (a, b), cell in columns[name].items()}
    listed = dict.fromkeys(zip(summary["trait_a"], summary["trait_b"], strict=True))
    pairs = sorted(listed, key=lambda pair: pair[0] != pair[1])
    table = {name: [cells.get(pair, "") for pair in pairs] for name, cells in columns.items()}
    return pd.DataFrame(table, [a if a == b else f"{a} ~ {b}" for a, b in pairs])
