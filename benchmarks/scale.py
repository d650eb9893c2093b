"""Time and peak memory beside pyvinecopulib (two threads) as rows and variables grow.

python -m benchmarks.scale [--only rows|variables] [--no-peer]

Each cell is a process of its own, with empty caches. Its time is that of a second call, or the
median of five that take under a second; its memory is the peak of the whole process.
"""

import argparse
import json
import pickle
import resource
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np

import jaxvine as jv
from benchmarks import harness
from benchmarks.harness import THREADS, print_header, print_row, seconds, show

EVALUATION = ("log-likelihood", "gradient", "sampling")
# Variables, trees, rows, and the work to time.
CASES = {
    "rows": [
        (15, 14, 10_000, (*EVALUATION, "selection")),
        (15, 14, 100_000, (*EVALUATION, "selection")),
        (15, 14, 1_000_000, EVALUATION),
    ],
    "variables": [
        (50, 49, 1_000, (*EVALUATION, "selection")),
        (500, 3, 1_000, EVALUATION),
    ],
}
PEER_CELLS = {"gradient": 2e7, "selection": 5e6}
"""The most rows x edges asked of the peer. Its gradient holds every row's scores, and its
selection takes a quarter of an hour at 100,000 rows."""


def mixed_vine(dim, trees):
    """A random structure whose edges take the classic families in turn, weaker in each tree."""
    structure = jv.VineStructure.random(jax.random.key(0), dim, truncation=trees)
    families = [jv.Gaussian, jv.StudentT, jv.Clayton, jv.Gumbel, jv.Frank, jv.Joe]
    pairs = [
        [families[k % 6].from_tau(0.5 * (1 + level) ** -1.0) for k in range(len(tree))]
        for level, tree in enumerate(structure.trees)
    ]
    return jv.VineCopula(structure, pairs)


def factor_data(dim, rows):
    """Ranks of returns that share a market, one of five sectors, and heavy tails. It is no vine."""
    generator = np.random.default_rng(0)
    market, sectors, own = (generator.standard_t(5, (rows, k)) for k in (1, 5, dim))
    loadings = generator.uniform(0.4, 1.2, (2, dim))
    returns = loadings[0] * market + loadings[1] * sectors[:, np.arange(dim) % 5] + own
    return jv.pseudo_observations(returns / np.sqrt(generator.gamma(5, 1, (rows, 1))))


def our_work(name, vine, u):
    trees, loglik = vine.structure.truncation_level, jax.jit(lambda v, u: v.log_prob(u).sum())
    gradient = jax.jit(jax.value_and_grad(loglik))
    return {
        "log-likelihood": lambda: loglik(vine, u),
        "gradient": lambda: gradient(vine, u),
        "sampling": lambda: vine.sample(jax.random.key(1), (len(u),)),
        "selection": lambda: jv.select(u, truncation=trees),
    }[name]


def peer_work(name, vine, u):
    peer, u = jv.to_pyvinecopulib(vine), np.asfortranarray(u)
    return {
        "log-likelihood": lambda: peer.loglik(u, num_threads=THREADS),
        "gradient": lambda: peer.gradient(u, step_wise=False, num_threads=THREADS),
        "sampling": lambda: peer.sample(len(u), num_threads=THREADS),
        "selection": lambda: harness.peer_select(u, trunc_lvl=vine.structure.truncation_level),
    }[name]


def measure(side, name, path):
    vine, u = pickle.loads(Path(path).read_bytes())
    work = (our_work if side == "ours" else peer_work)(name, vine, u)
    first = seconds(work)
    time = first if side == "peer" and first > 5 else seconds(work)
    if time < 1:
        time = np.median([time, *(seconds(work) for _ in range(4))])
    return time, first, peak_gigabytes()


def peak_gigabytes():
    """The most memory that this process has held."""
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage would count the parent's peak as well
        peak = int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024
    else:
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / 1e9


def run_case(dim, trees, rows, names, path, with_peer):
    vine = mixed_vine(dim, trees)
    u = np.asarray(vine.sample(jax.random.key(0), (rows,)))
    path.write_bytes(pickle.dumps((vine, u)))
    cells = rows * len(vine.edges)
    for name in names:
        time, first, peak = harness.in_fresh_process("benchmarks.scale", "ours", name, path)
        peer = ["-", "-", "-"]
        if with_peer and cells <= PEER_CELLS.get(name, np.inf):
            slow, _, peer_peak = harness.in_fresh_process("benchmarks.scale", "peer", name, path)
            peer = [show(slow), f"{peer_peak:.2f} GB", f"{slow / time:.1f}x"]
        ours = show(time), f"{1e9 * time / cells:.0f}", f"{peak:.2f} GB", show(first)
        print_row(f"{dim}, {trees}", f"{rows:,}", name, *ours, *peer)


def main():
    jax.config.update("jax_enable_x64", True)
    if sys.argv[1:2] in (["ours"], ["peer"]):
        print(json.dumps(measure(*sys.argv[1:])))
        return
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=list(CASES))
    parser.add_argument("--no-peer", action="store_true")
    options = parser.parse_args()
    ours = "Time", "ns per row and edge", "Memory", "First call"
    print_header("Variables, trees", "Rows", "Work", *ours, "Peer", "Peer's memory", "Speed-up")
    with tempfile.TemporaryDirectory() as folder:
        for group in [options.only] if options.only else CASES:
            for case in CASES[group]:
                run_case(*case, Path(folder) / "case.pickle", not options.no_peer)


if __name__ == "__main__":
    main()
