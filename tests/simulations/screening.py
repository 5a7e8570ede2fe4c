"""How often reading warns, rightly and wrongly: python -m tests.simulations.screening [part]."""

import warnings

import numpy as np
import pandas as pd

import mfam
from tests.simulations.common import generator, main, per_cent, show

RUNS, FAMILIES = 300, (15, 50, 300, 2000)
#: From standard normal scores to a trait, rounded as people round it.
SCALES = {
    "height, whole cm": lambda z: np.round(170 + 8 * z),
    "height, whole inches": lambda z: np.round(67 + 3 * z),
    "weight, heaped at fives": lambda z: np.where(
        z * 1e3 % 1 < 0.4, 5 * np.round(14 * np.exp(0.18 * z)), np.round(70 * np.exp(0.18 * z))
    ),
    "blood pressure, to 10": lambda z: 10 * np.round(12.5 + 1.7 * z),
    "z score, two decimals": lambda z: np.round(z, 2),
    "a change, whole numbers": lambda z: np.round(4 + 3 * z),
    "log-normal, one decimal": lambda z: np.round(np.exp(0.3 + 0.6 * z), 1),
    "very skewed, two decimals": lambda z: np.round(np.exp(1.2 * z), 2),
    "a count, often 0": lambda z: np.floor(np.exp(0.5 + 0.8 * z)),
    "a score of 1 to 5": lambda z: np.clip(np.round(3 + 1.1 * z), 1, 5),
    "per cent, near 100": lambda z: np.round(100 / (1 + np.exp(-2 - z))),
}


def clean_study(scale, n_families, rng):
    """Sibships, twin pairs or nuclear families, with one to three traits that go together."""
    design, n_traits = rng.choice(["sibs", "twins", "nuclear"]), rng.integers(1, 4)
    sizes = np.full(n_families, 2) if design == "twins" else 1 + rng.poisson(2, n_families)
    family = np.repeat(np.arange(n_families), sizes + 2 * (design == "nuclear"))
    alike = rng.uniform(0.3, 0.9) if design == "twins" else rng.uniform(0, 0.6)
    scores = np.sqrt(alike) * rng.normal(size=(n_families, n_traits + 1))[family]
    scores += np.sqrt(1 - alike) * rng.normal(size=scores.shape)
    values = SCALES[scale]((scores[:, :1] + scores[:, 1:]) / np.sqrt(2))
    values[rng.random(values.shape) < rng.choice([0, 0.05])] = np.nan
    place = np.arange(len(family)) - np.searchsorted(family, family) if design == "nuclear" else 2
    table = pd.DataFrame(values).add_prefix("y")
    role = np.array(["father", "mother", "child"])[np.minimum(place, 2)]
    return table.assign(family=family + rng.integers(2), role=role)


def complaints(table):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        mfam.from_long(table, family="family", role="role", traits=list(table.filter(regex="^y")))
    return [str(warning.message) for warning in caught]


def clean():
    def rate(scale, n_families):
        rng = generator("clean", scale, n_families)
        return per_cent(
            [bool(complaints(clean_study(scale, n_families, rng))) for _ in range(RUNS)]
        )

    rows = [{"trait": s} | {f"{n:,} families": rate(s, n) for n in FAMILIES} for s in SCALES]
    show("Clean studies that draw a warning, per cent", rows)


def _coded(code):
    return lambda table, rng: table.assign(y0=table["y0"].mask(table.index % 40 == 3, code))


def _doubled(share):
    def double(table, rng):
        return pd.concat(
            [table, table.query("role == 'child'").sample(frac=share, random_state=rng)]
        )

    return double


def _twice(table, rng):
    return pd.concat([table, table[::-1].assign(family=table["family"] + 100_000)])


FAULTS = {
    "-9 for missing": (_coded(-9), "far from the rest"),
    "999 for missing": (_coded(999), "far from the rest"),
    "every child twice": (_doubled(1), "twice"),
    "a fifth of the children twice": (_doubled(0.2), "twice"),
    "every family twice, under a new ID": (_twice, "twice"),
}


def faulty():
    def rate(fault, n_families):
        rng, (spoil, words) = generator("faulty", fault, n_families), FAULTS[fault]
        tables = (clean_study(scale, n_families, rng) for scale in [*SCALES] * 20)
        return per_cent([words in " ".join(complaints(spoil(table, rng))) for table in tables])

    rows = [{"fault": f} | {f"{n:,} families": rate(f, n) for n in FAMILIES} for f in FAULTS]
    show("Faulty studies that draw the right warning, per cent", rows, 0)


if __name__ == "__main__":
    main(clean, faulty)
