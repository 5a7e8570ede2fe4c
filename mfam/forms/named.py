"""The named schemes. A new one is a row in one of the two tables."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from mfam._errors import InputError, choose
from mfam._linalg import divide
from mfam._stacks import Number
from mfam._typing import Floats
from mfam.forms.quadratic import Ratio, UnestimableError
from mfam.forms.scheme import Block, Scheme, weighted_ratio
from mfam.reduction.rows import Rows


class Side(NamedTuple):
    """One role of a block, as a weight function sees it."""

    k: Floats
    working: Callable[[], Number]

    @property
    def d(self) -> Floats:
        """The variance of a family's mean, for unit variance and the working correlation."""
        return mean_variance(self.k, self.working())


class Rule(NamedTuple):
    """A family weight and a within rule; and whether the working correlation is iterated."""

    weight: Callable[[Side, Side], Floats | float]
    within: str
    iterated: bool = False


INTERCLASS = {
    "pairwise": Rule(lambda a, b: a.k * b.k, "product_moment"),
    "pairwise_unbiased": Rule(lambda a, b: a.k * b.k, "unbiased"),
    "pairwise_pooled": Rule(lambda a, b: a.k * b.k, "pooled"),
    "ensemble": Rule(lambda a, b: 1.0, "unbiased"),
    "srivastava": Rule(lambda a, b: 1.0, "pooled"),
    "family": Rule(lambda a, b: 1.0, "product_moment"),
    "class_a": Rule(lambda a, b: b.k, "product_moment"),
    "class_b": Rule(lambda a, b: a.k, "product_moment"),
    "adaptive": Rule(lambda a, b: 1 / (a.d * b.d), "pooled"),
}

INTRACLASS = {
    "anova": Rule(lambda a, _: a.k, "pooled"),
    "srivastava": Rule(lambda a, _: 1.0, "pooled"),
    "pairwise": Rule(lambda a, _: a.k * (a.k - 1), "product_moment"),
    "individual": Rule(lambda a, _: a.k * (a.k > 1), "product_moment"),
    "family": Rule(lambda a, _: np.sign(a.k - 1), "product_moment"),
    "eliasziw": Rule(lambda a, _: a.k - 1, "product_moment"),
    "smith": Rule(lambda a, _: 1 / a.d, "pooled", iterated=True),
    "adaptive": Rule(lambda a, _: 1 / a.d**2, "pooled"),
}


def mean_variance(size: Floats, correlation: Floats | float) -> Floats:
    """The variance of the mean of `size` sibs who have unit variance."""
    return correlation + (1 - correlation) / size


@dataclass(frozen=True)
class Named(Scheme):
    """A row of one of the tables."""

    name: str
    intraclass: bool

    @property
    def rule(self) -> Rule:
        """The row."""
        return (INTRACLASS if self.intraclass else INTERCLASS)[self.name]

    @property
    def _name(self) -> str:
        return self.name

    def _ratio(self, block: Block) -> Ratio:
        # A study that is only planned has no traits, and its working correlation is the truth.
        if self.rule.iterated and block.a.means.size:
            fixed_point = self._fixed_point(block)
            block = replace(block, working=lambda role: fixed_point)
        return self._single_pass(block)

    def _single_pass(self, block: Block) -> Ratio:
        a, b = (
            Side(np.maximum(block.rows[role].size, 1), partial(block.working, role))
            for role in block.pair
        )
        weight = np.where(block.present, self.rule.weight(a, b), 0.0)
        return weighted_ratio(block, self.rule.within, weight)

    def _fixed_point(self, block: Block) -> Floats:
        """The nearest working correlation, in the direction of iteration, that returns itself."""

        def gain(working: Floats) -> Floats:
            ratio = self._single_pass(Block(block.rows, block.pair, lambda role: working))
            return _average_correlation(ratio) - working

        near = far = np.asarray(block.working(block.pair[0]))
        at_near = at_far = step = gain(near)
        # Estimates are kept in [0, 1], so the sign of the gain changes by the end of that range.
        while (short := (at_far * step > 0) & (np.abs(at_far) > 1e-14)).any():
            near, at_near = np.where(short, far, near), np.where(short, at_far, at_near)
            far, step = np.clip(far + step * short, 0, 1), 2 * step
            at_far = gain(far)
        # False position between the two ends. One that stays counts for half, so that both move.
        while (apart := (np.abs(at_far) > 1e-14) & (np.abs(far - near) > 1e-13)).any():
            new = far + (near - far) * divide(np.abs(at_far), np.abs(at_far - at_near)) * apart
            at_new = gain(new)
            crossed = at_new * at_far < 0
            near, at_near = np.where(crossed, far, near), np.where(crossed, at_far, at_near / 2)
            far, at_far = new, at_new
        return far


ANOVA = Named("anova", intraclass=True)
SRIVASTAVA = Named("srivastava", intraclass=False)


def resolve(scheme: str | Scheme, *, intraclass: bool) -> Scheme:
    """The scheme that a user named or passed."""
    if isinstance(scheme, Scheme):
        return scheme
    kind, table = ("intraclass", INTRACLASS) if intraclass else ("interclass", INTERCLASS)
    if not isinstance(scheme, str):
        raise InputError(
            f"An {kind} scheme is a name, a Weights or a BMatrices, not {type(scheme).__name__}."
        )
    return Named(choose(f"{kind} scheme", scheme, table), intraclass)


def first_pass(rows: Rows) -> Callable[[str], Number]:
    """Working correlations from the data: `anova`, averaged over traits, and kept in [0, 1]."""
    return partial(_working, rows, {})


def _working(rows: Rows, found: dict[str, Number], role: str) -> Number:
    if role not in found:
        try:
            ratio = ANOVA._ratio(Block(rows, (role, role), lambda role: 0.0))
            found[role] = _average_correlation(ratio)
        except UnestimableError:
            found[role] = 1.0  # With one member in each family, any value gives d = 1.
    return found[role]


def _average_correlation(ratio: Ratio) -> Floats:
    correlations = divide(ratio.cross.variances, ratio.total_a.variances)
    return np.asarray(np.clip(correlations.mean(axis=0), 0, 1))
