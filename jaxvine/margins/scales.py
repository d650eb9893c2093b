"""Domains for parameters that come in the data's units, or in any size."""

import math

from jaxvine.numerics.domains import Domain

REAL = Domain(-math.inf, math.inf, search=(-1e305, 1e305))
POSITIVE = Domain(0.0, math.inf, search=(1e-305, 1e305), scale="log")
SHAPE = Domain(0.0, math.inf, search=(1e-4, 1e8), scale="log")
