"""The Gaussian copula."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvine.numerics.derivatives import on_both
from jaxvine.numerics.logarithm import log, reciprocal, sqrt
from jaxvine.numerics.student import logit_of_score, score_of_logit
from jaxvine.pairs.elliptical import CORRELATION, AbstractEllipticalCopula
from jaxvine.pairs.family import Terms


class Gaussian(AbstractEllipticalCopula):
    """The Gaussian copula, `C(u1, u2) = Phi_rho(Phi^-1(u1), Phi^-1(u2))`.

    `Phi` is the standard normal cdf, and `Phi_rho` that of two such variables with correlation
    `rho`. It has no tail dependence, `tau = (2 / pi) arcsin(rho)`, and Spearman's rho is
    `(6 / pi) arcsin(rho / 2)`.

    See Min (2018, lecture II).

    Args:
        rho: The correlation, in (-1, 1).
        rotation: 0, 90, 180 or 270 degrees; 90 and 270 act as a change of the sign of `rho`.

    Examples:
        >>> round(float(Gaussian(0.5).tau()), 4)
        0.3333
    """

    domains = {"rho": CORRELATION}

    def unrotated_terms(self, a: Array, b: Array) -> Terms:
        """With the normal scores `x, y` and the residual `z = (y - rho x) / sqrt(1 - rho^2)`,

            log c = (y^2 - z^2 - log(1 - rho^2)) / 2,
            h = Phi(z).

        Both differences of squares are computed as products, which round less.
        """
        x, y = on_both(score_of_logit, a, b, None)
        variance = (1 - self.rho) * (1 + self.rho)
        scale = reciprocal(sqrt(variance))
        x_residual, y_residual = (x - self.rho * y) * scale, (y - self.rho * x) * scale
        log_density = ((y - y_residual) * (y + y_residual) - log(variance)) / 2
        return Terms(log_density, *on_both(logit_of_score, x_residual, y_residual, None))

    def solve_b(self, a: Array, p: Array) -> Array:
        z, residual = on_both(score_of_logit, a, p, None)
        spread = jnp.sqrt((1 - self.rho) * (1 + self.rho))
        return logit_of_score(self.rho * z + spread * residual, None)

    def _spearman_rho(self) -> Array:
        return 6 / np.pi * jnp.arcsin(self.rho / 2)

    @classmethod
    def rough_parameters(cls, tau: np.ndarray) -> list[np.ndarray]:
        return [np.sin(np.pi / 2 * tau)]
