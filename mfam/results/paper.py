"""Tables of text, for a paper."""

import pandas as pd

from mfam.results.grids import Grid, figures, in_order


def one_block(block: Grid, flipped: bool, digits: int) -> pd.DataFrame:
    """A matrix. Between two roles, each trait is labelled with its role."""
    a, b = (f"{role} " * (block.roles[0] != block.roles[1]) for role in block.roles)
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
    table = {name: [own.get(pair, "") for pair in pairs] for name, own in columns.items()}
    return pd.DataFrame(table, [a if a == b else f"{a} ~ {b}" for a, b in pairs])
