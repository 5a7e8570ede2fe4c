"""What has been released keeps working. The files beside this one were written by version 0.1.0."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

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
        declared = declared.replace("'atanh_t'", repr(DEFAULT_INTERVAL))
        assert now[parameter] == declared or became_optional, parameter
    positional = [parameter for parameter, kind in then.items() if kind.startswith("positional")]
    assert list(now)[: len(positional)] == positional
    assert all(" = " in now[parameter] for parameter in now.keys() - then.keys())


def test_released_flags_and_reading_options_stay():
    assert set(RELEASED["options"]) <= set(NOW["options"])
    for flag, then in RELEASED["flags"].items():
        now = NOW["flags"][flag]
        default = DEFAULT_INTERVAL if then["default"] == "atanh_t" else then["default"]
        assert (now["nargs"], now["default"]) == (then["nargs"], default), flag
        assert set(then["choices"]) <= set(now["choices"]), flag


@pytest.mark.parametrize("kind", COMMANDS)
def test_saved_results_open_and_match_what_is_written_now(kind, tmp_path, capsys):
    paths = {suffix: tmp_path / f"now.{suffix}" for suffix in ("nc", "csv")}
    assert main([*COMMANDS[kind], "-o", str(paths["nc"]), "-o", str(paths["csv"])]) == 0
    then, now = xr.load_dataset(HERE / f"{kind}.nc"), xr.load_dataset(paths["nc"])
    assert then.attrs.keys() <= now.attrs.keys()
    for name, saved in then.variables.items():
        assert now[name].dims == saved.dims
        if saved.dtype.kind == "f":
            np.testing.assert_allclose(now[name], saved, rtol=1e-5, atol=1e-8, err_msg=name)
        else:
            assert now[name].values.tolist() == saved.values.tolist()
    saved = pd.read_csv(HERE / f"{kind}.csv")
    written = pd.read_csv(paths["csv"]).iloc[:, : saved.shape[1]]
    pd.testing.assert_frame_equal(written, saved, rtol=1e-5)
    assert capsys.readouterr().out == (HERE / f"{kind}.txt").read_text()
