"""The `adaptive` scheme against the fixed ones: python -m tests.simulations.adaptive [part]."""

import numpy as np

from mfam import design
from mfam.forms.named import INTERCLASS, INTRACLASS
from tests.simulations.common import ELIASZIW, TWO_CLASSES, generator, main, show, two_classes

SIBSHIPS = design.Sizes.brass("us", minimum=2)


def _row(model, sizes, pair, table, cell):
    schemes = [name for name in table if name != "smith"]
    options = {"n_families": 50, "n_runs": 4000, "schemes": schemes, "progress": False}
    found = design.monte_carlo(model, sizes, pair, rng=generator(*cell), **options).squeeze()
    fixed, adaptive = found.rmse.drop_sel(scheme="adaptive"), found.sel(scheme="adaptive")
    return {
        "best fixed": f"`{fixed.idxmin().item()}`",
        "RMSE over the best, %": 100 * (adaptive.rmse / fixed.min() - 1).item(),
        "worst fixed, %": 100 * (fixed.max() / fixed.min() - 1).item(),
        "coverage": 100 * adaptive.coverage.item(),
    }


def intraclass():
    rows = []
    for rho in np.arange(10) / 10:
        model = design.Model({("child", "child"): rho})
        rows.append(
            {"intraclass": rho} | _row(model, SIBSHIPS, None, INTRACLASS, ("intra", float(rho)))
        )
    show("Adaptive intraclass weights at 50 families, 4,000 runs a cell", rows)


def interclass():
    rows = []
    for between, within in ELIASZIW:
        found = _row(
            two_classes(between, within), TWO_CLASSES, ("a", "b"), INTERCLASS, (between, within)
        )
        rows.append({"interclass": between, "intraclass": within} | found)
    show("Adaptive interclass weights at 50 families, 4,000 runs a cell", rows)


if __name__ == "__main__":
    main(intraclass, interclass)
