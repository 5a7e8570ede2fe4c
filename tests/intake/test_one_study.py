"""One study, in every format and every shape, gives one result and the same warnings."""

import bz2
import lzma

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import rdata
from numpy.testing import assert_allclose

import mfam
from tests.intake.doors import DOORS, IN_MEMORY, heard
from tests.studies import random_table

TRAITS = ["x", "y"]
ROLES = dict.fromkeys(("mother", "father", "child"), TRAITS)
#: What may be wrong with a study, and some words of the warning that it must draw.
FAULTS = {
    "nothing": (lambda t: t, None),
    "a code": (lambda t: t.assign(x=t["x"].mask(t.index % 25 == 3, -998)), "-998 stands far"),
    "a status": (lambda t: t.assign(y=3.0 + (t["y"] > t["y"].median())), "only two values"),
    "doubles": (lambda t: pd.concat([t, t[t["role"] == "child"][::2]]), "entered twice"),
}
WRITERS = {
    "semicolons": lambda t, path: t.to_csv(path, sep=";", decimal=",", encoding="utf-16"),
    "spaces": lambda t, path: t.to_csv(path, sep=" ", na_rep="NA", index=False),
    "gzip": lambda t, path: t.to_csv(path, compression="gzip"),
    "zip": lambda t, path: t.to_csv(path, compression="zip"),
    "bz2": lambda t, path: path.write_bytes(bz2.compress(t.to_csv().encode())),
    "xz": lambda t, path: path.write_bytes(lzma.compress(t.to_csv().encode())),
    "Stata": lambda t, path: t.to_stata(path, version=118),
    "SPSS": lambda t, path: pyreadstat.write_sav(t, str(path)),
    "SAS": lambda t, path: pyreadstat.write_xport(t, str(path), file_format_version=5),
    "R": lambda t, path: rdata.write_rds(
        path, t.astype(dict.fromkeys(t.select_dtypes(exclude="number"), object))
    ),
}


def study(seed, fault):
    """Random in its size, its absent parents, its rounding, its gaps and the order of its rows."""
    rng = np.random.default_rng(seed)
    table = random_table(seed, rng.integers(20, 40), ROLES, absent=0).drop(columns=["age", "site"])
    table = table[(table["role"] == "child") | (rng.random(len(table)) > 0.15)]
    table = table.round(rng.integers(2, 5)).reset_index(drop=True)
    table["y"] = table["y"].mask(rng.random(len(table)) < 0.04)
    return FAULTS[fault][0](table).sample(frac=1, random_state=rng, ignore_index=True)


def formats(table, folder):
    columns = {"family": "family", "role": "role", "traits": ROLES}
    for name, door in DOORS.items():
        yield name, heard(mfam.from_long, door(table, folder), **columns)
    for name, write in WRITERS.items():
        write(table, folder / "study")
        yield name, heard(mfam.from_long, folder / "study", **columns)


def shapes(table, folder):
    def saved(name, frame, **options):
        frame.to_csv(folder / name, **{"sep": " ", "index": False, "na_rep": "NA", **options})
        return folder / name

    child = table["role"] == "child"
    own = table["role"].mask(child, "c" + table.groupby(["family", "role"]).cumcount().astype(str))
    wide = table.assign(own=own).pivot(index="family", columns="own", values=TRAITS)
    wide = wide.set_axis([f"{who}_{trait}" for trait, who in wide], axis=1)
    slots = {who: {trait: f"{who}_{trait}" for trait in TRAITS} for who in sorted(set(own))}
    parents = {role: slots.pop(role) for role in ("mother", "father")}
    roles = parents | {"child": list(slots.values())}
    yield "a row for each family", heard(mfam.from_wide, wide, roles=roles)

    beside = table[child].join(wide.filter(regex="ther_"), on="family")
    roles = parents | {"child": {trait: trait for trait in TRAITS}}
    options = {"family": "family", "roles": roles, "repeated": list(parents)}
    yield "a row for each child", heard(mfam.from_wide, beside, **options)

    links = {"FID": table["family"], "IID": own, "PAT": np.where(child, "father", "0")}
    links = pd.DataFrame(links | {"MAT": np.where(child, "mother", "0"), "SEX": 0})
    people = links.join(table[TRAITS])
    columns = {"family": "FID", "id": "IID", "father": "PAT", "mother": "MAT", "traits": TRAITS}
    yield "a pedigree", heard(mfam.from_pedigree, people, **columns)
    measures = saved("a.pheno", people[["FID", "IID", *TRAITS]])
    yield "PLINK", heard(mfam.read_plink, saved("a.fam", links, header=False), measures)
    (folder / "a.dat").write_text("T x\nT y\n")
    ped = saved("a.ped", people, header=False, na_rep="x")
    yield "Merlin", heard(mfam.read_merlin, ped, folder / "a.dat")
    names = {"FID": "FAMID", "IID": "ID", "PAT": "FA", "MAT": "MO"}
    solar = saved("a.csv", people.rename(columns=names), sep=",", na_rep="")
    yield "SOLAR", heard(mfam.read_solar, solar, solar, traits=TRAITS)


def result(families):
    summary = heard(lambda: mfam.estimate(families).summary(interval="wald"))[0]
    return summary[["estimate", "se", "n_families"]]


@pytest.mark.parametrize(("seed", "fault"), list(enumerate(FAULTS)))
@pytest.mark.slow
def test_every_format_and_shape(tmp_path, seed, fault):
    table = study(seed, fault)
    found = dict(formats(table, tmp_path))
    expected, warnings = result(found["pandas"][0]), found["pandas"][1]
    assert [FAULTS[fault][1] in warning for warning in warnings] == [True] * (fault != "nothing")
    assert {name: own for name, (_, own) in found.items()} == dict.fromkeys(found, warnings)
    for name, (families, own) in (found | dict(shapes(table, tmp_path))).items():
        assert_allclose(result(families), expected, atol=1e-10, err_msg=name)
        # The remedy, which follows the question, depends on the shape.
        assert [w.split("?")[0] for w in own] == [w.split("?")[0] for w in warnings], name


def questionnaires(table, folder):
    """A table with a time in seconds and an answer in words, as each program would hold it."""
    yield from ((name, DOORS[name](table, folder)) for name in IN_MEMORY)
    path = folder / "study"
    for name, write in WRITERS.items():
        write(table, path)
        yield name, path
    coded = table.assign(gout=table["gout"].map({"Yes": 1, "No": 2}))
    labels = {"variable_value_labels": {"gout": {1: "Yes", 2: "No"}}}
    pyreadstat.write_sav(coded, str(path), variable_format={"bed": "TIME8"}, **labels)
    yield "SPSS with labels", path
    in_ms = coded.assign(bed=1000 * table["bed"])
    pyreadstat.write_dta(in_ms, str(path), variable_format={"bed": "%tcHH:MM:SS"}, **labels)
    yield "Stata with labels", path
    pyreadstat.write_xport(table, str(path), variable_format={"bed": "TIME8."})
    yield "SAS with a format", path


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_an_answer_a_time_and_repeated_records_in_every_format(tmp_path, seed):
    rng = np.random.default_rng(seed)
    n = 3 * rng.integers(40, 60)
    own = rng.normal(size=n // 3).repeat(3) + rng.normal(size=n)
    who = np.repeat(np.arange(n), rng.integers(1, 4, n))
    table = pd.DataFrame({"family": who // 3, "role": "child", "id": who})
    table["bed"] = (84_000 + 3000 * (own[who] + rng.normal(size=len(who)))).round()
    answers = pd.Series(np.where(own[who] + rng.normal(size=len(who)) > 0.5, "Yes", "No"))
    table["gout"] = answers.mask(table["id"].duplicated(), "NA")
    table = table.sample(frac=1, random_state=rng, ignore_index=True)

    def results(source):
        columns = {"family": "family", "id": "id", "traits": ["gout", "bed"], "ordinal": "gout"}
        families = mfam.from_long(source, repeats="keep", **columns)
        model = heard(mfam.mixed_model, families.select(traits="bed"), "CE")[0]
        return np.r_[
            result(families).to_numpy().ravel(), model.components().estimate.values.ravel()
        ]

    expected = results(table)
    assert table["bed"].max() > 86_400
    for name, source in questionnaires(table, tmp_path):
        assert_allclose(results(source), expected, rtol=1e-7, err_msg=name)
