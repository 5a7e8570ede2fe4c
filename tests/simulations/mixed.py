"""The mixed model's coverage, tests and convergence: python -m tests.simulations.mixed [part]."""

import sys
from collections import Counter

import numpy as np
from scipy.optimize import minimize

import mfam
from tests.mixed import studies
from tests.mixed.studies import matrix
from tests.simulations.common import covers, generator, main, per_cent, show

N_RUNS = 1000
GENETIC, REST = matrix([0.4, 0.3], 0.5), matrix([0.6, 0.7], 0.3)
NESTS, YEARS = matrix([0.15, 0.2], 0.5), matrix([0.05, 0.1], 0.3)
DESIGNS = {
    "a nest and a year": (
        lambda n, rng: studies.with_nests(n, rng, GENETIC, NESTS, YEARS, REST - NESTS - YEARS),
        ["nest", "year"],
    ),
    "second trait culled on the first": (lambda n, rng: studies.culled(n, rng, GENETIC, REST), []),
    "selection": (lambda n, rng: studies.selected(n, rng, GENETIC, REST), []),
    "inbred lines": (lambda n, rng: studies.inbred(n, rng, GENETIC, REST), []),
    "repeated records": (lambda n, rng: studies.repeated(n, rng, GENETIC, NESTS, REST - NESTS), []),
}


def coverage():
    rows = []
    for name, (study, random) in DESIGNS.items():
        for n, n_runs in ((300, N_RUNS), (1500, 400)):
            rng, hits, estimates = generator("mixed", name, n), [], []
            for _ in range(n_runs):
                genes = (
                    mfam.mixed_model(study(n, rng), random=random).components().sel(component="A")
                )
                # A correlation that is undefined has no interval to miss.
                missed = (genes.correlation_lower > 0.5) | (genes.correlation_upper < 0.5)
                hits.append([*covers(genes, GENETIC)[[0, 3]], not missed[0, 1]])
                estimates.append([*genes.estimate.values.diagonal(), genes.correlation[0, 1]])
            columns = ["h2 = 0.4", "h2 = 0.3", "genetic correlation = 0.5"]
            cells = zip(columns, np.nanmean(estimates, axis=0), per_cent(hits), strict=True)
            rows.append(
                {"design": name, "people": n} | {c: f"{m:.3f}; {h:.1f}" for c, m, h in cells}
            )
            print(rows[-1], file=sys.stderr)
    show("Mean estimate; and coverage of 95% intervals, in per cent", rows)


def levels():
    rows = []
    for p in (1, 2, 3):
        half, none = matrix(np.full(p, 0.5), 0.4), np.zeros((p, p))
        row = {"traits": p}
        for name, genetic, nests, smaller in (
            ("no nest effect", half, none, {}),
            ("no additive variance", none, half, {"model": "E", "random": "nest"}),
        ):
            rng, rejected = generator("levels", name, p), []
            for _ in range(400):
                families = studies.with_nests(300, rng, genetic, nests, none, half)
                fits = (
                    mfam.mixed_model(families, **smaller),
                    mfam.mixed_model(families, random="nest"),
                )
                rejected.append(mfam.likelihood_ratio_test(*fits).p_value < 0.05)
            row[name] = per_cent(rejected)
        rows.append(row)
    show("True hypotheses rejected at 5%, in 300 people", rows)


def gain_of_a_general_optimiser(model):
    """What BFGS adds to the log-likelihood, over Cholesky factors, from a little way off."""
    point, numbers = model._fit.point, model._fit.numbers
    n_components, p, _ = numbers.shape
    rows, columns = np.tril_indices(p)

    def objective(x):
        factors = np.zeros(numbers.shape)
        factors[:, rows, columns] = x.reshape(n_components, -1)
        theta = np.empty(len(point.theta))
        theta[numbers] = factors @ factors.swapaxes(1, 2)
        if (moved := point.moved(theta)) is None:
            return 1e10, np.zeros(len(x))
        slopes = (moved.score / np.bincount(numbers.ravel()))[numbers]
        return -moved.value, -(2 * slopes @ factors)[:, rows, columns].ravel()

    start = np.linalg.cholesky(point.theta[numbers] + 1e-3 * np.eye(p))[:, rows, columns]
    return -minimize(objective, start.ravel(), jac=True, method="BFGS").fun - point.value


def hard_studies():
    outcomes, gains, steps = Counter(), [], []
    for number in range(N_RUNS):
        families, options = studies.hard(generator("hard", number))
        try:
            model = mfam.mixed_model(families, **options)
        except mfam.InputError as error:
            outcomes[f"refused: {str(error).split(':')[0].split(chr(39))[0]}"] += 1
            continue
        outcomes["converged" if model.converged else "did not converge"] += 1
        outcomes["of those, on the boundary"] += model.converged and model.on_boundary
        if model.converged:
            parts = model.components()
            assert not (
                (parts.lower > parts.estimate + 1e-9) | (parts.upper < parts.estimate - 1e-9)
            ).any()
            gains.append(gain_of_a_general_optimiser(model))
            steps.append(model._fit.n_iterations)
        if not model.converged or gains[-1] > 1e-4:
            print(number, model.converged, model._fit.n_iterations, gains[-1], file=sys.stderr)
    outcomes["BFGS adds over 1e-4"] = sum(gain > 1e-4 for gain in gains)
    show("Hard studies", [{"outcome": name, "studies": n} for name, n in outcomes.items()])
    print(f"Largest gain {max(gains):.1e}; steps: median {np.median(steps)}, most {max(steps)}")


if __name__ == "__main__":
    sys.modules["mfam.fitting.mixed"].run_checks = lambda *_: ()
    # Only A is looked at, so no time goes on profiling the other components.
    profiled = sys.modules["mfam.mixed.components"].n_profiled
    sys.modules["mfam.mixed.components"].n_profiled = lambda fit: min(profiled(fit), 1)
    main(coverage, levels, hard_studies)
