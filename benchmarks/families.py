"""Select among all parametric families, and estimate by kernels, beside pyvinecopulib.

python -m benchmarks.families [DATA.csv] [--only selection|kernel|pairs]
"""

import argparse
from functools import partial

import jax
import numpy as np
import pyvinecopulib as pv

import jaxvine as jv
from benchmarks import harness
from benchmarks.harness import print_header, print_row, seconds, show, warm_seconds

PARAMETRIC = (*harness.CLASSIC, "bb1", "bb6", "bb7", "bb8", "tawn")
PAIRS = {
    "bb1": jv.BB1(0.8, 1.4),
    "bb6": jv.BB6(1.5, 1.3),
    "bb7": jv.BB7(1.7, 0.9),
    "bb8": jv.BB8(3.0, 0.8),
    "tawn": jv.Tawn(0.4, 0.85, 2.5),
}


def selection(u, rounds):
    fits = {}

    def ours():
        fits["ours"] = jv.select(u, families="parametric")

    def theirs():
        fits["peer"] = harness.peer_select(u, PARAMETRIC)

    first = seconds(ours)
    warm, peer = np.median([(seconds(ours), seconds(theirs)) for _ in range(rounds)], 0)
    structure = jv.VineStructure.from_matrix(fits["peer"].matrix)
    given = jv.select(u, families="parametric", structure=structure)
    print_header("All parametric families", "jaxvine", "pyvinecopulib")
    print_row("AIC on the peer's structure", f"{given.aic:.1f}", f"{fits['peer'].aic():.1f}")
    print_row("AIC of free selection", f"{fits['ours'].aic:.1f}", f"{fits['peer'].aic():.1f}")
    print_row("free selection, warm", f"{show(warm)} ({peer / warm:.1f}x)", show(peer))
    print_row("the same, first call", f"{show(first)} ({peer / first:.1f}x)", show(peer))
    assert given.converged and fits["ours"].converged


def kernel(u, folds=5):
    """Both libraries smooth every edge of the peer's structure; each row is held out once."""
    fold, scores = np.random.default_rng(0).permutation(len(u)) % folds, []
    for k in range(folds):
        train, test = u[fold != k], np.asfortranarray(u[fold == k])
        peer = harness.peer_select(train, ["tll"])
        structure = jv.VineStructure.from_matrix(peer.matrix)
        ours = jv.select(train, families="kernel", structure=structure).model
        whole = ours.log_prob(test), np.log(peer.pdf(test))
        peer.truncate(1)
        scores.append([ours.truncate(1).log_prob(test), np.log(peer.pdf(test)), *whole])
    print_header("Held-out log-likelihood per row", "KernelCopula", "TLL", "Difference")
    labels = "first tree", "all trees"
    for label, (ours, peer) in zip(labels, np.hstack(scores).reshape(2, 2, -1), strict=True):
        error = np.std(ours - peer, ddof=1) / np.sqrt(len(u))
        difference = f"{np.mean(ours - peer):+.3f} (standard error {error:.3f})"
        print_row(label, f"{ours.mean():.3f}", f"{peer.mean():.3f}", difference)


def pairs(rows=20_000):
    u = np.asfortranarray(np.random.default_rng(0).uniform(size=(rows, 2)))
    points, methods = jax.device_put(u), {"log_prob": "pdf", "hfunc1": "hfunc1", "hinv1": "hinv1"}
    print_header(f"Speed-up on {rows:,} rows", *methods)
    for name, pair in PAIRS.items():
        peer = pv.Bicop(family=getattr(pv.BicopFamily, name), parameters=pair.parameters[:, None])
        times = [
            warm_seconds(partial(getattr(pair, own), points), partial(getattr(peer, other), u), 1)
            for own, other in methods.items()
        ]
        print_row(type(pair).__name__, *(f"{theirs / ours:.1f}x" for ours, theirs in times))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="?", help="a CSV file; by default, the FX data")
    parser.add_argument("--only", choices=["selection", "kernel", "pairs"])
    parser.add_argument("--rounds", type=int, default=3, help="timed selections of each library")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    u = harness.copula_data(options.data)
    parts = {
        "selection": partial(selection, u, options.rounds),
        "kernel": partial(kernel, u),
        "pairs": pairs,
    }
    for name, part in parts.items():
        if options.only in (None, name):
            part()


if __name__ == "__main__":
    main()
