"""Eager calls at ever new numbers of rows: of vines with new families too, and of other models.

python -m benchmarks.sizes [CALLS]        # Linux only; try it with JAXVINE_KERNELS=xla too
"""

import json
import sys
from pathlib import Path

import jax
import numpy as np

import jaxvine as jv
from benchmarks import harness
from benchmarks.harness import print_header, print_row, seconds, show

FAMILIES = [jv.Gaussian, jv.StudentT, jv.Clayton, jv.Gumbel, jv.Frank, jv.Joe]


RELEASED_SIZES = 20
"""Version 0.2 keeps a program for each size, so it gets few of them."""


def footprint():
    """Resident memory in bytes, and the number of memory maps."""
    resident = Path("/proc/self/status").read_text().split("VmRSS:")[1].split()[0]
    return np.array([1000 * int(resident), len(Path("/proc/self/maps").read_text().splitlines())])


def other_calls():
    """Calls on rows `(n, 3)` in the unit cube."""
    key, pairs = jax.random.key(0), [[jv.Gaussian(0.5), jv.Frank(3.0)], [jv.Gaussian(0.2)]]
    vine = jv.VineCopula(jv.VineStructure.dvine([0, 1, 2]), pairs)
    joint = jv.JointDistribution(vine, [jv.margins.Normal(0.0, 1.0)] * 3)
    moving = jv.dynamics.TimeVaryingVine(vine)
    return {
        "`sample_conditional`": lambda u: joint.sample_conditional(key, {0: u[:, 0]}),
        "`conditional_quantile`": lambda u: joint.conditional_quantile(
            2, 0.5, {0: u[:, 0], 1: u[:, 1]}
        ),
        "`cdf` of a pair": lambda u: pairs[0][0].cdf(u[:, :2]),
        "`log_prob` of a time-varying vine": moving.log_prob,
    }


def over_sizes(count):
    """For each call: its mean time, and the memory, maps and programs that the sizes add."""
    generator, events, found = np.random.default_rng(0), [], {}
    jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
    u = generator.uniform(size=(max(count, 1000) + 1, 3))
    for name, call in other_calls().items():
        jax.block_until_ready([call(u[:1]), call(u)])
        events.clear()
        before, sizes = footprint(), 1 + generator.permutation(len(u) - 1)[:count]
        time = np.mean([seconds(lambda n=n, call=call: call(u[:n])) for n in sizes])
        programs = sum(event.endswith("backend_compile_duration") for event in events)
        found[name] = [time, *(footprint() - before).tolist(), programs]
    return found


def compare_with_release(count):
    ours = harness.in_fresh_process("benchmarks.sizes", "--json", count)
    theirs = harness.released("benchmarks.sizes", "--json", min(count, RELEASED_SIZES))
    added = f"{count:,} sizes add"
    print_header("Call", "Mean time", "Speed-up over 0.2", f"{added}: memory", "maps", "programs")
    for name, (time, memory, *counts) in ours.items():
        speed_up = f"{theirs[name][0] / time:.0f}x"
        print_row(name, show(time), speed_up, f"{memory / 1e6:.0f} MB", *counts)


def vines(calls):
    generator = np.random.default_rng(0)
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
        models = (mixture() if k % 2 else fx for k in range(len(sizes)))
        times = [
            seconds(lambda v=v, n=n: use(v, int(n))) for v, n in zip(models, sizes, strict=True)
        ]
        done += len(sizes)
        memory, maps = footprint()
        print_row(done, show(np.median(times)), show(max(times)), f"{memory / 1e9:.2f} GB", maps)


def main():
    if sys.argv[1:2] == ["--json"]:
        print(json.dumps(over_sizes(int(sys.argv[2]))))
        return
    calls = int(sys.argv[1]) if sys.argv[1:] else 2000
    vines(calls)
    compare_with_release(calls // 2)


if __name__ == "__main__":
    main()
