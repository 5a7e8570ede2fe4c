"""`BMatrices`: Konishi and Khatri's class of estimators in its general form."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from mfam._errors import InferenceWarning, InputError, choose
from mfam._linalg import whitener
from mfam._notes import announce, warning
from mfam._typing import Floats, Ints
from mfam.families.container import Families, family_data
from mfam.families.family_data import FamilyData
from mfam.forms.named import first_pass, resolve
from mfam.forms.quadratic import Centring, Dense, Form, LowRank, Matrix, Ratio, UnestimableError
from mfam.forms.scheme import SIBS, TOTAL, Block, Scheme, Target, UserScheme, role_form
from mfam.forms.weights import Weights, along, frozen
from mfam.reduction.prepare import prepare_study
from mfam.reduction.rows import RoleRows

#: The most families for which a scheme will show its N x N matrices.
MOST_FAMILIES = 10_000
#: The relative rounding error that the checks on a user's matrices and weights allow.
_TOLERANCE = 1e-8


@dataclass(frozen=True, eq=False, repr=False)
class BMatrices(UserScheme):
    """Any estimator in Konishi and Khatri's class (their 3.3).

    With Y the earlier role's family means, X the later role's, and S the scatter within families,

        Sigma_m  = Y' B_m Y / tr B_m        Sigma_s  = (X' B_s X + sum omega S) / tr B_s
        Sigma_ms = Y' B_ms X / tr B_ms      Sigma_ss = (X' B_s X + sum nu S) / tr B_s

    The matrices are N x N along `families.ids`, with zero row and column sums. A family that lacks
    a role of the block has a zero row and column.

    Args:
        B_m: Positive semidefinite; `B_s` by default. Interclass only.
        B_s: Positive semidefinite; by default it takes away the unweighted mean.
        B_ms: Need not be symmetric; `B_s` by default. Interclass only.
        omega: One number or one for each family, not negative, for the later role; or two rows
            of N, for the earlier and the later role. By default, the constant that is unbiased.
        nu: One number or one for each family, with the same default. Intraclass only.

    Examples:
        >>> import mfam
        >>> families = mfam.datasets.smith()
        >>> ensemble = mfam.BMatrices.from_scheme("ensemble", families, ("mother", "father"))
        >>> ensemble.B_ms[0, :3].round(3)
        array([ 0.929, -0.071, -0.071])
    """

    B_m: Any = None
    B_s: Any = None
    B_ms: Any = None
    omega: Any = None
    nu: Any = None

    def __post_init__(self) -> None:
        for name, given in self._given().items():
            value = frozen(given, name)
            if not np.isfinite(value).all(axis=None):
                raise InputError(f"{name} has a value that is missing or infinite.")
            if name.startswith("B"):
                _check_matrix(name, value)
            if name == "omega" and (value < 0).any():
                raise InputError(f"omega must not be negative, but it has {value.min():g}.")
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
            object.__setattr__(self, name, value)
        object.__setattr__(self, "_scheme", _Matrices(self._given()))

    @classmethod
    def from_scheme(
        cls, scheme: str | Weights, families: Families, pair: Sequence[str]
    ) -> "BMatrices":
        """The matrices, omega and nu that a named scheme or `Weights` has for one block.

        Args:
            scheme: An intraclass scheme if the two roles are one, and otherwise an interclass one.
            families: The data. Individuals with a missing trait are left out, as in `estimate`.
            pair: The two roles, in either order. B_m belongs to the earlier one.
        """
        data = family_data(families)
        study = prepare_study(data)
        if isinstance(pair, str) or len(pair) != 2:
            raise InputError(f"A block is a pair of roles, such as ('mother', 'child'): {pair!r}.")
        a, b = sorted((choose("role", r, families.roles) for r in pair), key=families.roles.index)
        if len(families) > MOST_FAMILIES:
            raise InputError(
                f"The matrices of {len(families):,} families would be too large; the limit is "
                f"{MOST_FAMILIES:,}. Pass the scheme itself, which never builds them."
            )
        block = Block(study.by_family, (a, b), first_pass(study.by_family))
        try:
            ratio = resolve(scheme, intraclass=a == b).bound(data).ratio(block)
        except UnestimableError as error:
            raise InputError(f"The block ({a!r}, {b!r}) has no matrices: {error}") from None
        cross, earlier, later = (form.matrix.to_array() for form in ratio.forms)
        nu, omega_a, omega = (form.within_weight for form in ratio.forms)
        if a == b:
            return cls(B_s=later, omega=omega, nu=nu)
        if omega_a is not None:
            omega = np.stack([omega_a, np.zeros_like(omega_a) if omega is None else omega])
        return cls(earlier, later, cross, omega)

    def __repr__(self) -> str:
        shapes = (f"{name}=<array {np.shape(value)}>" for name, value in self._given().items())
        return f"BMatrices({', '.join(shapes)})"

    def _given(self) -> dict[str, Any]:
        """The arguments that the user gave, by name."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: value for name, value in values.items() if value is not None}


@dataclass(frozen=True, eq=False)
class _Matrices(Scheme):
    """The scheme of some `BMatrices`, whose checked arguments are `given` by name."""

    given: Mapping[str, Any]
    name = "B matrices"
    is_dense = True

    @property
    def by_family(self) -> bool:
        return True

    def bound(self, families: FamilyData) -> Scheme:
        n, lined_up = len(families), dict(self.given)
        for name, value in self.given.items():
            if name.startswith("B") and len(value) != n:
                raise InputError(
                    f"{name} has shape {value.shape}, but there are {n:,} families. "
                    "Give a row and a column for each of families.ids."
                )
            if not name.startswith("B") and (name, value.shape) != ("omega", (2, n)):
                lined_up[name] = along(value, families, name)
        return _Matrices(lined_up)

    def resampled(self, families: Ints) -> Scheme:
        raise InputError(
            "The bootstrap does not apply to BMatrices, which belong to one set of families. "
            "Use Weights, or another interval."
        )

    def ratio(self, block: Block) -> Ratio:
        block.check(block.present)
        later: Any = self.given.get("B_s")
        if block.intraclass and later is None and {"B_m", "B_ms"} & set(self.given):
            raise InputError("An intraclass block uses B_s, and these BMatrices have none.")
        if later is None:
            centring = Centring.of(block.present.astype(float), block.b.design[:, :1])
            later = centring.squares(block.rows.count).to_array()
        earlier, cross = (
            later if block.intraclass else self.given.get(name, later) for name in ("B_m", "B_ms")
        )
        used = np.logical_or.reduce(
            [b.any(axis=0) | b.any(axis=1) for b in (earlier, later, cross)]
        )
        if n_lacking := int((used & ~block.present).sum()):
            roles = list(dict.fromkeys(block.pair))
            raise UnestimableError(
                "the B matrices give weight to families that lack one of its roles "
                f"({n_lacking:,}). "
                f"Build them for families.select({roles}, having={roles}), and fit that; "
                "or set those rows and columns to zero."
            )
        for matrix in (earlier, later, cross):
            block.check(matrix.any(axis=1))
        fit_a = _covariate_projection(earlier, block.a)
        fit_b = _covariate_projection(later, block.b)
        n_covariates = max(fit_a[0].shape[1], fit_b[0].shape[1])
        block.check(used, n_covariates)

        def adjusted(matrix: Floats, left: tuple[Floats, ...], right: tuple[Floats, ...]) -> Matrix:
            if block.limit:
                return LowRank.diagonal_of(block.rows.count, np.diag(matrix))
            if n_covariates:
                matrix = matrix - left[1] @ (left[0].T @ matrix)
                matrix = matrix - (matrix @ right[0]) @ right[1].T
            return Dense(matrix)

        omega: Any = self.given.get("omega")
        omegas = omega if np.ndim(omega) == 2 else (None, omega)
        squares = adjusted(later, fit_b, fit_b)
        total_b = _checked_role_form(block, 1, squares, TOTAL, omegas[1])
        if block.intraclass:
            sibs = _checked_role_form(block, 1, squares, SIBS, self.given.get("nu"))
            return Ratio(sibs, total_b, total_b, used, n_covariates)
        total_a = _checked_role_form(block, 0, adjusted(earlier, fit_a, fit_a), TOTAL, omegas[0])
        only_earlier_has_sibs = total_b.within_weight is None and total_a.within_weight is not None
        if np.ndim(omega) == 1 and only_earlier_has_sibs and not block.limit:
            note = warning(
                "omega_unused",
                f"omega has no effect on the block {block.pair}: it belongs to the later role, "
                "which has one member.",
                "Give two rows to set the earlier role's.",
                InferenceWarning,
            )
            announce([note])
        products = Form(block.a, block.b, adjusted(cross, fit_a, fit_b))
        return Ratio(products, total_a, total_b, used, n_covariates)


def _covariate_projection(matrix: Floats, role: RoleRows) -> tuple[Floats, Floats]:
    """P and B P, where Q = I - P (B P)' takes the covariates out in the metric of B."""
    covariates = role.design[:, 1:]
    basis = covariates @ whitener(covariates.T @ matrix @ covariates, np.trace(matrix))
    return basis, matrix @ basis


def _checked_role_form(
    block: Block, side: int, matrix: Matrix, target: Target, weight: Floats | None
) -> Form:
    """A role's form, with a warning if the user's weights leave it biased."""
    name = block.pair[side]
    present = block.present.astype(float)
    role = block.rows[name]
    form = role_form(
        name, role, matrix, target, weight if weight is None else weight * present, present
    )
    if form.within_weight is not None and not block.limit:
        excess = float(form.within_coefficient) - target.within_coefficient
        if abs(excess) > _TOLERANCE:
            required = target.required(matrix, role)
            note = warning(
                "biased_within_weights",
                f"{target.symbol} breaks the condition for an unbiased covariance in role "
                f"{name!r}: the sum of {target.symbol} (k - 1) is "
                f"{required + excess * form.trace:.6g} and should be {required:.6g}, a shortfall "
                f"of {-excess * form.trace:.6g}.",
                f"Leave {target.symbol} out to meet it.",
                InferenceWarning,
            )
            announce([note])
    return form


def _check_matrix(name: str, matrix: Floats) -> None:
    """Raise an error unless a matrix meets Konishi and Khatri's conditions on B_m, B_s or B_ms."""
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"{name} must be a square matrix, but its shape is {matrix.shape}.")
    tolerance = _TOLERANCE * np.abs(matrix).max(initial=0)
    for axis, line in enumerate(("column", "row")):
        sums = matrix.sum(axis=axis)
        if (np.abs(sums) > tolerance).any():
            worst = int(np.abs(sums).argmax())
            raise InputError(
                f"Each {line} of {name} must sum to zero, or the estimate would depend on the "
                f"traits' means; {line} {worst} sums to {sums[worst]:.6g}."
            )
    if name != "B_ms":
        if (np.abs(matrix - matrix.T) > tolerance).any():
            raise InputError(f"{name} must be symmetric. Only B_ms need not be.")
        if (lowest := np.linalg.eigvalsh(matrix).min(initial=0)) < -tolerance:
            raise InputError(
                f"{name} must be positive semidefinite, but it has the eigenvalue {lowest:.6g}."
            )
    if np.trace(matrix) <= tolerance:
        raise InputError(f"The trace of {name} must be positive, but it is {np.trace(matrix):.6g}.")
