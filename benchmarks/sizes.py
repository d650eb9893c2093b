"""Eager `sample` and `log_prob` at ever new numbers of rows and combinations of families.

python -m benchmarks.sizes [CALLS]        # Linux only; try it with JAXVINE_KERNELS=xla too
"""

import sys
from pathlib import Path

import jax
import numpy as np

import jaxvine as jv
from benchmarks import harness
from benchmarks.harness import print_header, print_row, seconds, show

FAMILIES = [jv.Gaussian, jv.StudentT, jv.Clayton, jv.Gumbel, jv.Frank, jv.Joe]


def footprint():
    resident = Path("/proc/self/status").read_text().split("VmRSS:")[1].split()[0]
    return f"{int(resident) / 1e6:.2f} GB", len(Path("/proc/self/maps").read_text().splitlines())


def main():
    calls, generator = int(sys.argv[1]) if sys.argv[1:] else 2000, np.random.default_rng(0)
    fx = jv.select(harness.copula_data()).model
    pairs = [family.from_tau(0.2) for family in FAMILIES]

    def use(vine, rows):
        return vine.log_prob(vine.sample(jax.random.key(rows), (rows,)))

    def mixture():
        chosen = generator.permutation(6)[: generator.integers(1, 7)]
        trees = [[pairs[generator.choice(chosen)] for _ in tree] for tree in fx.structure.trees]
        return jv.VineCopula(fx.structure, trees)

    for pair in pairs:
        use(jv.VineCopula(jv.VineStructure.dvine([0, 1]), [[pair]]), 1)
    print_header("Calls", "Median", "Slowest", "Memory", "Memory maps")
    done = 0
    for sizes in np.array_split(2 + generator.permutation(max(calls, 2000))[:calls], 4):
        vines = (mixture() if k % 2 else fx for k in range(len(sizes)))
        times = [
            seconds(lambda v=v, n=n: use(v, int(n))) for v, n in zip(vines, sizes, strict=True)
        ]
        done += len(sizes)
        print_row(done, show(np.median(times)), show(max(times)), *footprint())


if __name__ == "__main__":
    main()
