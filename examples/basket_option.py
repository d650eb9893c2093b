"""The price of an option on several assets, and its Greeks, by differentiating a simulation."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri

import jaxvine as jv

rate, maturity = 0.03, 1.0
spots, volatilities = jnp.array([100.0, 95.0, 105.0]), jnp.array([0.3, 0.2, 0.25])


def price(spots, volatilities, copula, weights, strike):
    """That of the payoff `max(weights . prices - strike, 0)`, with Black and Scholes's margins."""
    scores = ndtri(copula.sample(jax.random.key(0), 2**16, quasi=True))
    growth = (rate - volatilities**2 / 2) * maturity + volatilities * np.sqrt(maturity) * scores
    payoff = jnp.maximum(spots * jnp.exp(growth) @ weights - strike, 0)
    return np.exp(-rate * maturity) * payoff.mean()


def margrabe(spots, volatilities, copula):
    """The right to exchange the second asset for the first, under a Gaussian copula."""
    (first, second), rho = volatilities[:2], copula.parameters[0]
    spread = jnp.sqrt((first**2 + second**2 - 2 * rho * first * second) * maturity)
    upper = jnp.log(spots[0] / spots[1]) / spread + spread / 2
    return spots[0] * ndtr(upper) - spots[1] * ndtr(upper - spread)


def show(label, function, *arguments):
    value, slopes = jax.jit(jax.value_and_grad(function, (0, 1, 2)))(
        spots, volatilities, *arguments
    )
    delta, vega, by_parameter = slopes[0][0], slopes[1][0], slopes[2].parameters[0]
    print(f"{label:36}{value:8.3f}{delta:8.3f}{vega:8.3f}{by_parameter:12.3f}")
    return value, delta, vega, by_parameter


correlation = np.array([[1, 0.5, 0.4], [0.5, 1, 0.6], [0.4, 0.6, 1]])
gaussian = jv.VineCopula.from_correlation(correlation)
crashes = jv.VineCopula(
    gaussian.structure, [[jv.Clayton.from_tau(p.tau()) for p in tree] for tree in gaussian.pairs]
)

print("Delta and vega are those of the first asset, and the last column that of the first edge.")
print(f"{'':36}{'price':>8}{'delta':>8}{'vega':>8}{'parameter':>12}")
exact = show("Exchange option, Margrabe's formula", margrabe, gaussian)
simulated = show("Exchange option, simulated", price, gaussian, jnp.array([1.0, -1.0, 0.0]), 0.0)
for name, copula in {"Gaussian": gaussian, "Clayton": crashes}.items():
    show(f"Basket put at 80, {name} pairs", price, copula, -jnp.ones(3) / 3, -80.0)
