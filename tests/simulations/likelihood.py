"""The likelihood with gaps and with many covariates: python -m tests.simulations.likelihood."""

from functools import partial

import numpy as np
import pandas as pd

import mfam
from tests.simulations.common import generator, main, show
from tests.small_studies import plated_pairs

RUNS = 4000


def outcome(fits, truth):
    """The mean estimate, the errors' size beside the real spread, and the coverage."""
    blocks = (fit.intraclass() for fit in fits)
    names = ("estimate", "se", "lower", "upper")
    estimate, se, lower, upper = np.stack([[b[name].values for name in names] for b in blocks], 1)
    covered = 100 * ((lower <= truth + 1e-9) & (truth - 1e-9 <= upper)).mean(axis=0)
    return estimate.mean(axis=0), np.sqrt((se**2).mean(axis=0)), estimate.std(axis=0), covered


def selection():
    """300 sibships of 1 + Poisson(2), in which y is missing wherever x is high."""
    between, total = np.array([[0.3, 0.2], [0.2, 0.3]]), np.array([[1, 0.6], [0.6, 1]])

    def studies(share, n_runs):
        rng = generator("selection", share)
        for _ in range(n_runs):
            family = np.repeat(np.arange(300), 1 + rng.poisson(2, 300))
            values = rng.multivariate_normal([0, 0], between, 300)[family]
            x, y = (values + rng.multivariate_normal([0, 0], total - between, len(family))).T
            y = np.where(x > np.quantile(x, 1 - share), np.nan, y)
            table = pd.DataFrame({"family": family, "x": x, "y": y})
            yield mfam.from_long(table, family="family", traits=["x", "y"])

    rows = []
    for share in (0.08, 0.3):
        for missing, fit, n_runs in (
            ("drop", mfam.estimate, RUNS // 4),
            ("pairwise", mfam.estimate, RUNS // 4),
            ("use", mfam.maximum_likelihood, RUNS),
        ):
            fits = map(partial(fit, missing=missing), studies(share, n_runs))
            mean, _, _, covered = outcome(fits, between)
            cells = {"x with x": (0, 0), "x with y": (0, 1), "y with y": (1, 1)}
            rows.append(
                {"y is missing in x's top": f"{share:.0%}", "missing=": f'`"{missing}"`'}
                | {
                    f"{k}: {between[c]}": f"{mean[c]:.3f}, {covered[c]:.1f}%"
                    for k, c in cells.items()
                }
            )
    show("Mean estimate, and coverage of the default 95% interval", rows)


def _row(study, studies, adjust, **options):
    fits = (mfam.maximum_likelihood(one, adjust=adjust, **options) for one in studies)
    mean, se, spread, covered = (value.item() for value in outcome(fits, 0.3))
    method = ("REML" if options["reml"] else "ML") + ", sandwich" * ("covariance" in options)
    figures = {"mean estimate": mean, "standard error": se, "real spread": spread}
    return {
        "study": study,
        "method": method,
        **{k: f"{v:.3f}" for k, v in figures.items()},
        "coverage": covered,
    }


def plates():
    """80 pairs with a correlation of 0.3, adjusted for 40 plates."""

    def studies(crossed, n_runs):
        rng = generator("plates", crossed)
        for _ in range(n_runs):
            yield mfam.from_long(
                plated_pairs(rng, crossed), family="family", traits="x", covariates="plate"
            )

    show(
        "80 pairs on 40 plates",
        [
            _row(name, studies(crossed, RUNS if reml else RUNS // 4), "plate", reml=reml)
            for name, crossed in (("plates at random", True), ("sibs on one plate", False))
            for reml in (False, True)
        ],
    )


def sandwich():
    """20 pairs with a correlation of 0.3, adjusted for covariates that vary within them."""

    def studies(names):
        rng, family = generator("sandwich", len(names)), np.arange(40) // 2
        for _ in range(RUNS // 2):
            x = np.sqrt(0.3) * rng.normal(size=20)[family] + np.sqrt(0.7) * rng.normal(size=40)
            table = pd.DataFrame(
                {"family": family, "x": x, **{n: rng.normal(size=40) for n in names}}
            )
            yield mfam.from_long(table, family="family", traits="x", covariates=names)

    rows = []
    for n, options in ((0, {"covariance": "sandwich"}), (12, {"covariance": "sandwich"}), (12, {})):
        names = [f"c{number}" for number in range(n)]
        rows.append(_row(f"{n} covariates", studies(names), names, reml=True, **options))
    show("20 pairs", rows)


if __name__ == "__main__":
    main(selection, plates, sandwich)
