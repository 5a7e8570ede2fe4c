"""`from_long`: a table with a row for each person."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Unpack

from mfam._errors import InputError
from mfam.families.container import Families, unmeasured
from mfam.intake import columns
from mfam.intake.columns import Names
from mfam.intake.layout import LongLayout
from mfam.intake.partitions import from_partitions
from mfam.intake.roles import check_parents, match_roles, role_order
from mfam.io.frames import is_dask
from mfam.io.options import Reading, ReadOptions


def from_long(
    table: Any,
    *,
    family: str,
    role: str | None = None,
    traits: Names | Mapping[str, Names],
    covariates: Names = (),
    cluster: str | None = None,
    categorical: Names = (),
    **options: Unpack[ReadOptions],
) -> Families:
    """Families from a table with a row for each person.

    Args:
        table: A pandas, polars, Arrow or Dask table; or the path of a text, gzip, Excel or
            Parquet file.
        family: The column of family IDs, which are text: `007` is not `7`.
        role: The column of roles, in which case is ignored. Without one, everyone is a "child".
        traits: The columns of traits. With a list, each role takes those that it has values for,
            and parents come first. `{role: traits}` also picks the roles and orders them.
        covariates: Columns to adjust for or split by. Text is categorical.
        cluster: A column that groups related families, for the sandwich and the bootstrap.
        categorical: Covariates whose numbers are only codes, such as a batch.
        **options: `na_values`, `sep`, `decimal`, `encoding` and `sheet`.

    Examples:
        >>> import mfam
        >>> table = {"family": ["a", "a", "b"], "height": [171, 176, 162]}
        >>> mfam.from_long(table, family="family", traits="height").sizes.values.tolist()
        [[2], [1]]
    """
    layout = LongLayout.of(family, role, traits, Reading.of(options))
    extra = columns.covariate_names(covariates, categorical)
    cluster = columns.optional_name(cluster, "cluster")
    if is_dask(table):
        if extra or cluster is not None:
            raise InputError(
                "Covariates and clusters need single people, and a Dask table is reduced to sums. "
                "Adjust the traits beforehand, or pass table.compute()."
            )
        return from_partitions(table, layout)
    labels = [*(name for name, text in extra.items() if text), *filter(None, [cluster])]
    loaded = layout.open(table, labels, list(extra))
    report = loaded.report
    spellings = layout.spellings(loaded)
    counts = {spelling: len(rows) for spelling, rows in spellings.items()}
    roles = match_roles(counts, layout.by_role, layout.role or "", report)
    members, used = layout.people(loaded, spellings, roles)
    for name, group in members.items():
        if lost := sum(counts[s] for s in roles if roles[s] == name) - len(group):
            report.add(unmeasured(name, lost))
    ids = loaded.identifiers(layout.family, used, "family ID")
    loaded.check_case(layout.family, ids)
    ids = columns.in_order_of_appearance(ids, used)
    values = columns.read_covariates(loaded, extra)
    if len(members) == 1 and used is None:  # Everyone, in order: nothing needs to be picked out.
        members = {r: replace(m, family=ids.codes, covariates=values) for r, m in members.items()}
    else:
        members = {r: columns.with_rows(group, ids, values) for r, group in members.items()}
    if layout.role is not None:
        largest = {r: m.largest_size for r, m in members.items()}
        check_parents(largest, report)
        members = {name: members[name] for name in layout.by_role or role_order(largest)}
    if layout.by_role is None:
        members = columns.own_traits(members, report)
    clusters = columns.family_clusters(loaded, cluster, ids)
    return Families(members, ids.levels, cluster=clusters, notes=report.announce())
