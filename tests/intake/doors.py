"""The ways in which one table can reach mfam, and a sib correlation to check the result by."""

import warnings

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa

import mfam


def _saved(name, write):
    def door(table, folder):
        write(table, folder / name)
        return folder / name

    return door


DOORS = {
    "pandas": lambda table, _: table,
    "polars": lambda table, _: pl.from_pandas(table),
    "arrow": lambda table, _: pa.Table.from_pandas(table, preserve_index=False),
    "text": _saved("t.csv", lambda table, path: table.to_csv(path, index=False)),
    "excel": _saved("t.xlsx", lambda table, path: table.to_excel(path, index=False)),
    "parquet": _saved("t.parquet", lambda table, path: table.to_parquet(path)),
    "dask": lambda table, _: dd.from_pandas(table.reset_index(drop=True), npartitions=3),
}
#: Pedigrees, wide tables and covariates need single people, which Dask does not keep.
IN_MEMORY = [door for door in DOORS if door != "dask"]


def heard(read, *arguments, **options):
    """What a reader returns, and the warnings that it gives."""
    local = dask.config.set({"scheduler": "synchronous", "dataframe.shuffle.method": "tasks"})
    with local, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", mfam.MfamWarning)
        families = read(*arguments, **options)
    return families, [str(warning.message) for warning in caught]


def sibs(n_families=12, size=3, seed=0):
    """Sibships numbered from 1, with a trait of about 50 +/- 3."""
    rng = np.random.default_rng(seed)
    family = np.repeat(np.arange(n_families), size)
    y = 50 + 2.4 * rng.normal(size=n_families)[family] + 1.8 * rng.normal(size=len(family))
    return pd.DataFrame({"family": family + 1, "y": y.round(2)})


def anova(family, y):
    """The textbook intraclass correlation of a one-way analysis of variance."""
    groups = pd.Series(np.asarray(y, float)).dropna().groupby(pd.Series(np.asarray(family)))
    k, means = groups.size(), groups.mean()
    n, grand = k.sum(), (k * means).sum() / k.sum()
    between = (k * (means - grand) ** 2).sum() / (len(k) - 1)
    within = (groups.var(ddof=0) * k).sum() / (n - len(k))
    return (between - within) / (between + ((n - (k**2).sum() / n) / (len(k) - 1) - 1) * within)


def sib_sib(families, role="child", **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mfam.MfamWarning)
        return mfam.estimate(families, **options).intraclass(role).estimate.item()
