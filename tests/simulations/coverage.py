"""The coverage of intervals and the size of tests: python -m tests.simulations.coverage [part]."""

import numpy as np
import pandas as pd

import mfam
from mfam import design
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

#: Eliasziw's Tables 7.1 and 7.2, on the rows of ELIASZIW: his IND and ZFAM methods.
HIS_IND_25 = [
    96.7, 96.5, 95.1, 94.4, 92.3, 95.3, 94.9, 94.2,
    93.2, 91.9, 92.6, 93.0, 93.2, 94.9, 95.0, 97.2,
]  # fmt: skip
HIS_ZFAM_25 = [
    87.1, 87.8, 90.0, 91.7, 93.7, 88.7, 90.2, 92.3,
    93.4, 90.3, 91.3, 93.8, 93.8, 93.6, 95.4, 95.8,
]  # fmt: skip

#: Kowalik's Table 4.1, inverse tanh: (brothers, sisters) and her coverage at each of CROSS.
HERS = {
    (0.1, 0.1): [95.16, 95.09],
    (0.3, 0.1): [94.98, 95.43],
    (0.3, 0.3): [95.15, 94.79, 95.45],
    (0.5, 0.1): [95.41, 94.78],
    (0.5, 0.3): [94.70, 95.08, 96.06],
    (0.5, 0.5): [94.69, 94.82, 95.11, 96.16],
    (0.7, 0.3): [94.49, 94.56, 95.42],
    (0.7, 0.5): [94.46, 94.50, 95.10, 95.48],
    (0.7, 0.7): [94.87, 94.74, 95.09, 96.23, 96.88],
    (0.9, 0.5): [94.55, 94.75, 94.83, 95.11],
    (0.9, 0.7): [95.12, 94.75, 95.14, 94.93, 96.21],
    (0.9, 0.9): [94.90, 95.27, 94.87, 95.77, 96.25, 97.34],
}
CROSS = (0.0, 0.1, 0.3, 0.5, 0.7, 0.9)
KOWALIK_SIZES = design.Sizes.brass("us", children=("a", "b"), maximum=13)

PERSON = np.array([[1, 0.4, 0.2], [0.4, 1, 0.3], [0.2, 0.3, 1]])
NUCLEAR = design.Sizes.brass("us", parents=("father", "mother"), children=("son", "daughter"))


def single():
    rows = []
    for (between, within), ind, zfam in zip(ELIASZIW, HIS_IND_25, HIS_ZFAM_25, strict=True):
        row = {"interclass": between, "intraclass": within}
        for n in (25, 50):
            hits, rng = [], generator("single", between, within, n)
            for families in batches(two_classes(between, within), TWO_CLASSES, n, 20_000, rng):
                fit = mfam.estimate(families, cross_traits=False)
                hits += zip(
                    covers(fit.interclass(), between),
                    covers(fit.intraclass("a"), within),
                    strict=True,
                )
            row[f"inter, {n}"], row[f"intra, {n}"] = per_cent(hits)
        rows.append(row | {"his IND, 25": ind, "his ZFAM, 25": zfam})
    show("Default intervals, 20,000 runs a cell", rows)


def difference():
    rows = []
    for (first, second), printed in HERS.items():
        row = {"brothers": first, "sisters": second} | {f"{c}": "" for c in CROSS}
        for cross, hers in zip(CROSS, printed, strict=False):
            hits, rng = [], generator("difference", first, second, cross)
            for families in batches(
                two_classes(cross, first, second), KOWALIK_SIZES, 50, 20_000, rng
            ):
                found = mfam.estimate(families, cross_traits=False).compare(("a", "a"), ("b", "b"))
                hits.extend(covers(found, first - second))
            row[f"{cross}"] = f"{per_cent(hits):.1f} ({hers:.1f})"
        rows.append(row)
    show("A difference at 50 families, 20,000 runs a cell: ours (hers)", rows)


def joint():
    parents, children = ("father", "mother"), ("son", "daughter")
    four = [(parent, child) for parent in parents for child in children]
    sibs = {("son", "son"): 0.4, ("daughter", "daughter"): 0.4, ("son", "daughter"): 0.35}
    block = np.diag([0.25, 0.2, 0.15])
    model = design.Model(
        sibs | dict.fromkeys(four, block), traits=["x", "y", "z"], within_person=PERSON
    )
    unrelated = design.Model(
        {("father", "son"): 0, ("son", "son"): 0}, traits=["x", "y", "z"], within_person=PERSON
    )
    hypotheses = {
        "father-mother is zero": {"zero": parents},
        "mother-son is zero across traits": {"diagonal": ("mother", "son")},
        "son-daughter is symmetric": {"symmetric": children},
        "son-son = daughter-daughter": {"equal": [("son", "son"), ("daughter", "daughter")]},
        "four parent-child blocks are equal": {"equal": four},
        "a contrast of two entries": {
            "contrast": {("son", "son", "x", "x"): 1, ("father", "son", "y", "y"): -1},
            "value": 0.2,
        },
    }
    no_sibs = {
        "father-son is zero": {"zero": ("father", "son")},
        "son-son is zero": {"zero": ("son", "son")},
    }
    rows, one_parent = [], design.Sizes.brass("us", parents="father", children="son")
    for truth, sizes, tests in ((model, NUCLEAR, hypotheses), (unrelated, one_parent, no_sibs)):
        rejected, rng = [], generator("joint", len(tests))
        for _ in range(4000):
            families = design.simulate(truth, sizes, 200, rng=rng)
            fits = [mfam.estimate(families, covariance=kind) for kind in ("normal", "sandwich")]
            found = [[fit.wald_test(**test) for fit in fits] for test in tests.values()]
            rejected.append([[one.p_value.item() < 0.05 for one in both] for both in found])
        for name, both, (normal, sandwich) in zip(tests, found, per_cent(rejected), strict=True):
            rows.append(
                {"true null": name, "df": both[0].df.item(), "normal": normal, "sandwich": sandwich}
            )
    show("Joint tests at 200 families and 3 traits, per cent rejected at 5%, 4,000 runs", rows)


def robust():
    rows = []
    for distribution, df in (("normal", 6), ("t", 5), ("t", 8), ("skewed", 2), ("skewed", 4)):
        for between, within in ((0.1, 0.2), (0.3, 0.5)):
            hits, rng = [], generator("robust", distribution, df, between)
            model, shape = two_classes(between, within), {"distribution": distribution, "df": df}
            for families in batches(model, TWO_CLASSES, 300, 10_000, rng, **shape):
                fits = [
                    mfam.estimate(families, cross_traits=False, covariance=c)
                    for c in ("sandwich", "normal")
                ]
                found = [covers(fit.interclass(), between) for fit in fits]
                hits += zip(
                    *found, *(covers(fit.intraclass("a"), within) for fit in fits), strict=True
                )
            names = ["inter, sandwich", "inter, normal", "intra, sandwich", "intra, normal"]
            label = "normal" if distribution == "normal" else f"{distribution}, {df} df"
            row = {"traits": label, "interclass": between, "intraclass": within}
            rows.append(row | dict(zip(names, per_cent(hits), strict=True)))
    show("Non-normal traits at 300 families, 10,000 runs a cell", rows)


def _with_covariates(families, rng):
    """The people, with an age that varies between and within families, and a sex."""
    table = families.to_pandas()
    shared = rng.normal(40, 8, len(families))[pd.factorize(table["family"])[0]]
    return table.assign(age=rng.normal(shared, 4), sex=rng.choice(["f", "m"], len(table)))


def adjusted():
    rows, sizes = [], design.Sizes.brass("us", parents="mother")
    kinds = [
        ("pooled", "normal"),
        ("pooled", "asymptotic"),
        ("pooled", "sandwich"),
        ("family", "normal"),
    ]
    for between, within in ((0.1, 0.1), (0.3, 0.4), (0.5, 0.7)):
        model = design.Model({("mother", "child"): between, ("child", "child"): within})
        hits, rng = [], generator("adjusted", between)
        for batch in batches(model, sizes, 100, 20_000, rng):
            table, traits = _with_covariates(batch, rng), list(batch.traits["child"])
            table[traits] = table[traits].add(
                0.2 * table["age"] + 2 * (table["sex"] == "m"), axis=0
            )
            families = mfam.from_long(
                table, family="family", role="role", traits=traits, covariates=["age", "sex"]
            )
            options = {"adjust": ["age", "sex"], "cross_traits": False}
            fits = [mfam.estimate(families, **options, slopes=s, covariance=c) for s, c in kinds]
            found = [
                [covers(f.interclass(), between), covers(f.intraclass(), within)] for f in fits
            ]
            hits.extend(np.moveaxis(found, 2, 0))
        cells = [f"{inter:.1f}, {intra:.1f}" for inter, intra in per_cent(hits)]
        rows.append(
            {"interclass": between, "intraclass": within}
            | dict(zip(map(", ".join, kinds), cells, strict=True))
        )
    show("Adjusted for age and sex at 100 families (interclass, intraclass), 20,000 runs", rows)


def pairwise():
    traits, person = [f"t{n}" for n in range(10)], 0.4 + 0.6 * np.eye(10)
    correlations = {("mother", "child"): 0.3, ("child", "child"): 0.4}
    model = design.Model(correlations, traits=traits, within_person=person)
    sizes, rng, hits = design.Sizes.brass("us", parents="mother"), generator("pairwise"), []
    for _ in range(400):
        table = design.simulate(model, sizes, 200, rng=rng).to_pandas()
        table[traits] = table[traits].mask(rng.random((len(table), 10)) < 0.1)
        fit = mfam.estimate(
            mfam.from_long(table, family="family", role="role", traits=traits), missing="pairwise"
        )
        found = [covers(fit.interclass(), 0.3 * person), covers(fit.intraclass(), 0.4 * person)]
        hits.append(np.reshape(found, (2, 10, 10)))
    same = np.eye(10, dtype=bool)
    rows = [
        {"block": name, "same trait": cells[same].mean(), "across traits": cells[~same].mean()}
        for name, cells in zip(("interclass", "intraclass"), per_cent(hits), strict=True)
    ]
    show("Pairwise, 10% missing in each of 10 traits at 200 families, 400 runs", rows)


def genetic():
    rows, sizes = [], design.Sizes.brass("us", parents="mother")
    block = np.array([[0.35, 0.15], [0.15, 0.25]])
    person = np.array([[1, 0.4], [0.4, 1]])
    model = design.Model(
        {("mother", "child"): block, ("child", "child"): block},
        traits=["x", "y"],
        within_person=person,
    )
    truth, rao = (
        0.15 / np.sqrt(0.35 * 0.25),
        np.sort(np.linalg.eigvals(block @ np.linalg.inv(person)))[::-1],
    )
    for n in (200, 1000):
        hits, rng = [], generator("genetic", n)
        for _ in range(4000):
            fit = mfam.estimate(design.simulate(model, sizes, n, rng=rng))
            found = [
                covers(mfam.genetics.genetic_correlation(fit, pair), truth)[1] for pair in fit.pairs
            ]
            hits.append([*found, *covers(mfam.genetics.rao_intraclass(fit), rao)])
        names = ["genetic, mother-child", "genetic, sibs", "Rao's first", "Rao's second"]
        rows.append({"families": n} | dict(zip(names, per_cent(hits), strict=True)))
    show("Genetic summaries, 4,000 runs", rows)


if __name__ == "__main__":
    without_checks()
    main(single, difference, joint, robust, adjusted, pairwise, genetic)
