"""The rolling back-test in a fresh process, beside version 0.2's by hand; and its scenarios.

python -m benchmarks.waits.backtest [ASSETS DAYS]
"""

import json
import sys
import time

import jax
import numpy as np

import jaxvine as jv
from benchmarks import harness

WINDOW, REFIT, DRAWS, LEVEL = 1000, 250, 4000, 0.99


def stocks(assets, days):
    """GARCH(1, 1) returns, whose t innovations share a market factor and one of four sectors."""
    generator = np.random.default_rng(0)
    market, sectors, own = (generator.normal(size=(days, k)) for k in (1, 4, assets))
    shocks = 0.6 * market + 0.45 * sectors[:, np.arange(assets) % 4] + 0.66 * own
    shocks *= np.sqrt(4 / generator.chisquare(6, (days, 1)))
    returns, variance = np.empty((days, assets)), np.full(assets, 2e-4)
    for day, shock in enumerate(shocks):
        returns[day] = np.sqrt(variance) * shock
        variance = 4e-6 + 0.08 * returns[day] ** 2 + 0.9 * variance
    return returns


def by_hand(key, returns, weights):
    """The back-test as the tutorial of 0.2 has it, with a loop over the fits."""
    found = []
    for first in range(WINDOW, len(returns), REFIT):
        past = returns[first - WINDOW : first]
        model = jv.fit_joint(past, margins="arma_garch").model
        days = model.after(past).filter(returns[first : first + REFIT])
        scenarios = days.from_copula(days.copula.sample(key, (DRAWS, 1)))
        found.append(jv.risk.value_at_risk(scenarios, weights, level=LEVEL).value)
        jax.block_until_ready(jv.risk.expected_shortfall(scenarios, weights, level=LEVEL))
    return np.concatenate(found)


def built_in(key, returns, weights):
    result = jv.risk.backtest(key, returns, weights, WINDOW, REFIT, LEVEL, draws=DRAWS)
    result.summary()
    return result.value_at_risk.value


def timed(route, assets, days):
    returns, start = stocks(assets, WINDOW + days), (time.perf_counter(), time.process_time())
    forecasts = route(jax.random.key(0), returns, np.full(assets, 1 / assets))
    return time.perf_counter() - start[0], time.process_time() - start[1], float(forecasts.mean())


def scenarios():
    """Those of 250 days from the same uniforms, over one day's."""
    returns = jv.datasets.fx_returns()[["USD", "JPY"]]
    model = jv.fit_joint(returns[:770], margins="arma_garch", families=["gaussian"]).model
    u = model.copula.sample(jax.random.key(0), (5000, 1))
    one, year = (model.after(returns[:770]).filter(returns[770 : 770 + n]) for n in (1, 250))
    short, long = harness.warm_seconds(lambda: one.from_copula(u), lambda: year.from_copula(u))
    harness.print_header("5,000 scenarios for one day", "For 250 days", "Ratio")
    harness.print_row(harness.show(short), harness.show(long), f"{long / short:.1f}")


def main(assets=20, days=1000):
    scenarios()
    job = "benchmarks.waits.backtest"
    runs = {
        "By hand, in 0.2": harness.released(job, "by_hand", assets, days),
        "By hand": harness.in_fresh_process(job, "by_hand", assets, days),
        "risk.backtest": harness.in_fresh_process(job, "built_in", assets, days),
    }
    harness.print_header(
        f"{assets} stocks, {days:,} days", "Time", "Speed-up", "Mean value at risk"
    )
    for label, (duration, _, risk) in runs.items():
        speed_up = runs["By hand, in 0.2"][0] / duration
        harness.print_row(label, harness.show(duration), f"{speed_up:.1f}x", f"{risk:.4f}")


if __name__ == "__main__":
    routes = {"by_hand": by_hand, "built_in": built_in}
    if sys.argv[1:] and sys.argv[1] in routes:
        print(json.dumps(timed(routes[sys.argv[1]], *map(int, sys.argv[2:]))))
    else:
        main(*map(int, sys.argv[1:]))
