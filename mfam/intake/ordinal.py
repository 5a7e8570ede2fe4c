"""Traits that are declared in `ordinal=`: their categories in order, and each row's code."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from mfam._errors import InputError, counted, listing, option, quoted, unknown
from mfam._notes import Note
from mfam._typing import Floats, Ints
from mfam.families.members import Members
from mfam.intake.category_order import PLAIN_ORDERS, how_to_order, in_order
from mfam.intake.columns import Names, column_name, column_names
from mfam.io import parsing, value_labels
from mfam.io.cells import Labels, clean
from mfam.io.table import TypedTable

#: What `ordinal=` takes: traits, or each trait's categories from the lowest, with None to infer.
Ordinal: TypeAlias = Names | Mapping[str, Iterable[Any] | None] | None
#: `Ordinal` once checked, with the categories as text.
Orders: TypeAlias = Mapping[str, tuple[str, ...] | None]
#: A trait's categories, lowest first.
Categories: TypeAlias = tuple[str, ...]

#: The most categories of one trait.
MOST_CATEGORIES = 20
#: The codes of an affection status in PLINK's and Merlin's files.
_AFFECTION = {"1": "unaffected", "u": "unaffected", "2": "affected", "a": "affected"}


def declared(ordinal: Ordinal) -> Orders:
    """Check the argument `ordinal=`."""
    if not isinstance(ordinal, Mapping):
        return dict.fromkeys(column_names(ordinal, "ordinal"))
    orders: dict[str, tuple[str, ...] | None] = {}
    for key, order in ordinal.items():
        trait = column_name(key, "ordinal")
        if order is None:
            orders[trait] = None
            continue
        if not pd.api.types.is_list_like(order, allow_sets=False) or isinstance(order, Mapping):
            raise InputError(f"ordinal= takes the categories of {trait!r} as a list, lowest first.")
        orders[trait] = names = tuple(map(_as_text, order))
        if len(set(names)) < len(names) or len(names) < 2:
            raise InputError(
                f"{option('ordinal')} needs two or more categories of {trait!r}, each named once; "
                f"not {listing(names) or 'none'}."
            )
    return orders


def check_traits(orders: Orders, traits: Collection[str]) -> None:
    """Refuse a name in `ordinal=` that is not a trait."""
    for name in orders:
        if name not in traits:
            raise unknown("trait", name, traits, f" in {option('ordinal')}")


def coded(
    table: TypedTable,
    orders: Orders,
    columns: Mapping[str, Sequence[str]],
    statuses: Collection[str] = (),
) -> tuple[TypedTable, dict[str, Categories]]:
    """The table with its ordinal traits read as the codes 0, 1, ...; and their categories.

    Args:
        columns: The columns of each trait that this table holds.
        statuses: The traits that are an affection status, if they have only its codes.
    """
    codes, categories = {}, {}
    for trait in filter(columns.__contains__, orders):
        cells = {name: _cells(table, name) for name in columns[trait]}
        order = orders[trait]
        labels = _value_labels(table, trait, cells)
        seen = list(dict.fromkeys(text for column in cells.values() for text in column.names))
        if trait in statuses and all(text.casefold() in _AFFECTION for text in seen):
            labels = {text: _AFFECTION[text.casefold()] for text in seen}
            order = order or ("unaffected", "affected")
        stored = () if order else _stored_order(table, trait, list(cells))
        if (n_categories := len(order or stored or seen)) > MOST_CATEGORIES:
            raise InputError(
                f"The ordinal trait {trait!r} has {n_categories:,} categories, and the limit is "
                f"{MOST_CATEGORIES}. Join some, or leave it out of {option('ordinal')}."
            )
        if stored:
            order = _checked_order(trait, stored, cells.values(), table.notes)
        categories[trait] = names = order or _inferred(trait, cells.values(), labels, table.notes)
        spellings = {text: labels.get(text) or text for text in seen}
        if order:
            spellings = _as_listed(trait, order, spellings)
        for name, column in cells.items():
            _refuse_missing_categories(table, name, orders[trait] or ())
            places = _places(table, name, column, names, spellings)
            codes[name] = np.append(places, np.nan)[column.codes]
    return replace(table, ordinal=codes), categories


def _as_text(value: object) -> str:
    """A category as text, which is the same in single and double precision."""
    if isinstance(value, float | np.floating) and not float(value).is_integer():
        return f"{value:.7g}"
    return clean(value)


def _cells(table: TypedTable, name: str) -> Labels:
    """A column's cells as text, with one spelling for each number.

    Value labels count only in that a code is missing if its label is.
    """
    missing = table.reading.missing.at(name)
    with table.locating(name):
        _, not_number = parsing.parse_numbers(table.columns[name], missing, table.reading)
    if not_number is not None:
        return table.labels(name)
    values = replace(table, value_labels={}).numbers([name])[:, 0]
    labels = table.value_labels.get(name, {})
    values[np.isin(values, [c for c in labels if clean(labels[c]) in missing.words - {""}])] = (
        np.nan
    )
    codes, numbers = pd.factorize(values)
    return Labels(codes, pd.Index(numbers)).recoded(list(map(_as_text, numbers)))


def _value_labels(table: TypedTable, trait: str, columns: Iterable[str]) -> dict[str, str]:
    """The label of each code, on which a trait's columns must agree."""
    labels: dict[str, str] = {}
    for name in columns:
        for code, text in value_labels.by_code(table.value_labels.get(name, {})).items():
            if labels.setdefault(code, text).casefold() != text.casefold():
                raise InputError(
                    f"The columns of {trait!r} label the code {code} as {quoted(labels[code])} and "
                    f"as {quoted(text)}. Code them alike."
                )
    return labels


def _stored_order(table: TypedTable, trait: str, columns: Sequence[str]) -> tuple[str, ...]:
    """The categories of those columns that are ordered categoricals; none, if no column is."""
    orders = set()
    for name in columns:
        dtype = table.columns[name].dtype
        if isinstance(dtype, pd.CategoricalDtype) and dtype.ordered:
            levels = pd.Index(list(map(_as_text, dtype.categories)), dtype=object)
            missing = table.reading.missing.at(name).among_labels(levels)
            orders.add(tuple(levels[~missing].unique()))
    if len(orders) > 1:
        raise InputError(
            f"The columns of {trait!r} differ in their categories. List {how_to_order(trait)}"
        )
    return next(iter(orders), ())


def _checked_order(
    trait: str, stored: Categories, columns: Collection[Labels], notes: list[Note]
) -> Categories:
    """The order of an ordered categorical, which may have been made from a file's codes."""
    numbers = [float(text) for text in stored if _is_number(text)]
    has_codes = len(numbers) == len(stored) and bool((np.diff(numbers) > 0).all())
    code = dict(zip(stored, numbers if has_codes else range(len(stored)), strict=True))
    values = _values(columns, lambda text: code.get(text, np.nan))
    return in_order(trait, {code[text]: text for text in stored}, values, notes, has_codes)


def _is_number(text: str) -> bool:
    return "." in parsing.decimal_marks(text) and "," not in text


def _values(columns: Collection[Labels], code_of: Callable[[str], float]) -> Floats:
    """The code in each cell that is not missing."""
    return np.concatenate(
        [np.array(list(map(code_of, c.names)), float)[c.codes[c.codes >= 0]] for c in columns]
    )


def _inferred(
    trait: str, columns: Collection[Labels], labels: Mapping[str, str], notes: list[Note]
) -> Categories:
    """The categories of numbers, or of words such as no and yes. Other text is refused."""
    seen = {text for column in columns for text in column.names}
    if all(map(_is_number, seen)):
        names = {float(code): labels.get(code) or code for code in seen}
        return in_order(trait, names, _values(columns, float), notes)
    spelling = {text.casefold(): text for text in sorted(seen)}
    for words in PLAIN_ORDERS:
        if spelling.keys() <= set(words):
            return tuple(spelling.get(word, word) for word in words)
    raise InputError(
        f"The order of the categories of {trait!r} is not known: {listing(sorted(seen))}. "
        f"List {how_to_order(trait)} Add any that means missing to {option('na_values')}."
    )


def _refuse_missing_categories(table: TypedTable, name: str, order: Sequence[str]) -> None:
    """Refuse a declared category whose cells would be taken as missing."""
    levels = pd.Index(list(order), dtype=object)
    if len(lost := levels[table.reading.missing.at(name).among_labels(levels)]):
        raise InputError(
            f"In {table.origin}, {listing(lost)} means missing in column {name!r}, and is among "
            f"its categories too. Leave it out of {option('ordinal')}, or give "
            f"{option('na_values')} without it."
        )


def _as_listed(trait: str, order: Sequence[str], labels: dict[str, str]) -> dict[str, str]:
    """What a list of categories calls each code, given its label: that label, or the code itself.

    Where one code's label is another code, the whole list is of labels or the whole is of codes.
    """
    place = {text.casefold(): n for n, text in enumerate(order)}
    by_label = [place[text.casefold()] for text in labels.values() if text.casefold() in place]
    by_code = [place[code.casefold()] for code in labels if code.casefold() in place]
    if all(text == code or text not in labels for code, text in labels.items()):
        return {
            code: code if code.casefold() in place and text.casefold() not in place else text
            for code, text in labels.items()
        }
    if len(by_label) == len(by_code) == len(labels) and (
        (np.argsort(by_label) != np.argsort(by_code)).any()
    ):
        raise InputError(
            f"The categories {listing(order)} of {trait!r} could be its codes or their labels, "
            "which run in different orders. Save the trait without its labels, and list its codes."
        )
    return labels if len(by_label) >= len(by_code) else {code: code for code in labels}


def _places(
    table: TypedTable, name: str, column: Labels, order: Sequence[str], spellings: Mapping[str, str]
) -> list[int]:
    """The place in `order` of each level of a column, which is there under its `spellings`.

    Case counts only where `order` tells categories apart by it.
    """
    fold = str.casefold if len({text.casefold() for text in order}) == len(order) else str
    place = {fold(text): n for n, text in enumerate(order)}
    texts = [spellings[text] for text in column.names]
    for level, text in enumerate(texts):
        if fold(text) not in place:
            raise table.error(
                name,
                np.argmax(column.codes == level),
                f"{quoted(text)} is not among the categories {listing(order, MOST_CATEGORIES)}. "
                f"Add it to {option('ordinal')}; or, if it means missing, to {option('na_values')}",
            )
    return [place[fold(text)] for text in texts]


def refuse_repeats(table: TypedTable, records: Members, person: Ints) -> None:
    """Refuse several records of an ordinal trait for one person, given each record's person."""
    for trait, values in zip(records.traits, records.values.T, strict=True):
        if trait not in table.ordinal:
            continue
        if n_people := int((np.bincount(person[~np.isnan(values)]) > 1).sum()):
            raise InputError(
                f"In {table.origin}, {counted(n_people, 'individual has', 'individuals have')} "
                f"several records of the ordinal trait {trait!r}, and categories cannot be "
                "averaged. Keep one for each individual, such as the last or the highest, and "
                "leave the others blank."
            )


def refuse_one_category(categories: Mapping[str, Categories], groups: Collection[Members]) -> None:
    """Refuse an ordinal trait in which everyone is alike."""
    for trait, names in categories.items():
        ends = [g.extremes[:, g.traits.index(trait)] for g in groups if trait in g.traits]
        codes = {int(code) for code in np.ravel(ends) if not np.isnan(code)}
        if len(codes) < 2:
            held = f"only the category {quoted(names[codes.pop()])}" if codes else "no values"
            raise InputError(
                f"The ordinal trait {trait!r} has {held}, and needs two categories or more. If "
                f"another was taken as missing, as 0 is in PLINK, give {option('na_values')}."
            )
