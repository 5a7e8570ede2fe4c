"""Each warning's remedy, applied as it is printed: python -m tests.simulations.remedies.

A row of `FAULTS` simulates one fault. Its remedy must move the estimate towards the truth. The
tempting steps that do not mend it must leave a warning standing.
"""

import ast
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from inspect import signature

import numpy as np
import pandas as pd

import mfam
from tests import pedigrees
from tests.mixed import studies
from tests.simulations.common import generator, main, show

ESTIMATE, LIKELIHOOD = mfam.estimate, mfam.maximum_likelihood
RELATIVES, MIXED = mfam.estimate_relatives, mfam.mixed_model
#: Every study has this heritability, unless its row says otherwise.
H2 = 0.4


@dataclass(frozen=True)
class Analysis:
    """A table, how it is read, and how it is fitted. `then` holds calls on the families."""

    table: pd.DataFrame
    method: Callable
    options: dict = field(default_factory=dict)
    reading: dict = field(default_factory=dict)
    then: tuple = ()

    def run(self):
        """The fit, and its warnings by their codes."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", mfam.MfamWarning)
            if "family" in self.table:
                traits = [name for name in self.table if re.fullmatch(r"t\d", name)]
                families = mfam.from_long(
                    self.table, family="family", traits=traits, **self.reading
                )
            else:
                families = pedigrees.read(self.table, **self.reading)
            for call in self.then:
                families = eval(call, {"families": families})
            fit = self.method(families, **self.options)
        return fit, {note.code: note for note in fit.notes if note.level == "warning"}

    def given(self, **options):
        return replace(self, options=self.options | options)

    def with_column(self, name, values):
        """The analysis, adjusted for one more column."""
        reading = self.reading | {"covariates": [*self.reading.get("covariates", ()), name]}
        table = self.table.assign(**{name: values})
        return replace(self, table=table, reading=reading).given(adjust=name)


def as_printed(analysis, remedy):
    """The analysis after the first call, or the arguments, that a remedy spells out."""
    if call := re.search(r"families\.\w+\([^)]*\)", remedy):
        return replace(analysis, then=(*analysis.then, call[0]))
    if people := re.search(r"missing value for ((?:'\d+'(?:, )?)+)", remedy):
        table, ids = analysis.table, list(map(int, re.findall(r"\d+", people[1])))
        return replace(analysis, table=table.assign(t0=table.t0.mask(table.id.isin(ids))))
    arguments = re.findall(r"(\w+)=('[^']*'|\[[^]]*\])", remedy)
    options = {name: ast.literal_eval(value) for name, value in arguments}
    if name := re.search(r"mfam\.(\w+)", remedy):
        method = getattr(mfam, name[1])
        kept = {k: v for k, v in analysis.options.items() if k in signature(method).parameters}
        if method is not analysis.method and method is MIXED:
            kept = {}
        return replace(analysis, method=method, options=kept | options)
    if "categorical" in options:
        return replace(analysis, reading=analysis.reading | options)
    assert options, f"Nothing to apply in: {remedy}"
    return analysis.given(**options)


def additive(fit, first=0, second=0):
    """The heritability, or two traits' coheritability; from nuclear families, by their sibs."""
    if isinstance(fit, mfam.MixedModel):
        return fit.components().estimate.sel(component="A").values[first, second]
    if ("child", "child") in fit.pairs:
        return 2 * fit.intraclass("child").estimate.values[first, second]
    parts = mfam.genetics.variance_components(fit)
    return parts.estimate.sel(component="A").values[first, second]


# The studies.


def sibs(rng, sizes=(2, 3, 4) * 200, h2=H2):
    family = np.repeat(np.arange(len(sizes)), sizes)
    shared, rest = rng.normal(size=(2, len(family)))
    values = np.sqrt(h2 / 2) * shared[family] + np.sqrt(1 - h2 / 2) * rest
    return pd.DataFrame({"family": family, "t0": values})


def kin(rng, n_pedigrees=80):
    people = pedigrees.human(n_pedigrees, rng)
    return people.table(people.traits(H2, rng))


def study(rng, method):
    return sibs(rng) if method in (ESTIMATE, LIKELIHOOD) else kin(rng)


def sibship(table):
    if "family" in table:
        return table.family.to_numpy()
    return pd.factorize(np.where(table.father > 0, table.father * 1e6 + table.mother, -table.id))[0]


# The faults.


def slip(rng, method):
    table = study(rng, method)
    table.loc[rng.choice(table.index[table.t0.notna()]), "t0"] = 60
    return Analysis(table, method)


def odd_pair(rng, method):
    table = sibs(rng, [2] * 60, h2=1.8)
    table.loc[[0, 1], "t0"] = -2.5, 2.5
    return Analysis(table, method)


def lognormal(rng, method):
    table = study(rng, method)
    return Analysis(table.assign(t0=np.exp(1.2 * table.t0)), method)


def sexes_differ(rng, method):
    table = study(rng, method)
    reading = {} if "sex" in table else {"covariates": ["sex"]}
    table = table if "sex" in table else table.assign(sex=rng.choice(["f", "m"], len(table)))
    table["t0"] += 1.8 * table.sex.str.startswith("m")
    return Analysis(table, method, reading=reading)


def culled(rng, method, **options):
    """The second trait is unrecorded for the lowest 30% on the first; they correlate by 0.6."""
    genetic, residual = studies.matrix([H2, H2], 0.6), studies.matrix([1 - H2, 1 - H2], 0.6)
    if method is ESTIMATE:
        family = np.repeat(np.arange(800), 3)
        values = studies.effects(family, genetic / 2, rng)
        values += studies.effects(np.arange(len(family)), genetic / 2 + residual, rng)
        table = pd.DataFrame(values, columns=["t0", "t1"]).assign(family=family)
    else:
        people = pedigrees.human(120, rng)
        table = people.table(studies.values_of(people, rng, genetic, residual))
    table["t1"] = table.t1.mask(table.t0 < table.t0.quantile(0.3))
    return Analysis(table, method, options)


def covariate_gaps(rng, method):
    table = study(rng, method)
    table["age"] = pd.Series(rng.normal(size=len(table))).where(table.t0 < 0.6)
    return Analysis(table, method, {"adjust": "age"}, {"covariates": ["age"]})


def selected(rng, method):
    table = studies.selected_table(1200, rng, studies.matrix(H2), studies.matrix(1 - H2), 4)
    table["generation"] = (table.id - 1) // 300
    return Analysis(table, method, reading={"categorical": ["generation"]})


def numbered_herds(rng, method):
    table = sibs(rng, [4] * 500) if method is ESTIMATE else kin(rng, 120)
    table["herd"] = rng.integers(210, size=len(table))
    table["t0"] += rng.normal(size=210)[table.herd]
    return Analysis(table, method, {"adjust": "herd"}, {"covariates": ["herd"]})


def nests(rng, method, named=False):
    """A nest explains 0.3 of the variance, and a quarter of each brood moves to the next nest."""
    people = pedigrees.Population(rng)
    parents = [people.founders(120, sex, measured=0) for sex in (1, 0)]
    chicks = people.add(*np.repeat(parents, 8, axis=1))
    nest = np.full(len(people), np.nan)
    nest[chicks] = (np.arange(960) + 2) // 8 % 120
    table = people.table(people.traits(H2 / 0.7, rng), nest=nest)
    table["t0"] = (
        0.7**0.5 * table.t0 + 0.3**0.5 * rng.normal(size=120)[np.nan_to_num(nest).astype(int)]
    )
    return Analysis(table, method, reading={"categorical" if named else "covariates": ["nest"]})


def nests_as_fixed(rng, method):
    analysis = nests(rng, method, named=True)
    table = analysis.table
    table["nest"] = table.nest.where(table.nest < 118, 0).where(table.t0.notna())
    return analysis.given(adjust="nest")


def only_children(rng, method):
    table = sibs(rng, [1] * 1500 + [2] * 500)
    return Analysis(table.assign(t0=table.t0 * np.where(table.family < 1500, 1.25, 1)), method)


def litter_sizes(table):
    return np.bincount(sibship(table))[sibship(table)]


def litters(rng, method):
    people = pedigrees.Population(rng)
    parents = [people.founders(200, sex, measured=0) for sex in (1, 0)]
    people.add(*np.repeat(parents, rng.integers(2, 12, 200), axis=1))
    table = people.table(people.traits(H2, rng))
    return Analysis(table.assign(t0=table.t0 - 0.2 * litter_sizes(table)), method)


def higher_parents(rng, method):
    people = pedigrees.Population(rng)
    people.add(people.founders(4000, 1), people.founders(4000, 0))
    table = people.table(people.traits(0.7, rng))
    return Analysis(table.assign(t0=table.t0 + 0.25 * (table.father == 0)), method)


def wider_fraternal_twins(rng, method):
    people = pedigrees.Population(rng)
    for n_pairs, twins in ((2000, 1.0), (6000, 0.0)):
        parents = [people.founders(n_pairs, sex, measured=0) for sex in (1, 0)]
        people.add(*np.repeat(parents, 2, axis=1), twins=twins)
    table = people.table(people.traits(0.6, rng))
    return Analysis(table.assign(t0=table.t0 * np.where(table.twin.isna(), 1.08, 1)), method)


def twins_among_sibs(rng, method):
    people = pedigrees.Population(rng)
    parents = [people.founders(1200, sex, measured=0) for sex in (1, 0)]
    people.add(*np.repeat(parents, 2, axis=1), twins=0.5)
    return Analysis(people.table(people.traits(H2, rng)), method)


def missing_code(rng, method):
    table = sibs(rng)
    return Analysis(table.assign(t0=table.t0.mask(rng.random(len(table)) < 0.03, -99)), method)


# The remedies that are worded, and not spelled out as a call.


def adjusted_for_size(analysis, remedy):
    assert "a column of family sizes" in remedy
    return analysis.with_column("size", litter_sizes(analysis.table))


def adjusted_for_generation(analysis, remedy):
    assert "Adjust for age or generation" in remedy
    return analysis.with_column("older", 1.0 * (analysis.table.father == 0))


def standardised_by_group(analysis, remedy):
    assert "Standardise the trait within each" in remedy
    table = analysis.table
    return replace(
        analysis,
        table=table.assign(t0=table.t0 / table.groupby(table.twin.isna()).t0.transform("std")),
    )


def without_the_covariate(analysis, remedy):
    assert "leave it out of adjust=" in remedy
    return analysis.given(adjust=())


def with_the_code_declared(analysis, remedy):
    assert "na_values=" in remedy
    return replace(analysis, reading={"na_values": [-99]})


@dataclass(frozen=True)
class Fault:
    """A fault, and the code of the warning that it should draw.

    Attributes:
        tempting: Options that do not mend the fault, under each of which the warning must stay.
        alone: Whether no other warning may be drawn.
    """

    name: str
    code: str
    simulate: Callable
    methods: tuple
    truth: float = H2
    measure: Callable = additive
    apply: Callable = as_printed
    tempting: tuple = ()
    alone: bool = False


EVERY = (ESTIMATE, RELATIVES, MIXED)
CROSS = partial(additive, second=1)
PAIRWISE = {"missing": "pairwise"}
BY_GENERATION = {"adjust": "generation"}
FAULTS = [
    Fault("a slip", "outliers", slip, (*EVERY, LIKELIHOOD)),
    Fault("an odd pair", "influence", odd_pair, (ESTIMATE,), 1.8),
    Fault("a lognormal trait", "normality", lognormal, EVERY),
    Fault("sexes differ", "sex_and_role", sexes_differ, EVERY, alone=True),
    Fault("culling", "missing_values", culled, EVERY[:2], 0.6 * H2, CROSS, tempting=(PAIRWISE,)),
    Fault(
        "culling, pairwise",
        "missing_values",
        partial(culled, **PAIRWISE),
        EVERY[:2],
        0.6 * H2,
        CROSS,
        alone=True,
    ),
    Fault(
        "gaps in a covariate", "missing_values", covariate_gaps, EVERY, apply=without_the_covariate
    ),
    Fault(
        "selection",
        "selection",
        selected,
        (RELATIVES,),
        alone=True,
        tempting=(BY_GENERATION, BY_GENERATION | {"weights": "pairwise"}),
    ),
    Fault("many left out", "people_left_out", covariate_gaps, EVERY, apply=without_the_covariate),
    Fault("210 numbered herds", "covariates", numbered_herds, EVERY, alone=True),
    Fault("numbered nests", "shared_factor", nests, EVERY, alone=True),
    Fault("named nests", "shared_factor", partial(nests, named=True), (MIXED,), alone=True),
    Fault("a nest for each family", "levels_use_up_families", nests_as_fixed, (ESTIMATE,)),
    Fault("only children vary more", "only_children", only_children, (ESTIMATE,), alone=True),
    Fault("litter size", "family_size", litters, EVERY, apply=adjusted_for_size, alone=True),
    Fault("higher parents", "common_mean", higher_parents, (RELATIVES,), 0.7, alone=True),
    Fault(
        "higher parents, adjusted",
        "common_mean",
        higher_parents,
        (RELATIVES,),
        0.7,
        apply=adjusted_for_generation,
    ),
    Fault(
        "wider fraternal twins",
        "common_variance",
        wider_fraternal_twins,
        (RELATIVES,),
        0.6,
        alone=True,
    ),
    Fault(
        "wider fraternal twins, rescaled",
        "common_variance",
        wider_fraternal_twins,
        (RELATIVES,),
        0.6,
        apply=standardised_by_group,
    ),
    Fault("identical twins among sibs", "twins_among_sibs", twins_among_sibs, (ESTIMATE,)),
    Fault(
        "a code for missing",
        "outlying_values",
        missing_code,
        (ESTIMATE,),
        apply=with_the_code_declared,
    ),
]


def trial(fault, method, rng):
    """What comes of one study with a fault. Without the warning, there is no `after`."""
    analysis = fault.simulate(rng, method)
    fit, notes = analysis.run()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mfam.MfamWarning)
        outcome = {"warned": fault.code in notes, "before": fault.measure(fit)}
        outcome["others"] = sorted(notes.keys() - {fault.code})
        if outcome["warned"]:
            mended, left = fault.apply(analysis, notes[fault.code].remedy).run()
            outcome |= {"after": fault.measure(mended), "left": sorted(left)}
            outcome["stays"] = all(
                fault.code in analysis.given(**o).run()[1] for o in fault.tempting
            )
    return outcome


def remedies(n_runs=3):
    rows, failures = [], []
    for fault in FAULTS:
        for method in fault.methods:
            rng = generator("remedy", fault.name, method.__name__)
            runs = pd.DataFrame([trial(fault, method, rng) for _ in range(n_runs)])
            warned = runs[runs.warned].reindex(columns=["before", "after", "stays", "left"])
            before, after = warned.before.mean(), warned.after.mean()
            if not (abs(after - fault.truth) < abs(before - fault.truth) and warned.stays.all()):
                failures.append((fault.name, method.__name__))
            row = {"fault": fault.name, "fit": method.__name__, "warned": f"{len(warned)}/{n_runs}"}
            row |= {"truth": fault.truth, "before": before, "after": after}
            for name, codes in {"other warnings": runs.others, "afterwards": warned.left}.items():
                counts = codes.explode().value_counts()
                row[name] = ", ".join(f"{code} {n}" for code, n in counts.items())
            rows.append(row)
    show("Remedies, as printed", rows, decimals=2)
    assert not failures, failures


if __name__ == "__main__":
    main(remedies)
