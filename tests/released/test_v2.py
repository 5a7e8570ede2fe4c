"""The results that release 0.2.0 saved open whole, and match those of today."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests.released import analyses

HERE = Path(__file__).parent / "v2"
read_workbook = partial(pd.read_excel, engine="openpyxl")


@pytest.mark.parametrize("name", analyses.ANALYSES)
def test_a_saved_result_has_the_numbers_and_names_of_today(name):
    then, now = xr.load_dataset(HERE / f"{name}.nc"), analyses.run(name)
    assert then.attrs.keys() - {"notes"} <= now.attrs.keys()
    for variable, saved in then.variables.items():
        assert now[variable].dims == saved.dims
        if saved.dtype.kind == "f":
            np.testing.assert_allclose(now[variable], saved, 1e-5, 1e-8, err_msg=variable)
        else:
            assert now[variable].values.tolist() == saved.values.tolist(), variable


def numbers(path):
    """The printed lines that hold estimates, and the three of the heading."""
    lines = path.read_text(encoding="utf-8").splitlines()
    return lines[:3] + [line for line in lines[3:] if "  " in line]


@pytest.mark.parametrize("name", analyses.COMMANDS)
def test_the_command_prints_and_writes_what_it_did(name, tmp_path):
    analyses.run_command(name, tmp_path)
    assert numbers(tmp_path / f"{name}.txt") == numbers(HERE / f"{name}.txt")
    for suffix, read in (("csv", pd.read_csv), ("xlsx", read_workbook)):
        then, now = (read(folder / f"{name}.{suffix}") for folder in (HERE, tmp_path))
        pd.testing.assert_frame_equal(now.iloc[:, : then.shape[1]], then, rtol=1e-5)
    assert list(read_workbook(tmp_path / f"{name}.xlsx", None)) == ["correlations", "notes"]
