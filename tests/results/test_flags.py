"""How a warning names the cells of a genetic result."""

import numpy as np
import pytest

from mfam import InferenceWarning
from mfam._notes import doubt
from mfam.results.variance import flagged_dataset

TRAITS = ["wt", "ht"]


@pytest.mark.parametrize(
    ("coords", "subject"),
    [
        ({"trait": TRAITS}, "'wt', 'ht'"),
        ({"component": [1]}, "component 1"),
        (
            {"component": ["A", "E"], "trait_a": TRAITS, "trait_b": TRAITS},
            "component A of 'wt', component A of 'wt' with 'ht', component A of 'ht' and 3 more",
        ),
    ],
)
def test_a_flag_names_its_components_and_traits_in_words(coords, subject):
    with pytest.warns(InferenceWarning) as caught:
        flagged_dataset({}, {doubt("odd", "it is odd"): np.array(True)}, coords, {})
    assert str(caught[0].message) == f"For {subject}: it is odd."
