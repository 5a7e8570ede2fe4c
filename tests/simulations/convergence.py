"""The likelihood on 1,000 hard small studies: python -m tests.simulations.convergence."""

from collections import Counter

import numpy as np

import mfam
from tests.simulations.common import main, show
from tests.small_studies import gain_from_bfgs, small_study


def convergence():
    rows = []
    for reml in (False, True):
        fits, refusals = [], Counter()
        for seed in range(1000):
            try:
                fit = mfam.maximum_likelihood(small_study(seed), reml=reml, progress=False)
            except mfam.MfamError as error:
                refusals[str(error)[:40]] += 1
                continue
            gain = gain_from_bfgs(fit, np.random.default_rng(seed))
            fits.append((fit.converged, fit.on_boundary, fit._solution.n_iterations, gain))
            if not fit.converged or gain > 1e-6:
                print(f"ReducedStudy {seed}: converged {fit.converged}, gain {gain:.2g}.")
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
    show("Convergence", rows)


if __name__ == "__main__":
    main(convergence)
