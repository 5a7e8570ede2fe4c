"""The analyses whose results release 0.2.0 stored in v2/.

At a release, `python -m tests.released.analyses FOLDER` stores them again, in a new folder.
"""

import contextlib
import sys
import tempfile
import warnings
from functools import cache
from importlib.resources import files
from pathlib import Path

import numpy as np

import mfam
from mfam import genetics
from mfam.cli import main

TRAITS, ADJUST = ["height", "weight", "pressure"], ["sex", "age"]
PEDIGREE = str(files("mfam.datasets") / "simulated_pedigree.csv")
LINKS = ["--id", "id", "--father", "father", "--mother", "mother", "--twins", "twin"]
COMMANDS = {
    "relatives": ["relatives", PEDIGREE, *LINKS, "--traits", *TRAITS[:2], "--adjust", *ADJUST],
    "matrices": ["example", "simulated", "--adjust", *ADJUST, "--matrices"],
}


def with_gaps(families):
    """Every seventh, eleventh or thirteenth value of the three traits is missing."""
    for trait, step in zip(TRAITS, (7, 11, 13), strict=True):
        families = families.transform(
            lambda values, step=step: np.where(np.arange(len(values)) % step, values, np.nan), trait
        )
    return families


def relatives(gaps=False, **options):
    people = mfam.datasets.simulated_pedigree()
    return mfam.estimate_relatives(with_gaps(people) if gaps else people, adjust=ADJUST, **options)


def nuclear(estimator=mfam.estimate, gaps=False, **options):
    families = mfam.datasets.simulated()
    return estimator(with_gaps(families) if gaps else families, adjust=ADJUST, **options)


pedigree_fit, nuclear_fit = cache(relatives), cache(nuclear)

ANALYSES = {
    "pedigree": lambda: pedigree_fit().to_xarray(),
    "pedigree_cov": lambda: pedigree_fit().cov("parent", "sib").to_dataset(),
    "pedigree_phenotypic": lambda: pedigree_fit().phenotypic(),
    "pedigree_compare": lambda: pedigree_fit().compare("sib", "half_sib"),
    "pedigree_sandwich": lambda: relatives(covariance="sandwich").to_xarray(),
    "pedigree_pearson": lambda: relatives(weights="pairwise", by_sex="sib").to_xarray(),
    "pedigree_gaps": lambda: relatives(True, missing="pairwise", cross_traits=False).to_xarray(),
    "pairwise": lambda: nuclear(gaps=True, missing="pairwise").to_xarray(),
    "likelihood_gaps": lambda: nuclear(mfam.maximum_likelihood, True, missing="use").to_xarray(),
    "sandwich": lambda: nuclear(covariance="sandwich").to_xarray(),
    "wald_test": lambda: nuclear(covariance="sandwich").wald_test(diagonal="child-child"),
    "components_pedigree": lambda: genetics.variance_components(pedigree_fit(), model="ACE"),
    "components_nuclear": lambda: genetics.variance_components(nuclear_fit()),
    "heritability": lambda: genetics.heritability(pedigree_fit(), "half_sib"),
    "genetic_correlation": lambda: genetics.genetic_correlation(nuclear_fit(), "mother-child"),
    "rao": lambda: genetics.rao_intraclass(nuclear_fit()),
}


def run(name):
    """One analysis. What it warns of is tested elsewhere."""
    with warnings.catch_warnings(action="ignore", category=mfam.MfamWarning):
        return ANALYSES[name]()


def run_command(name, folder):
    """Write what one command prints, and its CSV file and workbook."""
    outputs = [part for suffix in ("csv", "xlsx") for part in ("-o", f"{folder}/{name}.{suffix}")]
    with (
        open(f"{folder}/{name}.txt", "w", encoding="utf-8") as text,
        contextlib.redirect_stdout(text),
    ):
        assert main([*COMMANDS[name], *outputs]) == 0


if __name__ == "__main__":
    folder = Path(sys.argv[1] if sys.argv[1:] else tempfile.mkdtemp())
    for name in ANALYSES:
        run(name).to_netcdf(folder / f"{name}.nc", engine="scipy")
    for name in COMMANDS:
        run_command(name, folder)
