"""The cdf of tables that have labels or counts among their columns, beside version 0.2.

python -m benchmarks.waits.boxes [ROWS]
"""

import json
import sys
import tempfile
import warnings

import jax
import numpy as np
import pandas as pd

import jaxvine as jv
from benchmarks import harness
from benchmarks.harness import print_header, print_row, seconds, show


def cases(path):
    """Models, each with rows. Version 0.2 has no groups, and fits one vine to any table."""
    table = pd.read_json(path)
    few = table.drop(columns=["island", "sex", "year"])
    one_vine = {"structure": "rvine"} if hasattr(jv, "GroupedVine") else {}
    pairs = [[jv.Gaussian(0.5), jv.Clayton(1.0), jv.Gumbel(1.5)], [jv.Frank(2.0), jv.Gaussian(0.2)]]
    vine = jv.VineCopula(jv.VineStructure.cvine([0, 1, 2, 3]), pairs)
    counts = jv.JointDistribution(vine, [jv.margins.Poisson(20.0), *[jv.margins.Normal(0, 1)] * 3])
    return {
        "Penguins, species and measurements": (jv.fit_joint(few).model, few),
        'The same with `structure="rvine"`': (jv.fit_joint(few, **one_vine).model, few),
        "Penguins, all 8 columns": (jv.fit_joint(table).model, table),
        "A count at the root of 4 variables": (counts, counts.sample(jax.random.key(0), 300)),
    }


def measured(path, count):
    """For each case, the time for a row, and the median relative error that the call states."""
    found = {}
    for name, (model, rows) in cases(path).items():
        x = rows[:: max(1, len(rows) // count)][:count]
        value, error = map(np.asarray, model.cdf(x, return_error=True))
        time = seconds(lambda model=model, x=x: model.cdf(x, return_error=True))
        found[name] = time / len(x), float(np.median(error / value))
    return found


def main():
    warnings.simplefilter("ignore", jv.FitWarning)
    if sys.argv[1:2] == ["--json"]:
        print(json.dumps(measured(sys.argv[2], int(sys.argv[3]))))
        return
    count = int(sys.argv[1]) if sys.argv[1:] else 100
    with tempfile.NamedTemporaryFile(suffix=".json") as file:
        jv.datasets.penguins().to_pandas().dropna().reset_index(drop=True).to_json(file.name)
        ours = measured(file.name, count)
        theirs = harness.released("benchmarks.waits.boxes", "--json", file.name, count)
    print_header("Model", "A row", "Speed-up over 0.2", "Relative error", "In 0.2")
    for name, (time, error) in ours.items():
        speed_up = f"{theirs[name][0] / time:.1f}x"
        print_row(name, show(time), speed_up, f"{error:.1e}", f"{theirs[name][1]:.1e}")


if __name__ == "__main__":
    main()
