"""Every call and flag of a release keeps working. Each release listed its own in surface.json."""

import json
from pathlib import Path

import pytest

from mfam.results.tables import DEFAULT_INTERVAL
from tests.released.surface import surface

HERE = Path(__file__).parent
RELEASES = {path.parent.name: json.loads(path.read_text()) for path in HERE.glob("*/surface.json")}
NOW = surface()


@pytest.mark.parametrize(
    ("release", "name"), [(r, name) for r in sorted(RELEASES) for name in RELEASES[r]["names"]]
)
def test_a_released_name_takes_every_call_that_it_took(release, name):
    then, now = RELEASES[release]["names"][name], NOW["names"][name]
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


@pytest.mark.parametrize("release", sorted(RELEASES))
def test_released_flags_and_reading_options_stay(release):
    assert set(RELEASES[release]["options"]) <= set(NOW["options"])
    for flag, then in RELEASES[release]["flags"].items():
        now = NOW["flags"][flag]
        assert now["nargs"] == then["nargs"], flag
        assert now["default"] == then["default"] or flag.endswith("--interval"), flag
        assert set(then["choices"]) <= set(now["choices"]), flag
