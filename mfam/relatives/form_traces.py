"""The traces H[f, t, g, v] = tr(B_f' K_t B_g K_v'), which give the covariance of quadratic forms.

B_f is the matrix of form f, and K_t a kernel. With S_ik = Cov(x_i, x_k) = sum_t C_t[i, k] K_t, and
normal traits,

    Cov(x_i' B_f x_j, x_k' B_g x_l) = tr(B_f' S_ik B_g S_jl') + tr(B_f' S_il B_g' S_jk')

H holds no trait, so once it is known an entry costs the same in any pedigree. It affects only the
standard errors. It comes from Hutchinson's trace estimator with a few random probes, on a sample of
the pedigrees if they are many.
"""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from mfam._linalg import chunks, divide
from mfam._progress import track
from mfam._typing import Floats
from mfam.relatives.forms import RelationshipForms
from mfam.relatives.kinship import SAMPLE, PedigreeSample
from mfam.relatives.projection import ProjectionBlock

#: With so few sources of variation, each has a probe of its own and H is exact.
EXACT_SOURCES = 200
#: Sets of probes are added until the relative Monte Carlo error of a standard error is this small.
_PRECISION = 0.015
#: The fewest sets of probes from which that Monte Carlo error is judged.
_FEWEST_SETS = 4
#: The most sets of probes.
_MOST_SETS = 40
#: No set is added once the probes have made so many numbers.
_MOST_WORK = 6e7
#: The most random probes in one set.
_MOST_PROBES = 12
#: How many numbers a block of products has.
_BLOCK_SIZE = 1 << 22


class FormTraces(NamedTuple):
    """The traces H of one set of forms with itself, and what follows from them.

    Attributes:
        tensor: H, on (form, kernel, form, kernel).
        mix: The coefficients of the matrices Q_r in the forms that `tensor` describes.
        form_bias: On (form, kernel), the bias of each form for a unit weight of each kernel.
        satterthwaite_df: For each kernel, the Satterthwaite degrees of freedom of its form, were
            that kernel the whole covariance: how many independent groups would inform it as well.
        n_sets: How many sets of probes were used.
        monte_carlo_error: The relative error that the probes leave in a standard error.
    """

    tensor: Floats
    mix: Floats
    form_bias: Floats
    satterthwaite_df: Floats
    n_sets: int
    monte_carlo_error: float


def traces_within(forms: RelationshipForms, seed: int) -> FormTraces:
    """Estimate H for one set of forms with itself, adding probes until it is precise enough."""
    mirror, sets = forms.basis.mirror, _probe_sets(forms, forms, seed)
    total = np.zeros(())
    total_work = 0
    monte_carlo_error = 0.0
    variances: list[Floats] = []
    for tensor, sample, work in track(islice(sets, _MOST_SETS), "Standard errors", most=_MOST_SETS):
        if not variances:
            form_bias = forms.form_bias(sample)
        total = total + tensor
        total_work += work
        variances.append(_monitored_variances(forms, tensor))
        if len(variances) >= _FEWEST_SETS:
            squared_cv = divide(np.var(variances, axis=0, ddof=1), np.mean(variances, axis=0) ** 2)
            monte_carlo_error = float(np.sqrt(squared_cv.max(initial=0) / len(variances)) / 2)
            if monte_carlo_error <= _PRECISION or total_work >= _MOST_WORK:
                break
    total = (total + total[:, mirror][..., mirror].transpose(2, 1, 0, 3)) / (2 * len(variances))
    mix = forms.calibrated(total)
    tensor = _combine(mix, total, mix)
    form = forms.triples[:, 0]
    kernel = np.arange(len(form))
    satterthwaite_df = 1 / np.maximum(
        tensor[form, kernel, forms.mirror[form], mirror[kernel]], 1e-300
    )
    return FormTraces(tensor, mix, form_bias, satterthwaite_df, len(variances), monte_carlo_error)


def traces_between(
    first: RelationshipForms,
    second: RelationshipForms,
    within: tuple[FormTraces, FormTraces],
    seed: int,
) -> Floats:
    """Estimate H between the forms of two different sets of people.

    Args:
        within: The traces of `first` with itself and of `second` with itself.
    """
    total, n_sets = np.zeros(()), 0
    for tensor, _, _ in islice(
        _probe_sets(first, second, seed), max(traces.n_sets for traces in within)
    ):
        total, n_sets = total + tensor, n_sets + 1
    return _combine(within[0].mix, total / n_sets, within[1].mix)


def _combine(first: Floats, tensor: Floats, second: Floats) -> Floats:
    """H for linear combinations of the Q_r, from H for the Q_r and each side's coefficients."""
    return np.asarray(np.einsum("af,ftgv,bg->atbv", first, tensor, second, optimize=True))


def _monitored_variances(forms: RelationshipForms, tensor: Floats) -> Floats:
    """Each relationship's sampling variance in a plausible model, to judge Monte Carlo error."""
    basis, ratio = forms.basis, forms.projection.ratio
    mix = forms.mix[[kernel for kernel in basis.place.values() if forms.kept[kernel]]]

    def variances(ratio: float) -> Floats:
        model = basis.additive_model(ratio)
        return np.asarray(
            np.einsum("af,fg,ag->a", mix, np.moveaxis(tensor, 1, 2) @ model @ model, mix)
        )

    if forms.is_minque:
        return divide(variances(0.5 + 2 * ratio), variances(ratio))
    return variances(1)


def _probe_sets(
    first: RelationshipForms, second: RelationshipForms, seed: int
) -> Iterator[tuple[Floats, PedigreeSample, int]]:
    """Independent estimates of H for the Q_r, each with its sample and the work that it took."""
    kinship, rng = first.kinship, np.random.default_rng([seed, 2])
    paths = first.paths if second is first else np.vstack([first.paths, second.paths])
    for sample in kinship.samples(paths, rng):
        weighting, n = first.projection.on_sample(sample), len(sample.piece)
        exact = weighting.n_sources <= EXACT_SOURCES
        n_probes = weighting.n_sources if exact else int(np.clip(SAMPLE // n, 1, _MOST_PROBES))
        probes = weighting.draw(n_probes, rng) * np.sqrt(sample.weight)[:, None]
        tensor = _hutchinson_traces(
            first, second, (weighting, second.projection.on_sample(sample)), probes
        )
        transposed = tensor[first.mirror][:, :, second.mirror].transpose(0, 3, 2, 1)
        yield (tensor + transposed) / 2, sample, n * n_probes * len(first.mirror) * len(first.basis)
        if exact:
            return


def _hutchinson_traces(
    first: RelationshipForms,
    second: RelationshipForms,
    weightings: tuple[ProjectionBlock, ProjectionBlock],
    probes: Floats,
) -> Floats:
    """Hutchinson's estimate of H: the sum over probes y of (K_t' P_1 Q_f y)' P_2 Q_g P_2 K_v' y."""
    basis, piece = first.basis, weightings[0].piece
    n, n_probes = probes.shape

    def apply_both(
        outer: Callable[..., Floats], weighting: ProjectionBlock, inner: Callable[..., Floats]
    ) -> Iterator[tuple[slice, Floats]]:
        """Blocks of outer @ P @ inner @ probes, on (person, probe, outer, inner)."""
        once = np.moveaxis(inner(piece, probes), 0, -1)
        for run in chunks(once.shape[-1], n * n_probes * len(basis), _BLOCK_SIZE):
            block = outer(piece, weighting @ once[..., run].reshape(n, -1))
            yield run, block.reshape(len(block), n, n_probes, -1).transpose(1, 2, 0, 3)

    left = np.empty((n, n_probes, len(basis), len(first.mirror)))
    for run, block in apply_both(basis.apply_all, weightings[0], first.apply_matrices):
        left[..., run] = block
    right_blocks = apply_both(second.apply_matrices, weightings[1], basis.apply_all)
    if second is first and first.is_minque:
        runs = chunks(len(basis), n * n_probes * len(basis), _BLOCK_SIZE)
        right_blocks = ((run, left[..., run]) for run in runs)
    tensor = np.empty((*left.shape[2:], len(second.mirror), len(basis)))
    for run, block in right_blocks:
        right = (weightings[1] @ block.reshape(n, -1)).reshape(n * n_probes, -1)
        products = left.reshape(n * n_probes, -1).T @ right
        tensor[..., run] = products.reshape(*tensor.shape[:3], -1)
    return np.asarray(tensor[basis.mirror][..., basis.mirror].swapaxes(0, 1))
