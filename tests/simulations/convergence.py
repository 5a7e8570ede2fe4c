"""The likelihood on 1,000 hard small studies: python -m tests.simulations.convergence."""

import re
from collections import Counter

import numpy as np

import mfam
from tests.simulations.common import main, show
from tests.small_studies import gain_from_bfgs, small_study


def cause(error):
    """Why a study was refused. No more families than traits always lie in one hyperplane."""
    found = re.search(r"the covariance of (.*) tends to a singular one in the (\d+)", str(error))
    if not found:
        return str(error)[:40]
    few = int(found[2]) <= len(re.findall("'[xyz]'", found[1]))
    return "unbounded, with " + ("no more" if few else "more") + " families than traits"


def convergence(gaps):
    rows = []
    for reml in (False, True):
        fits, refusals = [], Counter()
        for seed in range(1000):
            try:
                fit = mfam.maximum_likelihood(
                    small_study(seed, gaps), reml=reml, missing="use", progress=False
                )
            except mfam.MfamError as error:
                refusals[cause(error)] += 1
                print(f"Study {seed}: {error}", flush=True)
                continue
            gain = gain_from_bfgs(fit, np.random.default_rng(seed))
            fits.append((fit.converged, fit.on_boundary, fit._solution.n_iterations, gain))
            if not fit.converged or gain > 1e-6:
                print(f"Study {seed}: converged {fit.converged}, gain {gain:.2g}.", flush=True)
        converged, boundary, iterations, gains = np.transpose(fits)
        print("Refused:", dict(refusals))
        rows.append(
            {
                "method": "REML" if reml else "ML",
                "refused": refusals.total(),
                "converged": f"{converged.sum():.0f} of {len(fits)}",
                "on the boundary": int(boundary.sum()),
                "iterations: median, most": f"{np.median(iterations):.0f}, {iterations.max():.0f}",
                "most that BFGS gains": f"{gains.max():.0e}",
            }
        )
    show(f"Convergence, with {gaps:.0%} gaps", rows)


def complete():
    convergence(0.0)


def gaps():
    convergence(0.2)


if __name__ == "__main__":
    main(complete, gaps)
