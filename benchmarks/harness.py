"""What the benchmarks share: data, the peer's settings, clocks and tables."""

import io
import json
import os
import subprocess
import sys
import tarfile
import time
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parents[1]
THREADS = 2
RELEASE = "a5ef0af"  # version 0.2
CLASSIC = ("indep", "gaussian", "student", "clayton", "gumbel", "frank", "joe")


def copula_data(path=None):
    """The FX data, or the numeric columns of a CSV file, ranked unless they lie in (0, 1)."""
    import pandas as pd

    import jaxvine as jv

    if path is None:
        return np.asarray(jv.pseudo_observations(jv.datasets.fx_returns()))
    values = pd.read_csv(path).select_dtypes("number").to_numpy(float)
    return values if ((values > 0) & (values < 1)).all() else jv.pseudo_observations(values)


def data_name(path=None):
    """What the manual calls a table."""
    names = {
        "airquality": "Air quality",
        "concrete": "Concrete",
        "dax_copula_data": "DAX",
        "ecb_fx_rates": "FX",
        "loss_alae": "Claims",
        "penguins": "Penguins",
    }
    return "FX" if path is None else names.get(Path(path).stem, Path(path).stem)


def peer_select(u, families=CLASSIC, threads=THREADS, **options):
    """pyvinecopulib's selection by AIC, by default on two threads."""
    import pyvinecopulib as pv

    controls = pv.FitControlsVinecop(
        family_set=[getattr(pv.BicopFamily, name) for name in families],
        selection_criterion="aic",
        num_threads=threads,
        **options,
    )
    return pv.Vinecop.from_data(np.asfortranarray(u), controls=controls)


def seconds(work):
    """The wall time of one call, up to the moment when its result exists."""
    import jax

    start = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - start


def warm_seconds(ours, peer, rounds=5):
    """Median times. The two take turns, so that a drift in machine speed hits both."""
    seconds(ours)
    calls = int(np.clip(0.3 / seconds(ours), 1, 30))
    times = [
        (np.median([seconds(ours) for _ in range(calls)]), seconds(peer)) for _ in range(rounds)
    ]
    return np.median(times, 0)


def in_fresh_process(module, *arguments, cache="", package=ROOT):
    """Run `python -m module arguments`, and read the JSON on the last line of its output.

    It has jaxvine's `cache` folder, by default none, and JAX's default settings. It imports the
    jaxvine in the folder `package`.
    """
    environment = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")}
    environment["JAXVINE_CACHE_DIR"] = cache
    environment["PYTHONPATH"] = os.pathsep.join([str(package), str(ROOT)])
    command = [sys.executable, "-P", "-m", module, *map(str, arguments)]
    done = subprocess.run(command, cwd=ROOT, env=environment, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def released(module, *arguments):
    """As `in_fresh_process`, but with the jaxvine of version 0.2, from git's history."""
    folder = ROOT / "build" / RELEASE
    if not folder.exists():
        archive = subprocess.check_output(["git", "archive", RELEASE, "jaxvine"], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
    return in_fresh_process(module, *arguments, package=folder)


def show(duration):
    return f"{duration:.3g} s" if duration >= 1 else f"{1000 * duration:.3g} ms"


def print_header(*cells):
    print()
    print_row(*cells)
    print("|---" * len(cells) + "|")


def print_row(*cells):
    print("| " + " | ".join(str(cell).replace("|", r"\|") for cell in cells) + " |", flush=True)
