"""The sandwich, bounded components, derived quantities and slopes.

Run it as python -m tests.simulations.intervals [part].
"""

import sys
from functools import partial

import numpy as np
import xarray as xr

import mfam
from mfam import design
from mfam.genetics import variance_components
from mfam.mixed.model import mixed_result
from tests import pedigrees
from tests.liability.studies import binary, cut
from tests.mixed import studies
from tests.mixed.studies import effects, matrix, read_twins, twin_values
from tests.simulations.common import generator, main, per_cent, show
from tests.simulations.liability import numbers, outcome

N_RUNS = 1000
GENETIC, REST = matrix([0.5, 0.4], 0.5), matrix([0.5, 0.6], 0.2)


def heavy_pedigrees(rng):
    people = pedigrees.human(100, rng)
    piece = people.pedigree.connected("weak")
    scale = np.sqrt(3 / rng.chisquare(5, piece.max() + 1))[piece, None]
    values = studies.values_of(people, rng, matrix(0.5), matrix(0.5)) * scale
    return people.families(values, age=rng.normal(size=len(people)))


def twins(n_pairs, tail_df):
    return lambda rng: read_twins(twin_values(n_pairs, rng, matrix(0.5), matrix(0.5), 0, tail_df))


def sandwich():
    rows = []
    for name, study in {
        "1,000 twin pairs, t(5)": twins(1000, 5),
        "100 twin pairs, t(5)": twins(100, 5),
        "100 twin pairs, normal": twins(100, None),
        "100 pedigrees, t(5)": heavy_pedigrees,
    }.items():
        rng, results, rejected = generator("sandwich", name), [], []
        for _ in range(N_RUNS):
            families, options = study(rng), {"covariance": "sandwich", "adjust": "age"}
            model = mfam.mixed_model(families, **options)
            parts = mixed_result(model).estimates(0.95).proportions.values
            results.append(parts[[0, 2, 3], 0, 0])
            if len(rejected) < N_RUNS / 2:
                full = mfam.mixed_model(families, "ACE", **options)
                rejected.append(mfam.likelihood_ratio_test(model, full).p_value < 0.05)
        rows.append(outcome(name, 0.5, results) | {"test of no C rejects": per_cent(rejected)})
        print(rows[-1], file=sys.stderr)
    show("The heritability with the sandwich", rows)


def bounded():
    """Independent studies stand side by side as traits."""
    rows, at_once = [], 100
    for name, (n_pairs, shares, prevalence) in {
        "300 pairs": (300, (0.6, 0.05, 0.35), None),
        "100 pairs": (100, (0.85, 0.0, 0.15), None),
        "4,000 pairs, 10% affected": (4000, (0.5, 0.2, 0.3), 0.1),
    }.items():
        rng, results, (a, d, e) = (
            generator("bounded", name),
            [],
            np.multiply.outer(shares, np.eye(at_once)),
        )
        for _ in range(N_RUNS // at_once):
            table = twin_values(n_pairs, rng, a, e, d)
            traits = list(table)[:at_once] if prevalence else []
            if prevalence:
                table[traits] = cut(table[traits].to_numpy(), binary(prevalence))
            fit = mfam.estimate(read_twins(table, ordinal=traits), cross_traits=False)
            results.append(variance_components(fit, "ADE", allow_negative=False))
        for component, truth in zip("ADE", shares, strict=True):
            found = [numbers(parts.sel(component=component)) for parts in results]
            rows.append(outcome(f"{name}: {component}", truth, found))
    show("Bounded ADE components of twins", rows)


def partial_correlation(between, mother, child):
    """Of the first trait in mothers and children, given the second in both."""
    joint = np.block([[mother.values, between.values], [between.values.T, child.values]])
    inverse = np.linalg.inv(joint)
    return -inverse[0, 2] / np.sqrt(inverse[0, 0] * inverse[2, 2])


def broad_sense(additive, dominance, rest):
    return ((additive + dominance).values / (additive + dominance + rest).values)[0, 0]


def narrow_sense(additive, rest):
    return additive.values[0, 0] / (additive.values + rest.values)[0, 0]


def leading_eigenvalue(genetic):
    return np.linalg.eigvalsh(genetic.values)[-1]


def response(genetic, rest):
    """Of the second trait, to a selection differential of 1 in the first."""
    return (genetic.values @ np.linalg.solve(genetic.values + rest.values, [1, 0]))[1]


def nuclear_fit(rng):
    blocks = {("mother", "child"): GENETIC / 2, ("child", "child"): GENETIC / 2}
    model = design.Model(blocks, traits=["x", "y"], within_person=GENETIC + REST)
    sizes = {"mother": np.ones(100, dtype=int), "child": 1 + rng.poisson(1, 100)}
    return mfam.estimate(design.simulate(model, sizes, rng=rng))


def with_years(rng):
    families = studies.with_nests(600, rng, matrix(0.4), matrix(0.0), matrix(0.2), matrix(0.4))
    return mfam.mixed_model(families, random="year")


def derived():
    def bivariate(rng):
        return read_twins(twin_values(300, rng, GENETIC, REST))

    def dominant(rng):
        return read_twins(twin_values(600, rng, matrix(0.4), matrix(0.25), 0.35))

    def components(families, model):
        return variance_components(mfam.estimate(families), model, cov=True)

    both = GENETIC + REST
    of_g = [(leading_eigenvalue, "A", [GENETIC]), (response, "AE", [GENETIC, REST])]
    of_ade = [(broad_sense, "ADE", [matrix(0.4), matrix(0.35), matrix(0.25)])]
    blocks = ["mother-child", "mother", "child"]
    rows = []
    for name, (fit_of, quantities) in {
        "100 families": (nuclear_fit, [(partial_correlation, blocks, [GENETIC / 2, both, both])]),
        "600 pairs, mixed model": (lambda rng: mfam.mixed_model(dominant(rng), "ADE"), of_ade),
        "600 pairs, least squares": (lambda rng: components(dominant(rng), "ADE"), of_ade),
        "300 pairs, mixed model": (lambda rng: mfam.mixed_model(bivariate(rng)), of_g),
        "300 pairs, least squares": (lambda rng: components(bivariate(rng), "AE"), of_g),
        "600 birds, six years": (with_years, [(narrow_sense, "AE", [matrix(0.4)] * 2)]),
    }.items():
        rng, results = generator("derived", name), []
        for _ in range(N_RUNS):
            fit = fit_of(rng)
            results.append([numbers(mfam.derive(fit, f, *names)) for f, names, _ in quantities])
        for (f, _, truths), found in zip(quantities, zip(*results, strict=True), strict=True):
            truth = float(f(*map(xr.DataArray, truths)))
            rows.append(outcome(f"{f.__name__}: {name}", truth, found))
            print(rows[-1], file=sys.stderr)
    show("Derived quantities", rows)


def slope_study(rng, n_pedigrees=60):
    """A covariate that sibs share in part, with a slope of 0.3 on a trait and on a liability."""
    people = pedigrees.human(n_pedigrees, rng)
    x = 0.8 * effects(people.pedigree.full_sibships(), np.eye(1), rng)[:, 0]
    x += 0.6 * rng.normal(size=len(people))
    y = people.traits(0.5, rng, household=0.2)[:, 0] + 0.3 * x
    table = people.table(np.column_stack([y, y > 0.8]), x=x)
    last = table[(table.father > 0) & ~table.id.isin(table[["father", "mother"]].stack())]
    last = last[last.father.isin(last.father[last.index > len(table) // 2])]
    return table, last.assign(family=last.father * len(table) + last.mother).dropna(subset="t0")


def slope_fits(table, sibs):
    """Each route's slope, by its name."""
    whole = pedigrees.read(table.drop(columns="t1"), "x")
    ill = pedigrees.read(table.drop(columns="t0"), "x", ordinal="t1")
    nuclear = partial(mfam.from_long, sibs, family="family", covariates="x")
    fits = {
        "estimate": mfam.estimate(nuclear(traits="t0"), adjust="x"),
        "estimate, sandwich": mfam.estimate(
            nuclear(traits="t0"), adjust="x", covariance="sandwich"
        ),
        "estimate, a disease": mfam.estimate(nuclear(traits="t1", ordinal="t1"), adjust="x"),
        "maximum_likelihood": mfam.maximum_likelihood(nuclear(traits="t0"), adjust="x"),
        "estimate_relatives": mfam.estimate_relatives(whole, adjust="x"),
        "estimate_relatives, sandwich": mfam.estimate_relatives(
            whole, adjust="x", covariance="sandwich"
        ),
        "estimate_relatives, a disease": mfam.estimate_relatives(ill, adjust="x"),
        "mixed_model": mfam.mixed_model(whole, "ACE", adjust="x"),
    }
    return {name: fit.slopes().sel(covariate="x") for name, fit in fits.items()}


def slopes(n_runs=500):
    rng = generator("slopes")
    runs = [slope_fits(*slope_study(rng)) for _ in range(n_runs)]
    rows = [outcome(name, 0.3, [numbers(run[name]) for run in runs]) for name in runs[0]]
    show("A slope, in 60 pedigrees or in their last sibships", rows)


if __name__ == "__main__":
    for module in ("moments", "likelihood", "relatives", "mixed"):
        sys.modules[f"mfam.fitting.{module}"].run_checks = lambda *_: ()
    main(slopes, sandwich, bounded, derived)
