"""Domains and optimisers' coordinates for parameters that come in the data's units."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxvine.numerics.domains import Domain
from jaxvine.numerics.working_scale import WorkingScale


@dataclass(frozen=True)
class Positive(Domain):
    """A positive parameter of any size, which is sought on the log scale."""


REAL = Domain(-math.inf, math.inf, search=(-1e305, 1e305))
POSITIVE = Positive(0.0, math.inf, search=(1e-305, 1e305))
SHAPE = Positive(0.0, math.inf, search=(1e-4, 1e8))


class UnitScale(WorkingScale):
    """A `WorkingScale` on which estimation does not depend on the units of the data.

    Args:
        domains: The parameters' domains.
        units: What each is divided by; 1 unless its scale is linear.
    """

    def __init__(self, domains: Sequence[Domain], units: Sequence[float]) -> None:
        self._logs = np.array([isinstance(domain, Positive) for domain in domains], bool)
        self._units = np.array(units, float)
        super().__init__(domains)

    def _apply(self, which: int, values: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore", over="ignore"):
            result = super()._apply(which, values) * self._units ** (1 if which else -1)
            result = (
                result if which else np.where(np.isinf(values), result, result.clip(-1e305, 1e305))
            )
            function = (np.log, np.exp, np.positive, np.positive)[which]
            result[..., self._logs] = function(values[..., self._logs])
        return result
