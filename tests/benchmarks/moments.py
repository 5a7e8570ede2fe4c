"""The moment estimators beside their peers: python -m tests.benchmarks.moments [part]."""

import subprocess
import sys
from functools import partial
from importlib.util import find_spec
from unittest import mock

import numpy as np
import pandas as pd

import mfam
from mfam.forms.named import INTERCLASS, INTRACLASS
from tests.benchmarks.common import (
    analyse,
    blocks,
    in_r,
    peak_bytes,
    read,
    row,
    seconds,
    study,
    traits_of,
)
from tests.simulations.common import main, show

PARENTS = ("father", "mother")


def memory(call, table):
    return f"{peak_bytes(call) / table.memory_usage(deep=True).sum():.1f} x the table"


def against_group_means(work, table, target):
    keys = ["family", "role"] if "role" in table else "family"
    ours, theirs = seconds(partial(analyse, table), lambda: table.groupby(keys).mean())
    return row(
        work, ours, "`groupby().mean()`", theirs, target, memory(partial(analyse, table), table)
    )


def million():
    rows = []
    for work, parents, text, target in (
        ("1,000,000 sibships, 10 traits", (), False, 1.2),
        ("with text IDs", (), True, 2),
        ("with two parents", PARENTS, False, 2),
        ("with two parents and text IDs", PARENTS, True, 2),
    ):
        table = study(1_000_000, 10, parents)
        if text:
            table["family"] = "F" + table["family"].astype(str)
        rows.append(against_group_means(f"{work}, sorted", table, target))
        table = table.sample(frac=1, random_state=0, ignore_index=True)
        rows.append(against_group_means("the same, shuffled", table, target))
    show("A million families", rows)


def one_trait():
    table = study(100_000, 1)
    (ours,), found = seconds(partial(analyse, table), rounds=20), in_r("lme4", table)
    rows = [row("one trait, 100,000 families", ours, "`lmer`", found and found[0], 1 / 100)]
    table = study(100_000, 1, size=3)
    (ours,), theirs = seconds(partial(analyse, table), rounds=20), None
    if find_spec("pingouin"):
        import pingouin

        rated = table.assign(rater=table.index % 3)
        (theirs,) = seconds(
            lambda: pingouin.intraclass_corr(rated, "family", "rater", "t0"), rounds=1
        )
    show("One trait", [*rows, row("the same, three sibs each", ours, "`pingouin`", theirs, 1 / 5)])


def options():
    table = study(1_000_000, 10, ["mother"])

    def every_scheme():
        families = read(table)
        for names in zip(INTERCLASS, [*INTRACLASS, "anova"], strict=True):
            blocks(mfam.estimate(families, interclass=names[0], intraclass=names[1]))

    times = seconds(every_scheme, partial(analyse, table))
    rows = [
        row(
            "all 17 schemes, 1,000,000 families, 10 traits",
            times[0],
            "the default two",
            times[1],
            1.5,
        )
    ]

    def unchecked():
        with mock.patch("mfam.fitting.moments.run_checks", return_value=()):
            analyse(table)

    ours, theirs = seconds(partial(analyse, table), unchecked)
    rows.append(row("the default two, with their checks", ours, "without", theirs, 1.25))
    table = study(100_000, 10)
    sandwich = partial(analyse, table, covariance="sandwich")
    ours, theirs = seconds(sandwich, partial(analyse, table))
    rows.append(
        row(
            "sandwich, 100,000 families, 10 traits",
            ours,
            "`normal`",
            theirs,
            5,
            memory(sandwich, table),
        )
    )
    show("Options", rows)


def wide():
    table = study(10_000, 200)
    values = table[traits_of(table)]
    ours, theirs = seconds(partial(analyse, table), lambda: np.cov(values, rowvar=False))
    rows = [
        row(
            "200 traits, 10,000 families",
            ours,
            "`numpy.cov`",
            theirs,
            5,
            memory(partial(analyse, table), table),
        )
    ]

    def adjusted(table):
        return blocks(
            mfam.estimate(read(table, covariates="age"), cross_traits=False, adjust="age")
        )

    table = study(1000, 20_000)
    table = pd.concat([table, pd.Series(table.index % 50, name="age")], axis=1)
    call = partial(adjusted, table)
    ours, theirs = seconds(call, lambda: table.groupby("family").mean(), rounds=3)
    work = "20,000 traits, 1,000 families, adjusted, `cross_traits=False`"
    rows.append(row(work, ours, "`groupby().mean()`", theirs, 10, memory(call, table)))
    show("Many traits", rows)


def growth():
    calls = [partial(analyse, study(n, 10)) for n in (1_000_000, 100_000)]
    large, small = seconds(*calls)
    more = f"{peak_bytes(calls[0]) / peak_bytes(calls[1]):.1f} x as much"
    rows = [row("1,000,000 families", large, "100,000 families", small, 12, more)]
    ours, theirs = seconds(
        *(
            partial(subprocess.run, [sys.executable, "-c", f"import {names}"], check=True)
            for names in ("mfam", "xarray, scipy.special")
        ),
        rounds=15,
    )
    show(
        "Growth and start-up",
        [*rows, row("`import mfam`", ours, "xarray, scipy.special", theirs, 1.3)],
    )


if __name__ == "__main__":
    main(million, one_trait, options, wide, growth)
