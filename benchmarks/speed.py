"""Time jaxvine beside pyvinecopulib (two threads), warm and cold, in float64.

python -m benchmarks.speed [DATA.csv]
"""

import argparse
import compileall
import json
import runpy
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np

import jaxvine as jv
from benchmarks import harness
from benchmarks.harness import THREADS, print_header, print_row, seconds, show, warm_seconds


def warm(path):
    """Both libraries evaluate the selected vine, with df moved into the range of the peer."""
    jax.config.update("jax_enable_x64", True)
    u = harness.copula_data(path)
    selected, peer_selected = jv.select(u), harness.peer_select(u)
    mle = jv.fit(selected.model, u)

    is_df = np.array([name.startswith("df") for name in selected.model.parameter_names], bool)
    values = selected.model.parameters
    vine = selected.model.with_parameters(np.where(is_df, np.clip(values, 2.01, 50), values))
    peer, peer_u, rows = jv.to_pyvinecopulib(vine), np.asfortranarray(u), jax.device_put(u)
    joint = {"step_wise": False, "num_threads": THREADS}
    loglik = jax.jit(lambda vine, u: vine.log_prob(u).sum())
    gradient, scores = jax.jit(jax.value_and_grad(loglik)), jax.jit(jv.VineCopula.scores)
    np.testing.assert_allclose(loglik(vine, rows), peer.loglik(peer_u), rtol=1e-6)

    def peer_hessian():
        return peer.hessian(peer_u, **joint)

    works = {
        "log-likelihood": (
            lambda: loglik(vine, rows),
            lambda: peer.loglik(peer_u, num_threads=THREADS),
            9,
        ),
        "value and gradient": (
            lambda: gradient(vine, rows),
            lambda: peer.gradient(peer_u, **joint),
            7,
        ),
        "per-row scores": (lambda: scores(vine, rows), lambda: peer.scores(peer_u, **joint), 7),
        "Hessian": (lambda: vine.hessian(u), peer_hessian, 1),
        "10,000 samples": (
            lambda: vine.sample(jax.random.key(0), (10_000,)),
            lambda: peer.sample(10_000, num_threads=THREADS),
            5,
        ),
        "selection": (lambda: jv.select(u), lambda: harness.peer_select(u), 3),
        "joint MLE with standard errors (peer: one Hessian)": (
            lambda: jv.fit(selected.model, u).summary(),
            peer_hessian,
            1,
        ),
    }
    print_header(f"Warm, {harness.data_name(path)}", "jaxvine", "pyvinecopulib", "Speed-up")
    for label, work in works.items():
        ours, theirs = warm_seconds(*work)
        print_row(label, show(ours), show(theirs), f"{theirs / ours:.1f}x")
    print(f"\nThe selection's AIC is {selected.aic:.1f}, and the peer's {peer_selected.aic():.1f}.")
    print(
        f"The joint fit raises the log-likelihood from {selected.loglik:.1f} to {mle.loglik:.1f}."
    )


def cold(path):
    """Each job has a process of its own. Times are medians of three, and the two take turns."""
    compileall.compile_dir(harness.ROOT / "jaxvine", quiet=1)  # as pip does when it installs

    def job(name, cache=""):
        data = [] if path is None else [path]
        return harness.in_fresh_process("benchmarks.speed", *data, "--job", name, cache=cache)

    def one_round():
        with tempfile.TemporaryDirectory() as folder:
            caches = [f"{folder}/{name}" for name in ("select", "back-test", "quickstart")]
            peer = job("peer select")
            times = {
                "first selection": (job("select", caches[0]), peer),
                "rolling selection": (job("back-test", caches[1]), job("peer back-test")),
            }
            for label in ("empty caches", "second run") if path is None else ():
                times[f"whole quickstart, {label} (peer: selection)"] = (
                    seconds(lambda: job("quickstart", caches[2])),
                    peer,
                )
        return times

    rounds = [one_round() for _ in range(3)]
    print_header(
        f"Fresh process, {harness.data_name(path)}", "jaxvine", "pyvinecopulib", "Speed-up"
    )
    for label in rounds[0]:
        ours, theirs = np.median([times[label] for times in rounds], 0)
        print_row(label, show(ours), show(theirs), f"{theirs / ours:.1f}x")
    if path is None:
        command = [sys.executable, "-c", "import jax"]
        imports = [seconds(lambda: subprocess.run(command, check=True)) for _ in range(3)]
        print(f"A process that only imports JAX takes {show(np.median(imports))}.")


def back_test(u, with_peer):
    """Select on 30 windows of 500 rows and 6 columns, score the next rows, and draw 10,000."""
    step = (len(u) - 500) // 30
    for start in range(0, 30 * step, step):
        past, future = (jv.pseudo_observations(u[start : start + 500, :6]), u[start + 500 :, :6])
        if with_peer:
            model = harness.peer_select(past)
            model.loglik(np.asfortranarray(future[:step]), num_threads=THREADS)
            model.sample(10_000, num_threads=THREADS)
        else:
            model = jv.select(past).model
            np.asarray(model.log_prob(future[:step]))
            np.asarray(model.sample(jax.random.key(start), (10_000,)))


def first_call(job, path):
    if job == "quickstart":
        runpy.run_path(str(harness.ROOT / "examples" / "quickstart.py"))
        return None
    u, with_peer = harness.copula_data(path), job.startswith("peer")
    if with_peer:
        import pyvinecopulib  # noqa: F401
    if job.endswith("back-test"):
        return seconds(lambda: back_test(u, with_peer))
    return seconds(lambda: harness.peer_select(u) if with_peer else jv.select(u))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="?", type=lambda p: Path(p).resolve(), help="a CSV file")
    parser.add_argument("--only", choices=["warm", "cold"])
    parser.add_argument("--job", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.job:
        print(json.dumps(first_call(options.job, options.data)))
        return
    for name, part in {"warm": warm, "cold": cold}.items():
        if options.only in (None, name):
            part(options.data)


if __name__ == "__main__":
    main()
