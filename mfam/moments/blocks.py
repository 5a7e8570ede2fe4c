"""The blocks of correlations that an interclass and an intraclass scheme give on one study."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from mfam._cache import Cache
from mfam._errors import DataWarning, counted, listing, option
from mfam._notes import Note
from mfam._stacks import Number, branch_or_split, dot
from mfam._typing import Floats, Ints, Pair
from mfam.forms.named import ANOVA, first_pass
from mfam.forms.quadratic import Centring, Form, Ratio, TooFewFamiliesError, UnestimableError
from mfam.forms.scheme import Block, Scheme
from mfam.inference.entries import Entries, Slot
from mfam.reduction.rows import Rows
from mfam.reduction.study import ReducedStudy
from mfam.results.source import TOO_FEW, Counts


@dataclass(frozen=True)
class SchemeOptions:
    """The arguments of `estimate` that set the estimates, and the values that variances plug in."""

    interclass: Scheme
    intraclass: Scheme
    slopes: str = "pooled"
    truncate: bool = False
    cross_traits: bool = True

    def resampled(self, families: Ints) -> "SchemeOptions":
        """These options for a bootstrap sample that is made of some families."""
        return replace(
            self,
            interclass=self.interclass.resampled(families),
            intraclass=self.intraclass.resampled(families),
        )


@dataclass(frozen=True, eq=False)
class Blocks:
    """The quadratic forms and estimates of every block of a study, each built on first use.

    Attributes:
        by_family: Whether something else, such as the sandwich, needs a row for each family.
    """

    study: ReducedStudy
    options: SchemeOptions
    by_family: bool = False
    _ratios: Cache[Ratio] = field(default_factory=Cache)
    _reasons: Cache[Note | None] = field(default_factory=Cache)
    _role_forms: Cache[tuple[Form, Form]] = field(default_factory=Cache)

    @cached_property
    def rows(self) -> Rows:
        """The data as rows: one for each family if need be, or a few for each size pattern."""
        options = self.options
        if options.slopes == "family" and any(self.study.covariates.values()):
            return self.study.family_slopes[0]
        if self.by_family or options.interclass.by_family or options.intraclass.by_family:
            return self.study.by_family
        return self.study.shortest(options.cross_traits)

    @cached_property
    def _working(self) -> Callable[[str], Number]:
        return first_pass(self.rows)

    def ratio(self, entries: Entries, limit: bool = False) -> Ratio:
        """The forms of the block that some entries are in, or their large-sample limits."""
        return self._ratio(entries.pair, entries.same_person, limit)

    def _ratio(self, pair: Pair, same_person: bool = False, limit: bool = False) -> Ratio:
        key = (pair, same_person, limit)
        return self._ratios.get(key, lambda: self._find_ratio(*key))

    def _find_ratio(self, pair: Pair, same_person: bool, limit: bool) -> Ratio:
        if same_person and self.why_not_estimable(pair) is None:
            sibs = self._ratio(pair, False, limit)
            ratio = replace(sibs, cross=sibs.total_a)
        elif same_person:
            total, n_covariates = self.role_forms(pair[0])[1], len(self.study.design(pair[0]).names)
            ratio = Ratio(total, total, total, total.a.size > 0, n_covariates)
            self._check(pair, ratio)
        else:
            scheme = self.options.intraclass if pair[0] == pair[1] else self.options.interclass
            ratio = scheme.ratio(Block(self.rows, pair, self._working, limit))
            if not limit:
                self._check(pair, ratio)
        return ratio

    def _check(self, pair: Pair, ratio: Ratio) -> None:
        """Raise `UnestimableError` if a trait or a form has no variation left."""
        for form in ratio.forms:
            if branch_or_split(form.trace <= 1e-10 * np.abs(form.matrix.diagonal).max(axis=0)):
                raise UnestimableError("the covariates leave no variation between families.")
        for role, form in dict(zip(pair, ratio.forms[1:], strict=True)).items():
            constant = self.study.is_constant(role, self.rows, form.variances)
            if branch_or_split(constant.any(axis=0)):
                names = [self.study.traits[role][trait] for trait in constant.nonzero()[0]]
                n_people = float(dot(self.rows.count, form.a.size * ratio.used).max())
                raise UnestimableError(_constant_traits(names, role, n_people, form.a.adjusted))

    def why_not_estimable(self, pair: Pair, same_person: bool = False) -> Note | None:
        """Why a block cannot be estimated, or None if it can."""
        return self._reasons.get((pair, same_person), lambda: self._find_reason(pair, same_person))

    def _find_reason(self, pair: Pair, same_person: bool) -> Note | None:
        try:
            self._ratio(pair, same_person)
        except UnestimableError as error:
            expected = has_pairs({role: self.rows[role].size for role in pair}, pair)
            if expected and isinstance(error, TooFewFamiliesError):
                return cannot_estimate(pair, str(error), expected=False, code=TOO_FEW)
            return cannot_estimate(pair, str(error), expected)
        return None

    def values(self, form: Form, i: Ints, j: Ints) -> Floats:
        """Entries of a form; without cross traits, those of traits with one name."""
        if self.options.cross_traits:
            return np.asarray(form.value[i, j])
        return form.variances[i] if form.a is form.b else form.entries(i, j)

    def estimate(self, entries: Entries) -> Floats:
        """The estimated correlations."""
        ratio = self.ratio(entries)
        return self.values(ratio.cross, entries.i, entries.j) / ratio.scale(entries.i, entries.j)

    def counts(self, entries: Entries) -> Counts:
        """The families and people of the entries' block, and the degrees of freedom left."""
        ratio = self.ratio(entries)
        count = self.rows.count * ratio.used
        df = count.sum(axis=0) - 2 - ratio.n_covariates
        a, b = ratio.cross.a.size, ratio.cross.b.size
        others = 1 if entries.same_person else (a - 1) / 2 if entries.intraclass else b
        n_pairs = dot(count, a * others)
        values = count.sum(axis=0), dot(count, a), dot(count, b), df, n_pairs
        return Counts(*(np.full((len(entries), *value.shape), value) for value in values))

    def lookup(self, first: Slot, second: Slot, same_person: bool) -> Floats:
        """The estimated correlations as a `Lookup`, to be plugged into their variances."""
        roles = list(self.study.covariates)
        if roles.index(first.role) > roles.index(second.role):
            first, second = second, first
        pair, i, j = (first.role, second.role), first.trait, second.trait
        if pair[0] != pair[1]:
            if self.why_not_estimable(pair):
                return np.zeros(())  # Then so few families have both that the term hardly counts.
            return self.estimate(Entries(pair, i, j))
        sibs, total = self.role_forms(first.role)
        scale = np.sqrt(total.variances[i]) * np.sqrt(total.variances[j])
        values: Floats = self.values(total if same_person else sibs, i, j) / scale
        if not self.options.truncate:
            return values
        return np.where((i == j).T, np.maximum(values.T, 0), values.T).T

    def role_forms(self, role: str) -> tuple[Form, Form]:
        """A role's forms for the covariance of sibs and for the total, even without sibs."""
        if self.why_not_estimable((role, role)) is None:
            return self._ratio((role, role)).forms[:2]
        return self._role_forms.get(role, lambda: self._forms_without_block(role))

    def _forms_without_block(self, role: str) -> tuple[Form, Form]:
        try:
            return ANOVA.ratio(Block(self.rows, (role, role), self._working)).forms[:2]
        except UnestimableError:
            rows = self.rows[role]
            centring = Centring.of(rows.size, rows.design)
            form = Form(rows, rows, centring.squares(self.rows.count))
            return form, form


def cannot_estimate(
    pair: Pair, reason: str, expected: bool = True, code: str = "not_estimable"
) -> Note:
    """The note on a block that is out of reach: a warning if a user would expect the block."""
    a, b = pair
    what = f"intraclass correlation of {a!r}" if a == b else f"correlation of {a!r} and {b!r}"
    category = DataWarning if expected else None
    return Note(code, reason, category=category, lead=f"Cannot estimate the {what}")


def has_pairs(sizes: Mapping[str, Floats], pair: Pair) -> bool:
    """Whether any family has two different people in these roles, given each role's sizes."""
    return bool((sizes[pair[0]] * (sizes[pair[1]] - (pair[0] == pair[1])) > 0).any())


def _constant_traits(names: Sequence[str], role: str, n_people: float, adjusted: bool) -> str:
    """The reason for refusing traits that do not vary."""
    subject = f"trait {names[0]!r} is" if len(names) == 1 else f"traits {listing(names)} are"
    after = ", once adjusted," if adjusted else ""
    return (
        f"{subject} constant{after} among the {counted(n_people, 'individual')} in role "
        f"{role!r}. Leave {'it' if len(names) == 1 else 'them'} out of {option('traits')}."
    )
