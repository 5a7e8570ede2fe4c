"""Resemblance between relatives on several traits, in families of unequal size."""

from mfam._errors import (
    ConvergenceWarning,
    DataWarning,
    InferenceWarning,
    InputError,
    MfamError,
    MfamWarning,
)
from mfam.data.families import Families

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "DataWarning",
    "Families",
    "InferenceWarning",
    "InputError",
    "MfamError",
    "MfamWarning",
]
