"""The `adaptive` scheme against the fixed ones: python -m tests.simulations.adaptive [part]."""

import numpy as np
import pandas as pd

import mfam
from mfam import design
from mfam.forms.named import INTERCLASS, INTRACLASS
from tests.simulations.common import (
    ELIASZIW,
    TWO_CLASSES,
    batches,
    covers,
    generator,
    main,
    per_cent,
    show,
    two_classes,
    without_checks,
)
from tests.studies import block


def _row(model, sizes, pair, rng):
    kind, names = ("intraclass", INTRACLASS) if pair[0] == pair[1] else ("interclass", INTERCLASS)
    truth, hits = model.correlation(*pair).item(), []
    estimates = {name: [] for name in names if name != "smith"}
    for families in batches(model, sizes, 50, 4000, rng):
        for name in estimates.keys() - {"adaptive"}:
            fit = mfam.estimate(families, **{kind: name}, cross_traits=False)
            estimates[name].extend(block(fit, pair).estimate.values)
        for run in families.traits["a"]:  # Each study sets its own weights.
            found = block(mfam.estimate(families.select(traits=run), **{kind: "adaptive"}), pair)
            estimates["adaptive"].append(found.estimate.item())
            hits.extend(covers(found, truth))
    fixed = np.sqrt(((pd.DataFrame(estimates) - truth) ** 2).mean())
    adaptive = fixed.pop("adaptive")
    return {
        "best fixed": f"`{fixed.idxmin()}`",
        "`adaptive`, % more RMSE": 100 * (adaptive / fixed.min() - 1),
        "worst fixed, % more": 100 * (fixed.max() / fixed.min() - 1),
        "coverage": per_cent(hits),
    }


def intraclass():
    rows, sizes = [], design.Sizes.brass("us", children="a", minimum=2)
    for rho in (n / 10 for n in range(10)):
        found = _row(design.Model({("a", "a"): rho}), sizes, ("a", "a"), generator("intra", rho))
        del found["coverage"]  # Which small_samples measures.
        rows.append({"intraclass": rho} | found)
    show("Adaptive intraclass weights at 50 families, 4,000 runs a cell", rows)


def interclass():
    rows = []
    for cell in ELIASZIW:
        found = _row(two_classes(*cell), TWO_CLASSES, ("a", "b"), generator(*cell))
        rows.append({"interclass": cell[0], "intraclass": cell[1]} | found)
    show("Adaptive interclass weights at 50 families, 4,000 runs a cell", rows)


if __name__ == "__main__":
    without_checks()
    main(intraclass, interclass)
