"""Who bears a loan portfolio's losses: its tranches, under two models of joint default."""

import jax
import numpy as np
from scipy import stats

import jaxvine as jv

loans, default_rate, recovery, correlation = 500, 0.05, 0.4, 0.2
tranches = [(0.0, 0.03), (0.03, 0.07), (0.07, 0.15), (0.15, 1.0)]

# A firm defaults if its variable falls below the default rate. Both links to the state of the
# economy have the same Kendall's tau, but under Clayton's a bad state takes all firms down.
gaussian = jv.Gaussian(np.sqrt(correlation))
links = {"Gaussian": gaussian, "Clayton": jv.Clayton.from_tau(gaussian.tau())}

# In Vasicek's limit of infinitely many loans, the share that defaults is a function of that state.
state = stats.norm.ppf((np.arange(100_000) + 0.5) / 100_000)
threshold = (stats.norm.ppf(default_rate) - np.sqrt(correlation) * state) / np.sqrt(1 - correlation)
losses = {"Vasicek's limit": (1 - recovery) * stats.norm.cdf(threshold)}

for name, link in links.items():
    u = jv.FactorCopula([link] * loans).sample(jax.random.key(0), 40_000)
    losses[f"{name}, {loans} loans"] = (1 - recovery) * (np.asarray(u) < default_rate).mean(1)

header = "".join(f"{f'{low:.0%}-{high:.0%}':>10}" for low, high in tranches)
print(f"{'Expected loss of tranche':25}{header}{'99% value at risk':>20}")
for name, loss in losses.items():
    shares = (np.clip(loss - low, 0, high - low).mean() / (high - low) for low, high in tranches)
    risk = jv.risk.value_at_risk(-loss, level=0.99)
    print(f"{name:25}{''.join(f'{share:10.2%}' for share in shares)}{risk.value:20.2%}")
