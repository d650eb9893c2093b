"""The Student-t copula."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvine.numerics.derivatives import on_both
from jaxvine.numerics.domains import Domain
from jaxvine.numerics.logarithm import log, reciprocal, sqrt
from jaxvine.numerics.logits import at_most, negligible
from jaxvine.numerics.student import (
    log_peak,
    logit_of_score,
    score_of_logit,
    score_of_value,
    split_score,
    student_t_cdf,
)
from jaxvine.pairs.base import parameter
from jaxvine.pairs.elliptical import CORRELATION, AbstractEllipticalCopula
from jaxvine.pairs.family import Terms


class StudentT(AbstractEllipticalCopula):
    """The t copula, `C(u1, u2) = T_{rho, df}(T_df^-1(u1), T_df^-1(u2))`.

    `T_df` is the cdf of Student's t, and `T_{rho, df}` that of the bivariate t of `(X1, X2)`.
    Given `X1`, the variable `(X2 - rho X1) sqrt((df + 1) / ((df + X1^2)(1 - rho^2)))` is
    t with `df + 1` degrees of freedom; density and h-functions follow from that.

    For any `df`, `tau = (2 / pi) arcsin(rho)`. The tail dependence, below and above, is
    `2 T_{df + 1}(-sqrt((df + 1) (1 - rho) / (1 + rho)))`.

    See Min (2018, lecture II).

    Args:
        rho: The correlation, in (-1, 1).
        df: The degrees of freedom, any real number from 1 to infinity, which is the Gaussian.
        rotation: 0, 90, 180 or 270 degrees; 90 and 270 act as a change of the sign of `rho`.

    Examples:
        >>> round(float(StudentT(0.5, 4).tail_dependence()[0]), 4)
        0.2532
    """

    df: Array = parameter()

    domains = {
        "rho": CORRELATION,
        "df": Domain(1.0, np.inf, search=(1.0, 1000.0), closed="both", scale="reciprocal"),
    }

    @property
    def _inverse_df(self) -> Array:
        return reciprocal(self.df)

    def unrotated_terms(self, a: Array, b: Array) -> Terms:
        """In `e = 1 / df`, and in scores `w(x) = sign(x) sqrt(df log(1 + x^2 / df))`.

        Let `w_a, w_b` be the scores of the quantiles `x1, x2`, and `v_b` that of the residual
        `r = (x2 - rho x1) / sqrt((1 - rho^2) (1 + e x1^2))`. Then

            log c = ((1 + e) w_b^2 - e w_a^2 - (1 + 2 e) v_b^2 - log(1 - rho^2)) / 2 - 2 log K,
            h = T_{df + 1}(r sqrt(1 + e)),

        where `K` is the t density at 0 over the normal one. Quantiles overflow; scores do not.
        """
        e, variance = self._inverse_df, (1 - self.rho) * (1 + self.rho)

        def residual_score(w: Array, given: Array) -> Array:
            (bounded, growth), (other, other_growth) = split_score(w, e), split_score(given, e)
            # Only the ratio of the two quantiles matters, and past a point only its logarithm.
            capped = at_most(growth - other_growth, negligible(a))
            residual = (bounded * jnp.exp(capped) - self.rho * other) * reciprocal(sqrt(variance))
            return score_of_value(residual, growth - other_growth - capped, e)

        w_a, w_b = on_both(score_of_logit, a, b, e)
        v_a, v_b = residual_score(w_a, w_b), residual_score(w_b, w_a)
        quadratic = (1 + e) * w_b * w_b - e * w_a * w_a - (1 + 2 * e) * v_b * v_b
        log_density = (quadratic - log(variance)) / 2 - 2 * log_peak(e)
        rescale, next_e = sqrt(1 + e), e * reciprocal(1 + e)
        return Terms(log_density, *on_both(logit_of_score, rescale * v_a, rescale * v_b, next_e))

    def solve_b(self, a: Array, p: Array) -> Array:
        """`x2 = rho x1 + q sqrt((1 - rho^2) (1 + e x1^2) / (1 + e))`, where `T_{df + 1}(q) = h`."""
        e, variance = self._inverse_df, (1 - self.rho) * (1 + self.rho)
        points = jnp.stack(jnp.broadcast_arrays(a, p, e)[:2])
        both = jnp.stack([e, e / (1 + e)]).reshape(2, *(1,) * (points.ndim - 1 - e.ndim), *e.shape)
        bounded, growth = split_score(score_of_logit(points, both), both)
        capped = at_most(growth, negligible(a))
        factor = jnp.exp(capped)
        residual = jnp.sqrt(variance / (1 + e)) * bounded[1] * factor[1]
        excess = (growth[0] - capped[0]) + (growth[1] - capped[1])
        value = factor[0] * (self.rho * bounded[0] + residual)
        return logit_of_score(score_of_value(value, excess, e), e)

    def _tail(self, rho: Array) -> Array:
        df = at_most(self.df, 1e15)
        return 2 * student_t_cdf(-jnp.sqrt((df + 1) * (1 - rho) / (1 + rho)), df + 1)

    def _tails(self) -> tuple[Array, Array]:
        return self._tail(self.rho), self._tail(self.rho)

    def _cross_tails(self) -> tuple[Array, Array]:
        return self._tail(-self.rho), self._tail(-self.rho)

    @classmethod
    def tau_defaults(cls) -> dict[str, float]:
        return {"df": 4.0}

    @classmethod
    def rough_parameters(cls, tau: np.ndarray) -> list[np.ndarray | float]:
        return [np.sin(np.pi / 2 * tau), 8.0]
