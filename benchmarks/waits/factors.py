"""Selection with a second level of factors, beside version 0.2. Times are after compilation.

python -m benchmarks.waits.factors [ROWS]
"""

import json
import sys
import time

import jax
import numpy as np

import jaxvine as jv
from benchmarks import harness

CASES = {"two": "FX, two factors", "groups": "30 simulated variables in three groups"}


def case(name, rows):
    if name == "two":
        return harness.copula_data()[:rows], {"factors": 2}
    links = [jv.Gumbel(2.0), jv.StudentT(0.7, 4.0), jv.Frank(5.0)] * 10
    groups = np.arange(30) // 10
    model = jv.FactorCopula(links, [jv.Gumbel(1.5), jv.Frank(4.0)] * 15, groups=groups)
    return np.asarray(model.sample(jax.random.key(0), rows)), {"groups": groups}


def timed(name, rows):
    jax.config.update("jax_enable_x64", True)
    u, options = case(name, rows)
    jv.select_factors(u[:50], **options)
    start = time.perf_counter(), time.process_time()
    aic = jv.select_factors(u, **options).aic
    return time.perf_counter() - start[0], time.process_time() - start[1], float(aic)


def main(rows=800):
    harness.print_header(f"{rows:,} rows", "Time", "In 0.2", "Speed-up", "AIC", "AIC in 0.2")
    for name, label in CASES.items():
        job = "benchmarks.waits.factors", name, rows
        now, before = harness.in_fresh_process(*job), harness.released(*job)
        times = harness.show(now[0]), harness.show(before[0]), f"{before[0] / now[0]:.1f}x"
        harness.print_row(label, *times, f"{now[2]:.1f}", f"{before[2]:.1f}")


if __name__ == "__main__":
    if sys.argv[1:] and sys.argv[1] in CASES:
        print(json.dumps(timed(sys.argv[1], int(sys.argv[2]))))
    else:
        main(*map(int, sys.argv[1:]))
