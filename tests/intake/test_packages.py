"""The files of Stata, SPSS, SAS and R; packed files; and files that cannot be read."""

import bz2
import gzip
import io
import lzma
import pickle
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import mfam
from mfam import DataWarning, InputError
from mfam.io import limits
from tests.intake.common import CSV, read

FILES = Path(__file__).with_name("files")
CODED = pd.DataFrame({"family": [1, 1, 2, 2], "role": [1, 2, 1, 2], "y": [0, 2.5, 3, -9]})
LABELS = {"role": {1: "mother", 2: "child"}}
PEOPLE = [["1", "mother", 0], ["1", "child", 2.5], ["2", "mother", 3]]


def people(path, **options):
    return read(path, traits="y", **options).to_pandas().to_numpy().tolist()


def zipped(*contents):
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for place, data in enumerate(contents):
            archive.writestr(f"{place}.csv", data)
    return packed.getvalue()


@pytest.mark.parametrize("version", [114, 118])
def test_stata_has_labels_and_lettered_missing_values(save, version):
    CODED.to_stata(file := io.BytesIO(), write_index=False, value_labels=LABELS, version=version)
    dot_a = b"\0\0\0\0\0\x01\xe0\x7f"
    assert people(save(file.getvalue().replace(np.float64(-9).tobytes(), dot_a))) == PEOPLE


def test_spss_has_labels_and_the_users_missing_values(tmp_path):
    path, refused = str(tmp_path / "a.sav"), {"y": {-9: "Refused"}}
    pyreadstat.write_sav(CODED, path, variable_value_labels=LABELS, missing_ranges={"y": [-9]})
    assert people(path) == PEOPLE
    pyreadstat.write_sav(CODED, path, variable_value_labels=LABELS | refused)
    with pytest.warns(DataWarning, match="-9 of 'y' has the label 'Refused'"):
        people(path)


def test_sas_transport_keeps_zeros_and_last_rows(tmp_path):
    table = pd.DataFrame(PEOPLE, columns=["family", "role", "y"]).assign(note=[" " * 16] * 3)
    pyreadstat.write_xport(table, path := str(tmp_path / "a.xpt"), file_format_version=5)
    assert people(path) == PEOPLE


@pytest.mark.parametrize("name", ["study.sas7bdat.xz", "labelled.rds", "workspace.RData"])
def test_files_from_r(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert people(FILES / name) == PEOPLE
    assert not list(tmp_path.iterdir())


def test_a_workspace_names_its_data_frame_and_keeps_dates():
    families = read(FILES / "workspace.RData", traits="y", covariates="seen")
    assert "Read data frame 'study' of 'workspace.RData'." in families.notes
    assert families.to_pandas()["seen"].tolist() == [10, 11, 12]
    with pytest.raises(InputError, match="Unknown column 'y' in data frame 'other'"):
        people(FILES / "workspace.RData", sheet="other")


@pytest.mark.parametrize(
    ("module", "start", "extra"), [("pyreadstat", b"$FL2", "spss"), ("rdata", b"RDX3\n", "r")]
)
def test_a_missing_extra_is_named(save, monkeypatch, module, start, extra):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(mfam.MfamError, match=rf"mfam\[{extra}\]"):
        read(save(start))


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, zipped])
def test_packed_files_share_their_limits(save, monkeypatch, pack):
    monkeypatch.setattr(limits, "FREE_BYTES", 1 << 16)
    with pytest.raises(InputError, match="200 times its size"):
        read(save(pack(b"1,2\n" * (1 << 17))))
    with pytest.raises(InputError, match="damaged or cut short"):
        read(save(pack(CSV.encode())[:-30]))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (zipped(CSV, CSV), "holds 2 files, '0.csv', '1.csv'"),
        (b"%PDF-1.7\n", "is a PDF document"),
        (b"\x6c\x1b\x01\xff\0", "is PLINK's genotypes"),
        (b"##fileformat=VCFv4.2\n", "is a VCF file"),
        (pickle.dumps(CODED), "is a Python pickle"),
        (b'[{"family": 1}]', "is JSON"),
        (b"<html><table>", "is a web page"),
        (b"<stata_dta>", "as Stata data"),
        (b"$FL2 and no more", "as SPSS data"),
        (b"RDX3\nX\n\0", "as R data.*saveRDS"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_file_that_cannot_be_read_is_named_for_what_it_is(save, content, message):
    with pytest.raises(InputError, match=message):
        read(save(content))
