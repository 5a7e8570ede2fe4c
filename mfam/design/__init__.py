"""Planning a study before there are data: models, sibship sizes, precision and simulation."""

from mfam.design.model import Model
from mfam.design.precision import expected, families_needed, power
from mfam.design.simulation import monte_carlo, simulate
from mfam.design.sizes import Sizes

__all__ = ["Model", "Sizes", "expected", "families_needed", "monte_carlo", "power", "simulate"]


def __dir__() -> list[str]:
    return __all__
