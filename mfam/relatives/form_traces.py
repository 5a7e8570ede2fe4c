"""H[f, t, g, v] = tr(B_f' K_t B_g K_v'): all that a pedigree adds to the covariance of two forms.

With S_ik = Cov(x_i, x_k) = sum_t C_t[i, k] K_t, and normal traits,

    Cov(x_i' B_f x_j, x_k' B_g x_l) = tr(B_f' S_ik B_g S_jl') + tr(B_f' S_il B_g' S_jk')

H holds no trait, so once it is known an entry costs the same in any pedigree. It affects only the
errors, and comes from a few random probes, on a sample of the pedigrees if they are many.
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
from mfam.relatives.projection import Weighting

#: With so few sources of variation, each has a probe of its own and H is exact.
EXACT_SOURCES = 200
#: Sets of probes are added until they leave so little noise in a standard error; but there are
#: at least, and at most, so many sets; and no more once they have made so many numbers.
_PRECISION, _FEWEST_SETS, _MOST_SETS, _MOST_WORK = 0.015, 4, 40, 6e7
_MOST_COLOURS, _BLOCK = 12, 1 << 22


class FormTraces(NamedTuple):
    """The traces of one set of forms with itself.

    Attributes:
        mix: The combinations of the Q that `tensor` is of.
        drift: On (form, kernel), the bias of each form for a unit weight of each kernel.
        units: For each kernel, how many independent groups would inform it as well: the
            Satterthwaite degrees of freedom of its form, were that kernel the whole covariance.
        monte_carlo_error: The noise that the probes leave in a standard error, as a share of it.
    """

    tensor: Floats
    mix: Floats
    drift: Floats
    units: Floats
    n_sets: int
    monte_carlo_error: float


def couple(ratios: RelationshipForms, seed: int) -> FormTraces:
    """H for some forms with themselves."""
    mirror, sets = ratios.basis.mirror, _sets(ratios, ratios, seed)
    total, probed, monte_carlo_error = np.zeros(()), 0, 0.0
    gauges: list[Floats] = []
    for tensor, sample, work in track(islice(sets, _MOST_SETS), "Errors"):
        if not gauges:
            drift = ratios.drift(sample)
        total, probed = total + tensor, probed + work
        gauges.append(_gauge(ratios, tensor))
        if len(gauges) >= _FEWEST_SETS:
            noise = divide(np.var(gauges, axis=0, ddof=1), np.mean(gauges, axis=0) ** 2)
            monte_carlo_error = float(np.sqrt(noise.max(initial=0) / len(gauges)) / 2)
            if monte_carlo_error <= _PRECISION or probed >= _MOST_WORK:
                break
    total = (total + total[:, mirror][..., mirror].transpose(2, 1, 0, 3)) / (2 * len(gauges))
    mix = ratios.calibrated(total)
    tensor, form = _mixed(mix, total, mix), ratios.triples[:, 0]
    kernel = np.arange(len(form))
    units = 1 / np.maximum(tensor[form, kernel, ratios.mirror[form], mirror[kernel]], 1e-300)
    return FormTraces(tensor, mix, drift, units, len(gauges), monte_carlo_error)


def couple_two(
    first: RelationshipForms,
    second: RelationshipForms,
    own: tuple[FormTraces, FormTraces],
    seed: int,
) -> Floats:
    """H for forms on two different sets of people."""
    total, n_sets = np.zeros(()), 0
    for tensor, _, _ in islice(_sets(first, second, seed), max(c.n_sets for c in own)):
        total, n_sets = total + tensor, n_sets + 1
    return _mixed(own[0].mix, total / n_sets, own[1].mix)


def _mixed(first: Floats, tensor: Floats, second: Floats) -> Floats:
    return np.asarray(np.einsum("af,ftgv,bg->atbv", first, tensor, second, optimize=True))


def _gauge(ratios: RelationshipForms, tensor: Floats) -> Floats:
    """Each relationship's variance in a plausible model, by which to judge the probes' noise."""
    basis, ratio = ratios.basis, ratios.projection.ratio
    mix = ratios.mix[[kernel for kernel in basis.place.values() if ratios.kept[kernel]]]

    def variances(ratio: float) -> Floats:
        model = basis.additive(ratio)
        return np.asarray(
            np.einsum("af,fg,ag->a", mix, np.moveaxis(tensor, 1, 2) @ model @ model, mix)
        )

    if ratios.of_kernels:
        return divide(variances(0.5 + 2 * ratio), variances(ratio))
    return variances(1)


def _sets(
    first: RelationshipForms, second: RelationshipForms, seed: int
) -> Iterator[tuple[Floats, PedigreeSample, int]]:
    """Independent estimates of H for the Q, each with its sample and the work that it took."""
    kinship, rng = first.kinship, np.random.default_rng([seed, 2])
    paths = first.paths if second is first else np.vstack([first.paths, second.paths])
    for sample in kinship.samples(paths, rng):
        weighting, n = first.projection.on_sample(sample), len(sample.piece)
        exact = weighting.n_sources <= EXACT_SOURCES
        n_colours = weighting.n_sources if exact else int(np.clip(SAMPLE // n, 1, _MOST_COLOURS))
        probes = weighting.draw(n_colours, rng) * np.sqrt(sample.weight)[:, None]
        tensor = _probed(first, second, (weighting, second.projection.on_sample(sample)), probes)
        turned = tensor[first.mirror][:, :, second.mirror].transpose(0, 3, 2, 1)
        yield (tensor + turned) / 2, sample, n * n_colours * len(first.mirror) * len(first.basis)
        if exact:
            return


def _probed(
    first: RelationshipForms,
    second: RelationshipForms,
    weightings: tuple[Weighting, Weighting],
    probes: Floats,
) -> Floats:
    """The sum over probes y of (K_t' P_1 Q_f y)' P_2 (Q_g P_2 K_v' y)."""
    basis, piece, (n, width) = first.basis, weightings[0].piece, probes.shape

    def twice(
        outer: Callable[..., Floats], weighting: Weighting, inner: Callable[..., Floats]
    ) -> Iterator[tuple[slice, Floats]]:
        """For some of the inner matrices, the products on (person, probe, outer, inner)."""
        once = np.moveaxis(inner(piece, probes), 0, -1)
        for run in chunks(once.shape[-1], n * width * len(basis), _BLOCK):
            images = outer(piece, weighting @ once[..., run].reshape(n, -1))
            yield run, images.reshape(len(images), n, width, -1).transpose(1, 2, 0, 3)

    left = np.empty((n, width, len(basis), len(first.mirror)))
    for run, images in twice(basis.times, weightings[0], first.raw):
        left[..., run] = images
    rights = twice(second.raw, weightings[1], basis.times)
    if second is first and first.of_kernels:
        runs = chunks(len(basis), n * width * len(basis), _BLOCK)
        rights = ((run, left[..., run]) for run in runs)
    tensor = np.empty((*left.shape[2:], len(second.mirror), len(basis)))
    for run, images in rights:
        right = (weightings[1] @ images.reshape(n, -1)).reshape(n * width, -1)
        products = left.reshape(n * width, -1).T @ right
        tensor[..., run] = products.reshape(*tensor.shape[:3], -1)
    return np.asarray(tensor[basis.mirror][..., basis.mirror].swapaxes(0, 1))
