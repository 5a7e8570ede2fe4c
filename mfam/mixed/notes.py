"""What a user is told of a fitted mixed model: of its terms, and of its maximum."""

import numpy as np

from mfam._errors import ConvergenceWarning, counted, listing, option
from mfam._notes import Note, doubt, fact, warning
from mfam.inference.sandwich import ENOUGH_CLUSTERS
from mfam.mixed.estimator import MixedEstimator
from mfam.mixed.factors import factor_codes
from mfam.mixed.identify import described
from mfam.mixed.sandwich import n_effective


def notes_on_terms(fit: MixedEstimator) -> list[Note]:
    """The notes on the relationships, on unknown levels, and on traits that are recorded once."""
    random, records, data = fit.random, fit.records, fit.spec.pedigree_data
    notes = [note for term in random.terms for note in term.relationship.notes()]
    for name in fit.spec.factors:
        codes = factor_codes(name, records, data)
        if n_unknown := len(np.unique(codes[codes >= len(records)])):
            who = counted(n_unknown, "individual has", "individuals have")
            finding = f"{who} an unknown {name!r}, and an effect of their own."
            notes.append(fact("unknown_level", finding))
    if "T" in fit.spec.letters and data.birth is None:
        finding = "The pedigree marks only identical twins, so T is what they alone share."
        remedy = "If it has fraternal twins too, make their births a random factor in place of T."
        notes.append(fact("identical_twins_only", finding, remedy))
    if "PE~E" in random.names:
        once = np.compress(~random.components["PE"].touches, random.groups.labels)
        finding = (
            f"No individual has several values of {listing(once)}, so E holds all of the "
            "environment there. PE~E is its covariance with the PE of the other traits."
        )
        unweighted = " The weights apply to those alone." if fit.spec.weights else ""
        notes.append(fact("recorded_once", finding + unweighted))
    return notes


def notes_on_maximum(fit: MixedEstimator) -> list[Note]:
    """The notes on convergence, on the boundary, and on covariances that the data leave open."""
    if not fit.converged:
        finding = f"The fit did not converge in {counted(fit.n_iterations, 'step')}."
        remedy = "Fit fewer traits or components."
        return [warning("not_converged", finding, remedy, ConvergenceWarning)]
    notes = []
    if fit.spec.sandwich and (n_clusters := n_effective(fit.cluster)) < ENOUGH_CLUSTERS - 0.5:
        finding = (
            f"There are too few clusters for reliable sandwich errors (as good as "
            f"{n_clusters:.0f} of equal size; {ENOUGH_CLUSTERS} are needed)."
        )
        remedy = f"Transform a trait that is not normal, and use {option('covariance', 'normal')}."
        notes.append(doubt("few_clusters", finding, remedy))
    if fit.singular:
        finding = (
            f"The maximum is on the boundary for {listing(fit.singular)}, where a variance is zero "
            "or traits are perfectly correlated."
        )
        notes.append(fact("on_boundary", finding, "Quote intervals, and not standard errors."))
    moved = [np.flatnonzero(direction) for direction in fit.hidden.values()]
    if alone := [numbers for numbers in moved if len(numbers) == 1]:
        names, _ = described(fit.random, np.concatenate(alone))
        finding = f"No data bear on some covariances of {listing(names)}, which are left blank."
        notes.append(fact("no_estimate", finding))
    if together := [numbers for numbers in moved if len(numbers) > 1]:
        names, traits = described(fit.random, np.concatenate(together))
        finding = (
            f"The data cannot tell {listing(names)} apart in some covariances among "
            f"{listing(traits, 4)}, which are left blank. No other estimate depends on them."
        )
        notes.append(fact("confounded", finding, "For one of them, fit a model without the other."))
    return notes
