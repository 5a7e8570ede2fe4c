"""`from_arrays`: parents and offspring as plain arrays, the way the papers write them."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mfam._errors import InputError, distinct, listing
from mfam._notes import Note
from mfam._typing import Floats, Ints
from mfam.families.container import Families
from mfam.families.members import Members
from mfam.intake.columns import family_key
from mfam.intake.people import People
from mfam.io.cells import Labels, clean
from mfam.io.options import Reading
from mfam.io.raw import open_frame


def from_arrays(
    parent: ArrayLike | None, offspring: Any, family: ArrayLike | None = None
) -> Families:
    """Families with the roles "parent" and "child".

    Traits take the column names of a DataFrame, and are otherwise called "0", "1", ...

    Args:
        parent: N x p, or None. NaN is a missing value, and a row of them an absent parent.
        offspring: A list of N arrays, each k x q, where k may be 0. Or one n x q array, with
            `family`. One trait needs no second axis.
        family: The family of each row of `offspring`. If there are parents, it is the parent's
            row, counted from 0; or the parent's label, if `parent` is indexed by labels.

    Examples:
        >>> import mfam
        >>> mfam.from_arrays([170, 165], [[172, 180], [161]]).sizes.values.tolist()
        [[1, 2], [1, 1]]
    """
    notes: list[Note] = []
    if family is None:
        offspring, sizes = _stack_sibships(offspring)
        ids = Labels(np.repeat(np.arange(len(sizes)), sizes), pd.RangeIndex(len(sizes)))
    else:
        ids = read_labels(family, "family", notes)
    children = read_values(offspring, "offspring", notes)
    if len(ids.codes) != len(children[1]):
        raise InputError(
            f"offspring has {len(children[1]):,} rows, but family has {len(ids.codes):,}."
        )
    members = {}
    if parent is not None:
        traits, values = read_values(parent, "parent", notes)
        labels = _parent_labels(parent, len(values), notes)
        if family is not None:
            ids = Labels(_parent_rows(ids, labels), labels)
        elif len(values) != len(ids.levels):
            raise InputError(
                f"parent has {len(values):,} rows, but offspring lists {len(ids.levels):,}."
            )
        ids = Labels(ids.codes, labels)
        members["parent"] = Members(np.arange(len(values)), traits, values)
    members["child"] = Members(ids.codes, *children)
    named = family is not None or isinstance(parent, pd.Series | pd.DataFrame)
    return People(members, ids.levels, key=[""] if named else []).to_families(notes)


def read_values(values: Any, what: str, notes: list[Note]) -> tuple[tuple[str, ...], Floats]:
    """The trait names and values of an array of people by traits, checked as a table is."""
    source = open_frame(_frame(values, what), what, Reading.of({}), notes)
    names = distinct("trait", source.names)
    return tuple(names), source.load([], names).numbers(names, may_be_ordinal=False)


def read_labels(values: Any, what: str, notes: list[Note]) -> Labels:
    """An array of family IDs as labels. None may be missing. Messages call the array `what`."""
    frame = _frame(values, what)
    if frame.shape[1] != 1:
        raise InputError(
            f"{what} must have one ID for each individual; its shape is {frame.shape}."
        )
    source = open_frame(frame.set_axis(["family"], axis=1), what, Reading.of({}), notes)
    return family_key(source.load(["family"]), ["family"], None)


def _frame(values: Any, what: str) -> pd.DataFrame:
    """An array-like argument as a table with a row for each person. Messages call it `what`."""
    if isinstance(values, pd.Series | pd.DataFrame):
        return pd.DataFrame(values).reset_index(drop=True)
    try:
        if np.ma.isMaskedArray(values):
            values = np.ma.filled(values.astype(float), np.nan)
        array = np.asarray(values, dtype=object if isinstance(values, list | tuple) else None)
        if array.ndim not in (1, 2):
            raise ValueError(f"its shape is {array.shape}")
        frame = pd.DataFrame(array, columns=getattr(values, "columns", None), copy=False)
        return frame.infer_objects() if array.dtype == object else frame
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{what} must be an array with a row for each individual: {error}."
        ) from None


def _stack_sibships(sibships: Any) -> tuple[Any, list[int]]:
    """A list of sibships as one array, and their sizes."""
    if not isinstance(sibships, list | tuple) and np.ndim(sibships) != 3:
        raise InputError(
            "Give each row's family in family=, or pass offspring as a list with an array for "
            "each family."
        )
    try:
        sizes = [len(sibship) for sibship in sibships]
        filled = [sibship for sibship in sibships if len(sibship)]
        if filled and all(isinstance(s, pd.DataFrame | pd.Series) for s in filled):
            return pd.concat(filled), sizes
        join = np.ma.concatenate if any(map(np.ma.isMaskedArray, filled)) else np.concatenate
        return join(filled), sizes
    except (TypeError, ValueError) as error:
        raise InputError(
            f"Each sibship in offspring must be an array of children by the same traits: {error}."
        ) from None


def _parent_labels(parent: Any, n_parents: int, notes: list[Note]) -> "pd.Index[Any]":
    """The family of each parent: its label in a pandas index, or else its row."""
    if not isinstance(parent, pd.Series | pd.DataFrame):
        return pd.RangeIndex(n_parents)
    labels = read_labels(parent.index.to_flat_index().to_series(), "parent's index", notes).levels
    if len(labels) < n_parents:
        raise InputError("parent's index names a family more than once.")
    return labels


def _parent_rows(ids: Labels, parents: "pd.Index[Any]") -> Ints:
    """The row of each child's parent, given the children's family IDs and the parents' labels."""
    named, known = ids.levels, parents
    if not (named.dtype.kind in "iu" and known.dtype.kind in "iu"):
        named, known = named.map(clean), known.map(clean)
    position = known.get_indexer(named)
    if (position < 0).any():
        raise InputError(
            f"family has {listing(named[position < 0], 4)}, but the parents are "
            f"{listing(known, 4)}. Number the families by their parent's row from 0, or index "
            "parent by family."
        )
    return position[ids.codes]
