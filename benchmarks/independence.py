"""Size and power of the tests of independence: `python -m benchmarks.independence`."""

import argparse
import warnings

import numpy as np

import jaxvine as jv
from benchmarks.harness import print_header, print_row

LEVEL = 0.05
METHODS = ("tau", "hoeffding", "cramer_von_mises", "xi")
CASES = {
    "Independent, 30 rows": (30, lambda x, e: (x, e)),
    "Independent": (200, lambda x, e: (x, e)),
    "Independent, rounded to integers": (200, lambda x, e: (x.round(), e.round())),
    "Independent, one binary and one half zeros": (200, lambda x, e: (x > 1, np.maximum(e, 0))),
    "`y = 0.2 x + e`": (200, lambda x, e: (x, 0.2 * x + e)),
    "`y = 0.4 x^2 + e`": (200, lambda x, e: (x, 0.4 * x**2 + e)),
    "`y = 0.7 cos(8 x) + e`": (200, lambda x, e: (x, 0.7 * np.cos(8 * x) + e)),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repetitions", type=int, default=2000)
    repetitions = parser.parse_args().repetitions
    warnings.simplefilter("ignore", jv.FitWarning)
    print(f"Rejections in % at the 5% level, in {repetitions} samples.")
    print_header("Data", *(f'`"{method}"`' for method in METHODS))
    for seed, (name, (rows, columns)) in enumerate(CASES.items()):
        noise = np.random.default_rng(seed).normal(size=(repetitions, 2, rows))
        p_values = [
            [jv.diagnostics.independence_test(x, method=method).p_value for method in METHODS]
            for x in (np.column_stack(columns(*pair)) for pair in noise)
        ]
        print_row(name, *(f"{100 * rate:.1f}" for rate in np.mean(np.less(p_values, LEVEL), 0)))


if __name__ == "__main__":
    main()
