"""The people who enter an analysis: those with every trait and covariate that it needs.

The role "" stands for all the measured people of a pedigree.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import TypeAlias

import numpy as np
import pandas as pd

from mfam._errors import InputError, choose, counted, listing, option, worded
from mfam._linalg import less_product
from mfam._notes import Note, fact, warning
from mfam._typing import Floats, Ints
from mfam.families.members import Covariate, Members
from mfam.families.terms import factors
from mfam.io.levels import how_to_keep_sex
from mfam.reduction.covariates import (
    Coding,
    ColumnMoments,
    Design,
    RawColumns,
    levels_present,
    raw_columns,
)

#: What `adjust=` takes: terms for all roles, or for each.
Adjust: TypeAlias = str | Sequence[str] | Mapping[str, str | Sequence[str]]
#: Gives `covariate_range` for a role and the name of a covariate.
RangeLookup: TypeAlias = Callable[[str, str], Floats]
#: The rules for missing values that keep everyone who has some trait and every covariate.
KEEPING = ("pairwise", "use")


def covariate_range(column: Covariate) -> Floats:
    """A covariate's least and greatest value, or code of a level; NaN if nobody has one."""
    if isinstance(column, pd.Categorical):
        column = np.where(column.codes < 0, np.nan, column.codes)
    return np.array([extreme.reduce(column, initial=np.nan) for extreme in (np.fmin, np.fmax)])


def terms_by_role(
    members: Mapping[str, Members], range_of: RangeLookup, adjust: Adjust, notes: list[Note]
) -> dict[str, tuple[str, ...]]:
    """Which covariates, and terms made of them, each role is adjusted for.

    Only the names of the members' covariates are read, so the people may be elsewhere.
    """
    terms: dict[str, tuple[str, ...]] = dict.fromkeys(members, ())
    if isinstance(adjust, Mapping):
        for role, names in adjust.items():
            known = list(members[choose("role", role, members)].covariates)
            terms[role] = known_terms(names, known, notes)
    else:
        known = [name for group in members.values() for name in group.covariates]
        for term in known_terms(adjust, known, notes):
            needed = factors(term, known)
            for role, group in members.items():
                has_columns = all(name in group.covariates for name in needed)
                if has_columns and not any(np.isnan(range_of(role, name)[0]) for name in needed):
                    terms[role] += (term,)
                else:
                    notes.append(_not_adjusted(role, term, has_columns))
    return terms


def known_terms(
    adjust: str | Sequence[str] | None, known: Sequence[str], notes: list[Note]
) -> tuple[str, ...]:
    """The distinct terms in `adjust`, each of which must be made of `known` covariates."""
    if adjust is None:
        return ()
    terms = (adjust,) if isinstance(adjust, str) else tuple(dict.fromkeys(adjust))
    for term in terms:
        for name in factors(term, known):
            if not known:
                remedy = worded(
                    "Name the column in covariates= when you read the data.",
                    "Name a column of the data in --adjust.",
                )
                raise InputError(
                    f"Cannot adjust for {name!r}: there is no such covariate. {remedy}"
                )
            if choose("covariate", name, known) not in terms:
                finding = f"{term!r} is that product alone; {name!r} itself is not adjusted for."
                notes.append(fact("no_main_effect", finding))
    return terms


def _not_adjusted(role: str, term: str, has_columns: bool) -> Note:
    """The note on a term for which a role has no values: a warning, if it has the columns."""
    finding = f"Role {role!r} is not adjusted for {term!r}: nobody in it has a value."
    if not role:
        finding = f"The traits are not adjusted for {term!r}: nobody has a value."
    return (warning if has_columns else fact)("not_adjusted", finding)


def constant_covariate_notes(
    members: Mapping[str, Members], range_of: RangeLookup, terms: Mapping[str, Sequence[str]]
) -> list[Note]:
    """A note on covariates that vary in no role, though a fit is headed as adjusted for them."""
    named, varying = set(), set()
    for role, group in members.items():
        for name in group.covariates.keys() & set(terms[role]):
            least, greatest = range_of(role, name)
            named.add(name)
            if least < greatest:
                varying.add(name)
    if not (constant := sorted(named - varying)):
        return []
    reason = "it is the same for everyone" if "" in members else "it varies in no role"
    finding = f"Adjusting for {listing(constant)} changes nothing: {reason}."
    return [fact("constant_covariate", finding)]


@dataclass(frozen=True)
class CaseSummary:
    """What taking complete cases did to one role. Summaries of different people add up.

    Attributes:
        required: The covariates and traits that a person must have, in the order of messages.
        lacking: The required covariates and traits that somebody lacks.
        n_people: How many people there were.
        n_lost: How many of them were left out.
        n_without_covariate: How many of them lack a covariate, so that no rule would keep them.
        largest: The largest absolute value of a trait among the people who were kept.
    """

    required: tuple[str, ...]
    lacking: frozenset[str]
    n_people: int
    n_lost: int
    n_without_covariate: int
    largest: float

    def __add__(self, other: "CaseSummary") -> "CaseSummary":
        return CaseSummary(
            self.required,
            self.lacking | other.lacking,
            self.n_people + other.n_people,
            self.n_lost + other.n_lost,
            self.n_without_covariate + other.n_without_covariate,
            max(self.largest, other.largest),
        )


def take_complete_cases(
    group: Members, terms: Sequence[str], missing: str = "drop"
) -> tuple[Members, CaseSummary]:
    """The people who have every trait and the covariates of some terms, and a count of the rest.

    Under a rule in `KEEPING`, only a missing covariate leaves a person out.
    """
    required = dict.fromkeys(name for term in terms for name in factors(term, group.covariates))
    lacking: set[str] = set()
    lost = np.zeros(len(group), dtype=bool)
    for name in required:
        if (gaps := np.asarray(pd.isna(group.covariates[name]))).any():
            lacking.add(name)
            lost |= gaps
    n_without_covariate = int(lost.sum())
    if missing not in KEEPING:
        required |= dict.fromkeys(group.traits)
        if group.missing is not None:
            lacking.update(compress(group.traits, np.asarray(group.missing.any(axis=0))))
            lost |= group.missing.any(axis=1)
    kept = group.take(~lost) if lacking else group
    largest = float(np.fmax.reduce(np.abs(kept.extremes), axis=None, initial=0))
    n_lost = len(group) - len(kept)
    return kept, CaseSummary(
        tuple(required), frozenset(lacking), len(group), n_lost, n_without_covariate, largest
    )


def loss_notes(
    role: str, cases: CaseSummary, missing: str, n_traits: int, can_keep_gaps: bool = True
) -> list[Note]:
    """The note on a role's people who lack a value: a warning, if they are over a tenth.

    If `missing` is "raise", they are refused instead.
    """
    if not cases.n_lost:
        return []
    lacking = [name for name in cases.required if name in cases.lacking]
    people = counted(cases.n_people, "individual")
    who = f"{cases.n_lost:,} of the {people} " + (f"in role {role!r}" if role else "measured")
    remedy = _how_to_keep(role, cases, n_traits, can_keep_gaps) + how_to_keep_sex(lacking)
    if missing == "raise":
        raise InputError(
            f"Values of {listing(lacking)} are missing for {who}. "
            f"Pass {option('missing', 'drop')} to leave them out. {remedy}"
        )
    finding = f"Left out {who}, for a missing value of {listing(lacking, 4)}."
    if cases.n_lost > cases.n_people / 10:
        return [warning("people_left_out", finding, remedy)]
    return [fact("people_left_out", finding)]


def _how_to_keep(role: str, cases: CaseSummary, n_traits: int, can_keep_gaps: bool) -> str:
    """Advice on how many of the lost people other rules would keep, and which rule suits."""
    n_saved = cases.n_lost - cases.n_without_covariate
    if not n_saved:
        return (
            "No rule keeps individuals who lack a covariate; to keep them, leave it out of "
            f"{option('adjust')}."
        )
    if not can_keep_gaps:
        return "Select fewer traits to keep more."
    saved = "all of them" if n_saved == cases.n_lost else f"{n_saved:,} of them"
    if not role:
        return (
            f"With {option('missing', 'pairwise')}, {saved} would stay, but the gaps must be "
            "unrelated to the traits. After culling, use "
            f"{worded('mfam.mixed_model', 'mfam heritability --method reml')}."
        )
    rules = worded(
        "missing='pairwise' in estimate and missing='use' in maximum_likelihood",
        "--missing pairwise and --missing use with --method ml",
    )
    choice = "'use' is the more precise, and allows gaps to depend on other traits."
    if n_traits > 10:
        choice = "'pairwise' is much the quicker, if the gaps are unrelated to the traits."
    return f"Both {rules} would keep {saved}. {choice}"


@dataclass(frozen=True, eq=False)
class CompleteCases:
    """One role's complete cases, with their covariates coded.

    Attributes:
        family: Each person's family.
        sizes: How many of these people each family has.
        values: The traits, less `removed` times the covariates. No adjusted estimator sees that
            change, and it keeps a large covariate effect from swamping the digits that matter.
        design: The covariates' design matrix.
        removed: The ordinary least-squares slopes, on (column, trait).
    """

    family: Ints
    sizes: Ints
    values: Floats
    design: Design
    removed: Floats

    @classmethod
    def of(cls, group: Members, terms: Sequence[str], sizes: Ints) -> "CompleteCases":
        """Code the covariates of a whole role, and take their least-squares effect out."""
        levels = levels_present(group.covariates, terms)
        raw = raw_columns(group.covariates, len(group), terms, levels)
        return cls.coded(group, raw, Coding.of(ColumnMoments.of(raw, group.values)), sizes)

    @classmethod
    def coded(cls, group: Members, raw: RawColumns, coding: Coding, sizes: Ints) -> "CompleteCases":
        """Apply the coding of a whole role to all or some of its people."""
        design, values = coding.design(raw), group.values
        if design.names:
            values = less_product(values, design.columns, coding.slopes)
        return cls(group.family, sizes, values, design, coding.slopes)

    @property
    def stacked(self) -> Floats:
        """The covariates' columns, then the traits."""
        return np.hstack([self.design.columns, self.values]) if self.design.names else self.values
