"""The check of a mixed model's fit: python -m tests.simulations.goodness [part]."""

import ast
import re
import sys
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

import mfam
from tests import pedigrees
from tests.mixed import studies
from tests.mixed.studies import effects, matrix
from tests.simulations.common import generator, main, per_cent, show

ONE = matrix(1.0)


# Each study has about n individuals, and comes with the arguments of its model.


def twin_table(n, rng, h2=0.4, sex_correlation=1.0, p=1):
    """A row for each twin. A quarter of the pairs are of unlike sex."""
    unit = matrix(np.ones(p), 0.5)
    genes = [studies.twin_values(n // 2, rng, h2 * unit, 0 * unit) for _ in range(2)]
    table, traits = genes[0], [f"t{k}" for k in range(p)]
    male = rng.integers(2, size=len(table))
    male = np.where(table.role == "mz", male[::2].repeat(2), male)
    of_males = sex_correlation * table[traits] + np.sqrt(1 - sex_correlation**2) * genes[1][traits]
    table[traits] = np.where(male[:, None], of_males, table[traits])
    table[traits] += effects(table.index, (1 - h2) * unit, rng)
    return table.assign(sex=np.array(["F", "M"])[male], twin=table.index % 2 + 1)


def wide(table, **options):
    """Twins read from a row for each pair."""
    traits = [name for name in table if re.fullmatch(r"t\d", name)]
    columns = {
        f"{name}_{twin}": table[name][table.twin == twin].to_numpy()
        for name in table.columns.intersection([*traits, "sex"])
        for twin in (1, 2)
    }
    pairs = pd.DataFrame(columns).assign(zyg=table.get("zyg", table.role)[::2].to_numpy())
    return mfam.from_twins(pairs, zygosity="zyg", traits=traits, suffixes=("_1", "_2"), **options)


def fraternal_sd(ratio):
    def study(n, rng):
        table = twin_table(n, rng, 0.4 / 0.7)
        table["t0"] = 0.7**0.5 * table.t0 + effects(table.family, matrix(0.3), rng)[:, 0]
        return wide(table.assign(t0=table.t0 * np.where(table.role == "dz", ratio, 1))), {
            "model": "ACE"
        }

    return study


def twins_and_a_sib(n, rng, of_twins=0.15):
    people = pedigrees.Population(rng)
    children = people.add(*np.repeat([people.founders(n // 3, s) for s in (1, 0)], 3, axis=1))
    family, place = np.divmod(np.arange(len(children)), 3)
    is_identical = (place < 2) & (family % 2 == 0)
    people.twin[children[is_identical]] = family[is_identical]
    values = people.traits(0.4, rng, phenotypic=ONE - of_twins)[children]
    values += effects(2 * family + place // 2, matrix(of_twins), rng)
    role = np.where(is_identical, "mz", np.where(place < 2, "dz", "sib"))
    table = pd.DataFrame({"family": family, "role": role, "t0": values[:, 0]})
    return mfam.from_long(table, family="family", role="role", traits="t0"), {}


def nuclear(n, rng, h2=0.4, p=1):
    people = pedigrees.Population(rng)
    parents = [people.founders(n // 4, sex) for sex in (1, 0)]
    people.add(*np.repeat(parents, rng.integers(1, 4, n // 4), axis=1))
    return people, additive(people, rng, h2, p)


def additive(people, rng, h2, p=1):
    unit = matrix(np.ones(p), 0.5)
    return people.traits(h2 * unit, rng, phenotypic=unit)


def with_roles(people, values):
    role = np.where(people.father >= 0, "child", np.array(["mother", "father"])[people.sex])
    n_couples = (people.father < 0).sum() // 2
    family = np.where(people.father >= 0, people.father, np.arange(len(people)) % n_couples)
    table = people.table(values).assign(family=family, role=role)
    traits = [f"t{k}" for k in range(values.shape[1])]
    return mfam.from_long(table, family="family", role="role", traits=traits)


def narrow_children(read):
    def study(n, rng):
        people, values = nuclear(n, rng)
        return read(people, values * np.where(people.father < 0, 1, 0.7)[:, None]), {"model": "ACE"}

    return study


def other_genes(n, rng):
    return wide(twin_table(n, rng, 0.6, 0.3)), {"model": "ADE", "adjust": "sex"}


def swapped(n, rng):
    return wide(twin_table(n, rng, 0.68).drop(columns="sex"), identical="dz", fraternal="mz"), {}


def in_inches(n, rng):
    table = twin_table(n, rng, 0.68)
    return wide(table.assign(t0=(170 + 7 * table.t0) / np.where(table.twin == 2, 2.54, 1))), {}


def sex_unread(n, rng):
    table = twin_table(n, rng, 0.6).sort_values(["family", "sex"])
    table = table.assign(twin=np.arange(len(table)) % 2 + 1, t0=table.t0 + 1.5 * (table.sex == "M"))
    zygosity = table.role + table.groupby("family").sex.transform("sum")
    return wide(table.assign(zyg=zygosity).drop(columns="sex")), {}


def boxes(n, rng):
    birds, _, year = studies.fostered(n // 6, 6, rng)
    brood = pd.factorize(birds.mother)[0]
    box = pd.Series(brood).groupby(year).transform(lambda b: pd.factorize(b)[0]).to_numpy()
    values = studies.values_of(birds, rng, matrix(0.3), matrix(0.5), brood=(brood, matrix(0.2)))
    families = birds.families(values, box=box.astype(str), year=year.astype(str))
    return families, {"random": ["box", "year"]}


def mothers_genes(n, rng):
    people = pedigrees.closed(n // 6, 6, rng)
    values = studies.maternal(people, rng, matrix([0.15, 0.25]), matrix(0.6))
    return people.families(values), {}


def immigrants(n, rng):
    people = pedigrees.Population(rng)
    latest = people.founders(size := n // 6, np.arange(size) % 2)
    for generation in range(5):
        parents = [rng.choice(latest[people.sex[latest] == s], size // 3) for s in (1, 0)]
        if generation:
            parents[0][: size // 20] = people.founders(size // 20, 1)
        latest = people.add(*np.repeat(parents, 3, axis=1))
    is_late = (people.father < 0) & (np.arange(len(people)) >= size)
    genes = studies.RelationshipMatrix(people.pedigree, np.arange(len(people)))
    own = np.zeros((genes.n_nodes, 1))
    own[genes.node[is_late]] = 2.0
    return people.families(additive(people, rng, 0.4) + genes.inherited(own)), {}


def only_parents(n, rng):
    table = studies.selected_table(2 * n, rng, matrix(0.4), matrix(0.6), 5)
    table["generation"] = table.index * 5 // len(table)
    is_recorded = table.id.isin(table[["father", "mother"]].stack()) | (table.generation == 4)
    table["t0"] = table.t0.where(is_recorded)
    return pedigrees.read(table, categorical="generation"), {"adjust": "generation"}


class Fault(NamedTuple):
    """A study, its true value of a component, and words that only the right warning has."""

    study: Callable
    n: int
    truth: float
    cause: str
    component: str = "A"


SCALE = "a scale that differs"
FAULTS = {
    "fraternal SD 0.9": Fault(fraternal_sd(0.9), 6000, 0.4, SCALE),
    "fraternal SD 1.1": Fault(fraternal_sd(1.1), 6000, 0.4, SCALE),
    "fraternal SD 1.2": Fault(fraternal_sd(1.2), 2000, 0.4, SCALE),
    "twins share more": Fault(twins_and_a_sib, 9000, 0.4, "that twins share"),
    "children's SD 0.7, by role": Fault(narrow_children(with_roles), 1200, 0, SCALE, "C"),
    "children's SD 0.7, in a pedigree": Fault(
        narrow_children(pedigrees.Population.families), 1200, 0, SCALE, "C"
    ),
    "other genes in each sex": Fault(other_genes, 10_000, 0.6, "in the two sexes"),
    "swapped zygosities": Fault(swapped, 1000, 0.68, "Swapping them"),
    "twin 2 in inches": Fault(in_inches, 600, 0.68, "the same units"),
    "sex not read": Fault(sex_unread, 600, 0.6, "no sex was read"),
    "boxes in each year": Fault(boxes, 2400, 0.3, "'box' in each 'year'"),
    "mothers' genes": Fault(mothers_genes, 2400, 0.15, "mothers' genes"),
    "immigrants": Fault(immigrants, 1200, 0.4, "immigrants"),
    "records only for parents": Fault(only_parents, 1500, 0.4, "only parents have records"),
}


def as_printed(families, options, remedy):
    """The study after a remedy's first sentence; None, if that names a slip and no call."""
    first = remedy.split(". ")[0]
    if call := re.search(r"families\.transform\(.*\)", first):
        return eval(call[0], {"families": families}), options
    if added := re.fullmatch(r"Add '(.*)' to (\w+)=\.?", first):
        return families, options | {
            added[2]: [*np.atleast_1d(options[added[2]]).tolist(), added[1]]
        }
    if given := re.fullmatch(r"Use (\w+)=('.*'|True)\.?", first):
        return families, options | {given[1]: ast.literal_eval(given[2])}
    return None


def estimate(model, component):
    """A proportion and its error, as means over any groups; from the fit, without its limits."""
    from mfam.diagnostics.animal_model import proportions

    return proportions(model._fit, [component], "t0", pooled=True).iloc[0]


def trial(fault, rng, n=None):
    families, options = fault.study(n or fault.n, rng)
    model = mfam.mixed_model(families, **options)
    doubts = [note for note in model.notes if note.level == "warning"]
    right = [note for note in doubts if fault.cause in note]
    outcome = {"before": estimate(model, fault.component).estimate, "warned": bool(doubts)}
    outcome |= {"named": len(doubts) == len(right) == 1, "after": np.nan, "se": np.nan}
    outcome["first"] = (
        outcome["named"] and fault.cause in right[0].finding + right[0].remedy.split(". ")[0]
    )
    if outcome["first"] and (mended := as_printed(families, options, right[0].remedy)):
        model = mfam.mixed_model(mended[0], **mended[1])
        outcome["after"], outcome["se"] = estimate(model, fault.component)
        outcome["again"] = (model.diagnostics().verdict == "warning").any()
    return outcome | {"notes": doubts}


def faulty(n_runs=100):
    rows = []
    for name, fault in FAULTS.items():
        rng = generator("misfit", name)
        runs = pd.DataFrame(trial(fault, rng) for _ in range(n_runs))
        rows.append(
            {"study": name, "individuals": f"{fault.n:,}", "truth": f"{fault.truth:.2f}"}
            | {key: f"{runs[key].mean():.2f}" for key in ("before", "after", "se")}
            | {f"{key}, %": f"{per_cent(runs[key]):.0f}" for key in ("warned", "named", "first")}
        )
        print(rows[-1], file=sys.stderr)
    show("A wrong model: one warning that names the cause, and that puts it first", rows)


def in_pedigree(draw):
    def study(n, rng, h2, p):
        people = draw(n, rng)
        return people.families(additive(people, rng, h2, p)), {}

    return study


def of_studies(draw):
    def study(n, rng, h2, p):
        unit = matrix(np.ones(p), 0.5)
        return draw(n, rng, h2 * unit, (1 - h2) * unit), {}

    return study


def overlapping_table(n, rng, genetic, residual, n_years=12):
    """Each year, the best of those born in the last four years are the parents."""
    size, p = n // n_years // 2 * 2, len(genetic)
    genes = rng.multivariate_normal(np.zeros(p), genetic, size * n_years)
    errors = rng.multivariate_normal(np.zeros(p), residual, len(genes))
    year, sex = np.arange(len(genes)) // size, rng.integers(2, size=len(genes))
    parents = np.full((2, len(genes)), -1)
    for now in range(2, n_years):
        ranked = np.argsort(-(genes + errors)[:, 0])
        ranked = ranked[(now - 4 <= year[ranked]) & (year[ranked] < now)]
        sires, dams = (
            ranked[sex[ranked] == 1][: size // 5 + 1],
            ranked[sex[ranked] == 0][: size // 2],
        )
        born = year == now
        pairs = [rng.choice(sires, size // 2), np.resize(dams, size // 2)]
        parents[:, born] = np.repeat(pairs, 2, axis=1)
        genes[born] = genes[born] / 2**0.5 + genes[parents[:, born]].mean(axis=0)
    table = pd.DataFrame(genes + errors, columns=[f"t{k}" for k in range(p)])
    father, mother = parents + 1
    return table.assign(
        id=table.index + 1, father=father, mother=mother, twin=None, sex=np.array(["F", "M"])[sex]
    )


def clean_twins(n, rng, h2, p):
    model = str(rng.choice(["AE", "ACE", "ADE"]))
    return wide(twin_table(n, rng, h2, p=p)), {"model": model, "adjust": "sex"}


CLEAN = {
    "twins": clean_twins,
    "nuclear families": lambda n, rng, h2, p: (with_roles(*nuclear(n, rng, h2, p)), {}),
    "human pedigrees": in_pedigree(lambda n, rng: pedigrees.human(n // 18, rng, twins=0.1)),
    "a closed population": in_pedigree(lambda n, rng: pedigrees.closed(n // 5, 5, rng)),
    "inbred lines": of_studies(studies.inbred),
    "selection": of_studies(studies.selected),
    "overlapping generations": of_studies(lambda *a: pedigrees.read(overlapping_table(*a))),
    "culling": of_studies(
        lambda n, rng, a, e: studies.culled(n, rng, a, e) if len(a) > 1 else None
    ),
}


def clean_runs(name, n, p, n_runs):
    """The checks that warn in each of some studies in which the model holds."""
    rng = generator("fits", name, n, p)
    for _ in range(n_runs):
        families, options = CLEAN[name](n, rng, rng.uniform(0.1, 0.9), p)
        try:
            table = mfam.mixed_model(families, progress=False, **options).diagnostics()
        except mfam.InputError:
            continue
        yield table.finding[table.verdict == "warning"]


def clean(cells=((100, 1, 400), (100, 3, 100), (1000, 1, 400), (1000, 3, 100), (1000, 8, 30))):
    rows = []
    for name in CLEAN:
        for n, p, n_runs in cells:
            # Culling takes two traits, and overlapping generations make a large dense core.
            if (name != "culling" or p > 1) and (name != "overlapping generations" or n < 50_000):
                runs = list(clean_runs(name, n, p, n_runs))
                checks = Counter(check for run in runs for check in run.index)
                rows.append(
                    {"study": name, "individuals": f"{n:,}", "traits": p, "runs": len(runs)}
                    | {"warned": sum(len(run) > 0 for run in runs)}
                    | {"checks": ", ".join(f"{check} {k}" for check, k in checks.items())}
                )
                print(rows[-1], *(text for run in runs for text in run), sep="\n", file=sys.stderr)
    show("Studies in which the model holds", rows)


def large():
    clean([(10_000, 2, 20), (100_000, 1, 5)])


if __name__ == "__main__":
    main(faulty, clean, large)
