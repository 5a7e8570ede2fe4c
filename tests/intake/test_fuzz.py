"""Damaged files give `Families` or an `MfamError`, and nothing else."""

import gzip
import io
import os
import random

import pytest

import mfam
from tests.intake.common import STUDY, read
from tests.intake.test_pedigrees import KEYS, LINKS, PEOPLE, text

pytestmark = pytest.mark.slow

RUNS = int(os.environ.get("MFAM_FUZZ_RUNS", "150"))
PIECES = [
    *(bytes([char]) for char in b"\0\t\n\r \"#',-./0;\\|\x1a\x0b\x0c\xff\xc3"),
    *(b"NA", b"-9", b"1e400", b"1e200", b"inf", b"9" * 30, b"\xef\xbb\xbf", b"\xff\xfe", b"end\n"),
    *(b"True", b"IID", b"family", b"p1", b"S3 ", b'""', "\u2028\xa0\xb2".encode()),
]


def damaged(data, rng):
    data = bytearray(data.encode() if isinstance(data, str) else data)
    for _ in range(rng.choice([0, 1, 1, 2, 4, 12])):
        at, span = rng.randrange(len(data) + 1), rng.choice([0, 1, 1, 3, 40, 5000])
        start = rng.randrange(len(data) + 1)
        piece = rng.choice(
            [rng.choice(PIECES)] * 3 + [b"", data[start : start + span], rng.randbytes(2)]
        )
        if rng.random() < 0.1:
            data = data.replace(rng.choice(PIECES), piece[:8])
        else:
            data[at : at + rng.choice([0, span])] = piece
    return bytes(data)


def saved(write):
    write(stream := io.BytesIO())
    return stream.getvalue()


def long(path):
    return read(path, covariates=["age", "site"])


def wide(path):
    roles = {"mother": {"x": "x"}, "child": {"x": "y"}}
    return mfam.from_wide(path, family="family", roles=roles, repeated="mother", covariates="site")


def pedigree(links, measures):
    columns = {"id": "IID", "father": "PAT", "mother": "MAT", "family": "FID"}
    return mfam.from_pedigree(links, **columns, phenotypes=measures, traits=["x", "y"], by="mother")


SMALL, FEW = STUDY[:12], PEOPLE[:12]
SOLAR = FEW.rename(columns={"FID": "FAMID", "IID": "ID", "PAT": "FA", "MAT": "MO"})
CASES = {
    "csv": (long, text(SMALL, sep=",")),
    "semicolons": (long, text(SMALL, sep=";", decimal=",", quoting=2)),
    "whitespace": (long, text(SMALL, index=True, index_label=False)),
    "utf-16": (long, text(SMALL, sep="\t").encode("utf-16")),
    "gzip": (long, gzip.compress(text(SMALL).encode(), mtime=0)),
    "workbook": (long, saved(SMALL.to_excel)),
    "parquet": (long, saved(SMALL.to_parquet)),
    "wide": (wide, text(SMALL.assign(x=1.5), sep=",")),
    "pedigree": (pedigree, text(FEW[LINKS]), text(FEW)),
    "plink": (mfam.read_plink, text(FEW[LINKS], header=False), text(FEW[[*KEYS, "x"]])),
    "psam": (mfam.read_plink, "#" + text(FEW)),
    "merlin": (mfam.read_merlin, text(FEW.assign(m="1/2"), header=False), "Z z\nC x\nT y\nM m\n"),
    "solar": (
        lambda *paths: mfam.read_solar(*paths, traits="x"),
        *[text(SOLAR, sep=",", na_rep="")] * 2,
    ),
}


@pytest.mark.filterwarnings("ignore::mfam.MfamWarning")
@pytest.mark.parametrize("kind", CASES)
def test_damaged_files(save, kind):
    reader, *files = CASES[kind]
    outcomes = set()
    for seed in range(RUNS):
        rng = random.Random(f"{kind} {seed}")
        paths = [save(damaged(data, rng), f"file{n}") for n, data in enumerate(files)]
        try:
            outcomes.add(repr(reader(*paths)).split(":")[0])
        except mfam.MfamError:
            outcomes.add("refused")
    assert outcomes == {"<mfam.Families", "refused"}
