"""The capital for a year's operational losses, beside the sum of each business line's own."""

import jax
import numpy as np
from scipy import stats

import jaxvine as jv

# Yearly losses of seven lines, in millions. With one scale, their independent sum is gamma too.
shapes, scale, level = [0.3, 0.5, 0.5, 0.8, 1.0, 1.5, 2.0], 10.0, 0.999
margins, lines = [jv.margins.Gamma(shape, rate=1 / scale) for shape in shapes], len(shapes)

# Summing the lines' capital, as Basel's rule does, is exact if they are comonotone.
comonotone = stats.gamma.ppf(level, shapes, scale=scale).sum()
independent = stats.gamma.ppf(level, sum(shapes), scale=scale)

tau = 0.2
correlation = np.where(np.eye(lines), 1, np.sin(np.pi / 2 * tau))
copulas = {
    "Independent": jv.VineCopula.from_correlation(np.eye(lines)),
    f"Gaussian, tau {tau}": jv.VineCopula.from_correlation(correlation),
    f"t with 4 df, tau {tau}": jv.VineCopula.from_correlation(correlation, df=4),
    f"Gumbel, tau {tau}": jv.ArchimedeanCopula(jv.Gumbel.from_tau(tau), lines),
    "Gumbel, tau 0.99": jv.ArchimedeanCopula(jv.Gumbel.from_tau(0.99), lines),
}

print(f"{'Dependence':24}{f'{level:.1%} value at risk':>20}{'below the sum':>16}")
print(f"{'Independent, exact':24}{independent:13.1f}{'':7}{1 - independent / comonotone:16.0%}")
capital = {}
for name, copula in copulas.items():
    losses = jv.JointDistribution(copula, margins).sample(jax.random.key(0), 200_000)
    value, error = capital[name] = jv.risk.value_at_risk(-losses.sum(1), level=level)
    print(f"{name:24}{value:13.1f} +-{error:4.1f}{1 - value / comonotone:16.0%}")
print(f"{'Comonotone, exact':24}{comonotone:13.1f}{'':7}{0:16.0%}")
