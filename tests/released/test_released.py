"""What has been released keeps working. The files beside this one were written by version 0.1.0."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mfam
from mfam.cli import main
from mfam.results.tables import DEFAULT_INTERVAL
from tests.released.surface import surface

HERE = Path(__file__).parent
RELEASED, NOW = json.loads((HERE / "surface.json").read_text()), surface()
COMMANDS = {
    "moments": ["example", "simulated", "--adjust", "sex", "age", "--interval", "atanh_t"],
    "likelihood": ["example", "galton", "--method", "ml", "--interval", "atanh_t"],
}


@pytest.mark.parametrize("name", RELEASED["names"])
def test_a_released_name_takes_every_call_that_it_took(name):
    then, now = RELEASED["names"][name], NOW["names"][name]
    if then is None:
        return
    for parameter, declared in then.items():
        became_optional = " = " not in declared and now[parameter].startswith(f"{declared} = ")
        corrected = declared.replace("atanh_t", DEFAULT_INTERVAL)
        if parameter == "limit":  # A heat map's scale of colour follows its data.
            corrected = declared.replace("1.0", "None")
        assert now[parameter] in (declared, corrected) or became_optional, parameter
    positional = [parameter for parameter, kind in then.items() if kind.startswith("positional")]
    assert list(now)[: len(positional)] == positional
    assert all(" = " in now[parameter] for parameter in now.keys() - then.keys())


def test_released_flags_and_reading_options_stay():
    assert set(RELEASED["options"]) <= set(NOW["options"])
    for flag, then in RELEASED["flags"].items():
        now = NOW["flags"][flag]
        assert now["nargs"] == then["nargs"], flag
        assert now["default"] == then["default"] or flag.endswith("--interval"), flag
        assert set(then["choices"]) <= set(now["choices"]), flag


@pytest.mark.parametrize("kind", COMMANDS)
def test_saved_results_open_and_match_what_is_written_now(kind, tmp_path, capsys):
    paths = {suffix: tmp_path / f"now.{suffix}" for suffix in ("nc", "csv")}
    assert main([*COMMANDS[kind], "-o", str(paths["nc"]), "-o", str(paths["csv"])]) == 0
    then, now = xr.load_dataset(HERE / f"{kind}.nc"), xr.load_dataset(paths["nc"])
    # The p-values within a role have been corrected. The earlier ones are tested below.
    within = (then.role_a == then.role_b).values
    now["p_value"].values[within] = then["p_value"].values[within]
    assert then.attrs.keys() <= now.attrs.keys()
    for name, saved in then.variables.items():
        assert now[name].dims == saved.dims
        if saved.dtype.kind == "f":
            np.testing.assert_allclose(now[name], saved, rtol=1e-5, atol=1e-8, err_msg=name)
        else:
            assert now[name].values.tolist() == saved.values.tolist()
    saved = pd.read_csv(HERE / f"{kind}.csv")
    written = pd.read_csv(paths["csv"]).iloc[:, : saved.shape[1]]
    written.loc[within, "p_value"] = saved["p_value"]
    pd.testing.assert_frame_equal(written, saved, rtol=1e-5)
    for line, printed in zip(
        capsys.readouterr().out.splitlines(),
        (HERE / f"{kind}.txt").read_text().splitlines(),
        strict=True,
    ):
        if re.match(r"(\w+)-\1 ", line):
            line, printed = (
                re.sub(r"(?<= ).{7}(?= +\d+$)", "p-value", t, count=1) for t in (line, printed)
            )
        assert line == printed


def test_the_earlier_p_values_can_be_had_by_name():
    fit = mfam.estimate(mfam.datasets.simulated(), adjust=["sex", "age"])
    saved = pd.read_csv(HERE / "moments.csv").query("role_a == role_b")
    found = fit.test("child-child", method="konishi_khatri").p_value.values[np.triu_indices(3)]
    np.testing.assert_allclose(found, saved["p_value"], rtol=1e-9)
