"""Only children and family size, where they are tied to the traits. Dask's sums are enough."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import replace

import numpy as np
from scipy import special

from mfam._linalg import divide
from mfam._typing import Bools, Floats
from mfam.diagnostics.examination import FALSE_ALARMS, NO_SHIFT, Shift, and_others, worst
from mfam.forms.named import Named, mean_variance
from mfam.forms.quadratic import Centring, Form, Ratio, UnestimableError
from mfam.forms.scheme import Block
from mfam.inference.entries import Entries
from mfam.moments.blocks import SchemeOptions
from mfam.moments.estimator import MomentEstimator
from mfam.reduction.study import ReducedStudy
from mfam.results.source import Check, Settings
from mfam.results.views import parameter_names

#: The levels of the tests that only children vary more, and less. The first makes up resemblance
#: where there is none, and takes many families to see, so it gets most of the false alarms.
_WIDER, _NARROWER = 4e-3, 5e-4
#: Fewer only children than this are no group: if they differ, they are outliers.
_FEWEST = 10


class Sibs:
    """One role's same-trait intraclass correlations, among people who have every trait."""

    def __init__(
        self, source: MomentEstimator, role: str, n_tests: int, blamed: Collection[str]
    ) -> None:
        self.source, self.role, self.n_tests = source, role, n_tests
        self.entries = Entries.distinct((role, role), source.study.traits, cross_traits=False)
        self.rows, self.ratio = source.blocks.rows, source.blocks.ratio(self.entries)
        self.estimate = self.ratio.cross.variances / self.ratio.total_a.variances
        self.own = self.rows[role]
        self.open = np.array([trait not in blamed for trait in source.study.traits[role]])

    def shifts(self, suspect: Bools, remedy: Callable[[], Ratio]) -> list[Shift]:
        """What other forms would make of the suspect traits' estimates."""
        if not len(entries := self.entries[suspect & self.open]):
            return []
        remedied = remedy()
        after = (remedied.cross.variances / remedied.total_a.variances)[entries.i]
        se = np.sqrt(self.source.errors(entries).variance)
        names = parameter_names(entries, self.source.study.traits)
        return [Shift(*row) for row in zip(names, self.estimate[entries.i], after, se, strict=True)]

    def _scheme(self, name: str | None = None, design: Floats | None = None) -> Ratio:
        own = self.own if design is None else replace(self.own, design=design)
        scheme = self.source.blocks.options.intraclass if name is None else Named(name, True)
        working = float(np.clip(self.estimate.mean(), 0, 1))
        rows = replace(self.rows, roles={self.role: own})
        return scheme._ratio(Block(rows, (self.role, self.role), lambda role: working))

    def only_children(self) -> list[Shift]:
        """An F test of the only children's variance against that of the rest."""
        own, count = self.own, self.rows.count
        alone = ((own.size == 1) & self.ratio.used).astype(float)
        if count @ alone < own.design.shape[1] + _FEWEST:
            return []
        single = Form(own, own, Centring.of(alone, own.design).squares(count))
        others = self._scheme("individual")
        total, sizes = others.total_a.variances, own.size * (own.size > 1)
        alike = np.clip(divide(others.cross.variances, total), 0, 1)
        people = count @ sizes
        df = people / (1 + (count @ sizes**2 / people - 1) * alike**2) - own.design.shape[1]
        below = special.fdtr(single.trace, np.maximum(df, 1), divide(single.variances, total))
        suspect = (below < _NARROWER / self.n_tests) | (1 - below < _WIDER / self.n_tests)
        return self.shifts(suspect, lambda: others)

    def family_size(self) -> list[Shift]:
        """A test of the slope of families' means on their size."""
        own, alike = self.own, np.clip(self.estimate, 0, 1)
        weight = (own.size > 0) / mean_variance(np.maximum(own.size, 1), alike.mean())
        size = (own.size * own.design[:, 0])[:, None]
        contrast = Centring.of(weight, own.design).squares(self.rows.count).times(size).ravel()
        if contrast @ contrast < 1e-8:
            return []
        variance = alike * (contrast @ contrast) + (1 - alike) * (contrast**2 @ own.inverse_size)
        deviate = np.abs(contrast @ own.means) / np.sqrt(variance * self.ratio.total_a.variances)
        suspect = deviate > -special.ndtri(FALSE_ALARMS / 2 / self.n_tests)
        return self.shifts(suspect, lambda: self._scheme(design=np.hstack([own.design, size])))


def check_sizes(
    study: ReducedStudy,
    options: SchemeOptions,
    own: MomentEstimator | None,
    blamed: Collection[str],
) -> Iterator[Check]:
    """Both checks, on every role with sibs and the traits that are not `blamed` already.

    `own` is the fit itself, if it has the forms.
    """
    alone: list[tuple[Shift, str]] = []
    sized: list[tuple[Shift, str]] = []
    for sibs in _sibs(study, options, own, blamed):
        for found, test in ((alone, sibs.only_children), (sized, sibs.family_size)):
            try:
                found += [(shift, sibs.role) for shift in test()]
            except UnestimableError:
                continue  # Too few families are left to try the remedy on.
    yield _verdict(
        "only children",
        alone,
        "Families with one {role!r} vary more, or less, than the rest, and leaving them out",
        "use mfam.estimate with intraclass='individual', which does",
        "Only children vary as the rest do, or have no weight",
    )
    yield _verdict(
        "family size",
        sized,
        "The mean in role {role!r} changes with the size of the family, and adjusting for that",
        "if that is no part of the resemblance you study, adjust= for a column of family sizes",
        "The size of a family is not seen to move an estimate",
    )


def _verdict(name: str, found: list[tuple[Shift, str]], bad: str, advice: str, good: str) -> Check:
    shift = worst(shift for shift, _ in found)
    if shift is NO_SHIFT or shift.harm <= 1:
        return Check(name, shift.size, good)
    finding = f"{bad.format(role=dict(found)[shift])} moves {shift}{and_others(len(found))}"
    return Check(name, shift.size, finding, advice)


def _sibs(
    study: ReducedStudy,
    options: SchemeOptions,
    own: MomentEstimator | None,
    blamed: Collection[str],
) -> Iterator[Sibs]:
    roles = [role for role, sizes in study.size_table[0].items() if sizes.max() > 1]
    n_tests = sum(len(study.traits[role]) for role in roles)
    for role in roles:
        parts = [study]
        if study.has_gaps:
            parts = [study.restricted({role: [trait]}) for trait in study.traits[role]]
        for part in parts:
            settings = Settings(part.traits, "", "", "normal", len(part), cross_traits=False)
            source = own or MomentEstimator(part, replace(options, cross_traits=False), settings)
            if source.why_not_estimable((role, role)) is None:
                yield Sibs(source, role, n_tests, blamed)
