"""The weights omega and nu that a form gives to the scatter within families."""

from dataclasses import dataclass

import numpy as np

from mfam._linalg import divide
from mfam._stacks import Number, agreed, dot
from mfam._typing import Floats
from mfam.forms.matrices import Matrix
from mfam.forms.quadratic import Form, UnestimableError
from mfam.reduction.rows import RoleRows

WITHIN_RULES = ("pooled", "unbiased", "product_moment")


@dataclass(frozen=True)
class Target:
    """What a form of one role with itself estimates: C + `share` A."""

    symbol: str
    share: float

    def required(self, matrix: Matrix, role: RoleRows) -> Number:
        """The sum of w_f (k_f - 1) that makes the form unbiased (Konishi and Khatri's 3.2)."""
        return dot(matrix.diagonal, self.share - role.inverse_size)

    def by_family(self, diagonal: Floats, role: RoleRows) -> Floats:
        """The weights with which each family meets that condition alone, given its B[f, f]."""
        omega = diagonal * role.inverse_size
        return omega if self.share else -divide(omega, role.size - 1)


TOTAL = Target("omega", 1.0)
SIBS = Target("nu", 0.0)


def role_form(
    name: str, role: RoleRows, matrix: Matrix, target: Target, weight: Floats | None, used: Floats
) -> Form:
    """The form of a role with itself.

    Args:
        weight: The within weights, or None for the one constant that makes the form unbiased.
            Covariates take degrees of freedom, so with covariates they are scaled to do the same.
        used: 1 for the rows that the block uses, and 0 for the others.
    """
    if not agreed((used * role.size > 1).any(axis=0)):
        return Form(role, role, matrix)
    if weight is None or role.adjusted:
        shape = used if weight is None else weight
        achieved = dot(shape, role.within.residual_df)
        if agreed(achieved == 0):
            raise UnestimableError(
                f"the covariates leave no variation within families in role {name!r}. "
                "Adjust for fewer, or use slopes='pooled'."
            )
        weight = shape * (target.required(matrix, role) / achieved)
    return Form(role, role, matrix, np.asarray(weight))
