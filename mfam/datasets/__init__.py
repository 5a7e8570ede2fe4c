"""Small studies to try mfam on. Three are historical measurements, and four are simulated."""

from collections.abc import Sequence
from importlib.resources import files
from typing import Any

import pandas as pd

from mfam._notes import fact
from mfam.families.container import Families, family_data
from mfam.intake.long import from_long
from mfam.intake.readers import from_pedigree
from mfam.intake.twins import from_twins

__all__ = [
    "frets",
    "galton",
    "simulated",
    "simulated_nests",
    "simulated_pedigree",
    "simulated_twins",
    "smith",
]

_TRAITS = ("height", "weight", "pressure")


def galton() -> Families:
    """Heights in inches of 934 adult children and their parents, in 205 families.

    The roles are father, mother, son and daughter. Francis Galton collected the data (1886,
    Journal of the Anthropological Institute 15). James Hanley published them from Galton's notebook
    (2004, The American Statistician 58), in Beverley Shipley's transcription. The values are those
    of `GaltonFamilies` in the R package HistData.
    """
    return _load("galton", ["father", "mother", "son", "daughter"], ["height"])


def smith() -> Families:
    """The pattern intensity of fingers in 14 Polish families.

    The roles are father, mother, brother and sister. The data are D. Z. Loesch's, from Table 1 of
    Smith (1980, Annals of Human Genetics 43). The fathers' values are as printed; they add up to
    58, though the printed total is 55.
    """
    return _load("smith", ["father", "mother", "brother", "sister"], ["pattern_intensity"])


def frets() -> Families:
    """Head length and breadth in millimetres of the first two adult sons in 25 families.

    The one role is brother, and `birth_order` is a covariate. G. P. Frets made the measurements
    (1921, Genetica 3). The values are those of `frets` in the R package boot.
    """
    return _load("frets", ["brother"], ["length", "breadth"], ["birth_order"])


def simulated() -> Families:
    """Simulated height (cm), weight (kg) and blood pressure (mmHg) in 300 families.

    Nobody here is real. The roles are father, mother and child, and some parents are absent. The
    covariates `sex` and `age` shift the means. Given those, the traits are normal and additive,
    with heritabilities 0.7, 0.5 and 0.3, random mating and no shared environment. The genetic
    correlations are 0.5 (height and weight), 0.3 (weight and pressure) and 0.
    """
    return _marked(_load("simulated", ["father", "mother", "child"], _TRAITS, ["sex", "age"]))


def simulated_pedigree() -> Families:
    """The traits of `simulated`, by the same model, in 80 pedigrees of three generations.

    Nobody here is real. Some individuals marry twice, some are identical twins, and a tenth are not
    measured. The covariates are `sex` and `age`. Analyse them with `estimate_relatives`.
    """
    links: dict[str, Any] = {"id": "id", "father": "father", "mother": "mother", "twins": "twin"}
    table = _table("simulated_pedigree")
    return _marked(from_pedigree(table, **links, traits=_TRAITS, covariates=["sex", "age"]))


def simulated_nests() -> Families:
    """Simulated tarsus length (mm) and body mass (g) of cross-fostered chicks, over six years.

    No bird here is real. Half of each brood was reared in another nest, and the breeders of later
    years were chicks before. The covariates are `sex`, the rearing `nest` and the `year`. Given
    sex, the proportions of variance of tarsus and mass are 0.4 and 0.2 additive, 0.15 and 0.35 from
    the nest, and 0.05 and 0.1 from the year. The genetic correlation is 0.5, and that of the nests
    is 0.7. Analyse them with `mixed_model`.
    """
    links: dict[str, Any] = {"id": "id", "father": "father", "mother": "mother"}
    table, covariates = _table("simulated_nests"), ["sex", "nest", "year"]
    return _marked(from_pedigree(table, **links, traits=["tarsus", "mass"], covariates=covariates))


def simulated_twins() -> Families:
    """Simulated height (cm), weight (kg) and asthma in 500 identical and 500 fraternal pairs.

    Nobody here is real. The covariates `sex` and `age` shift the means of height and weight. Given
    those, the heritabilities are 0.8 and 0.6, the genetic correlation is 0.5, and there is no
    shared environment. Asthma is ordinal: 15% have it, and its liability has a heritability of 0.6
    and a genetic correlation of 0.3 with weight. For `mixed_model`, select the other two traits.
    """
    layout: dict[str, Any] = {"zygosity": "zyg", "family": "pair", "suffixes": ("1", "2")}
    table, traits = _table("simulated_twins"), ["height", "weight", "asthma"]
    return _marked(from_twins(table, **layout, traits=traits, ordinal="asthma", covariates="age"))


def _marked(families: Families) -> Families:
    data, note = family_data(families), fact("simulated", "These data are simulated.")
    return Families(data.with_members(data.members, [note], data.pedigree_data))


def _table(name: str) -> pd.DataFrame:
    with (files(__name__) / f"{name}.csv").open(encoding="utf-8") as text:
        return pd.read_csv(text, dtype={"family": str})


def _load(
    name: str, roles: Sequence[str], traits: Sequence[str], covariates: Sequence[str] = ()
) -> Families:
    table, by_role = _table(name), dict.fromkeys(roles, traits)
    return from_long(table, family="family", role="role", traits=by_role, covariates=covariates)


def __dir__() -> list[str]:
    return __all__
