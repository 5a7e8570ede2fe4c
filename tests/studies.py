"""Small random studies, made without mfam's own simulator."""

import numpy as np
import pandas as pd

import mfam

THREE_ROLES = {"mother": ["x", "y"], "son": ["x", "y", "z"], "daughter": ["y", "x"]}


def random_table(seed, n_families=30, traits=THREE_ROLES, absent=0.15, mean_size=1.2):
    """A row per person. Roles named like parents have one member, and any role can be absent."""
    rng = np.random.default_rng(seed)
    names = sorted({trait for own in traits.values() for trait in own})
    mixing = np.eye(len(names)) + 0.3 * rng.normal(size=(len(names), len(names)))
    rows = []
    for family in range(n_families):
        shared = rng.normal(size=len(names))
        for place, role in enumerate(traits):
            size = 1 if role in ("mother", "father") else 1 + rng.poisson(mean_size)
            effect = 0.7 * shared + 0.5 * rng.normal(size=len(names)) + place
            for _ in range(size * (rng.random() > absent)):
                values = (effect + rng.normal(size=len(names))) @ mixing
                covariates = rng.normal(40, 10), rng.choice(["north", "south", "west"])
                rows.append((f"f{family}", role, *covariates, *values))
    return pd.DataFrame(rows, columns=["family", "role", "age", "site", *names])


def families_of(table, traits=THREE_ROLES, **options):
    options.setdefault("covariates", ["age", "site"])
    return mfam.from_long(table, family="family", role="role", traits=traits, **options)


def random_families(seed, n_families=30, traits=THREE_ROLES, **options):
    return families_of(random_table(seed, n_families, traits, **options), traits)


def block(fit, pair, **options):
    a, b = pair
    return fit.intraclass(a, **options) if a == b else fit.interclass(a, b, **options)


def numbers(fit):
    return fit.summary()[["estimate", "se", "bias", "lower", "upper", "p_value"]]


def galton_table():
    from importlib.resources import files

    return pd.read_csv(files("mfam.datasets") / "galton.csv", dtype={"family": str})
