"""Measure every figure of docs/performance.md, and write the page and its chart anew.

    python -m benchmarks FOLDER [--resume]

FOLDER holds the tables that the page names. The page lists the studies itself: what stands between
`<!-- timed: ARGUMENTS -->` and `<!-- end -->` is the output of `python ARGUMENTS`. Timed studies
run one at a time, so run nothing else meanwhile. `seeded` ones time nothing, and run in pairs.
"""

import argparse
import datetime
import hashlib
import os
import platform
import re
import shlex
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from importlib.metadata import version
from pathlib import Path

from benchmarks.chart import draw_chart
from benchmarks.harness import ROOT, THREADS

PAGE, OUTPUTS = ROOT / "docs" / "performance.md", ROOT / "build" / "benchmarks"
REGION = re.compile(
    r"^(<!-- (timed|seeded|machine)(?:: ([^\n]*))? -->\n).*?^(?=<!-- end -->)", re.S | re.M
)


def output_of(arguments, folder):
    """What a study prints. It is kept in a file, from which an interrupted run can resume."""
    path = OUTPUTS / f"{hashlib.sha256(arguments.encode()).hexdigest()[:12]}.txt"
    if not path.exists():
        words = [word.replace("FOLDER", str(folder)) for word in shlex.split(arguments)]
        start = time.perf_counter()
        done = subprocess.run([sys.executable, *words], cwd=ROOT, stdout=subprocess.PIPE)
        status = "FAILED" if done.returncode else f"{time.perf_counter() - start:.0f} s"
        print(f"{arguments}: {status}", flush=True)
        if done.returncode:
            return None
        path.write_bytes(done.stdout)
    return path.read_text("utf-8").strip("\n")


def as_markdown(arguments, output):
    """Benchmarks print Markdown, and examples plain text."""
    if not arguments.startswith("-m"):
        output = f"```text\n{output}\n```"
    output = re.sub(r"\|\n(?=[^|\n])", "|\n\n", output)  # a line under a table is no row of it
    return f"\n{output}\n\n<small>`python {arguments}`</small>\n\n"


def machine(duration):
    facts = Path("/proc/cpuinfo")
    named = facts.exists() and re.search(r"model name\s*: (.*)", facts.read_text())
    names = "jax", "llvmlite", "numpyro", "pyvinecopulib", "scikit-learn", "arch"
    return (
        f"\nMeasured on {datetime.date.today()}, in {duration}, on {os.cpu_count()} cores "
        f"({named[1] if named else platform.machine()}), with Python {platform.python_version()}, "
        f"{', '.join(f'{name} {version(name)}' for name in names)}.\n\n"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=lambda path: Path(path).resolve(strict=True))
    parser.add_argument("--resume", action="store_true", help="keep the studies that have finished")
    options = parser.parse_args()
    if not options.resume:
        shutil.rmtree(OUTPUTS, ignore_errors=True)
    OUTPUTS.mkdir(parents=True, exist_ok=True)

    outputs, start = {}, time.perf_counter()
    for kind, at_once in ("timed", 1), ("seeded", THREADS):
        studies = [
            found[3] for found in REGION.finditer(PAGE.read_text("utf-8")) if found[2] == kind
        ]
        with ThreadPoolExecutor(at_once) as pool:
            printed = pool.map(lambda study: output_of(study, options.folder), studies)
            outputs |= zip(studies, printed, strict=True)
    if failed := [study for study, output in outputs.items() if output is None]:
        sys.exit(f"These studies failed: {failed}. Mend them, and run again with --resume.")
    minutes = f"{(time.perf_counter() - start) / 60:.0f} minutes"
    duration = "a run that was resumed" if options.resume else f"one run of {minutes}"

    def filled(region):
        opening, kind, arguments = region.groups()
        is_study = kind != "machine"
        return opening + (
            as_markdown(arguments, outputs[arguments]) if is_study else machine(duration)
        )

    PAGE.write_text(REGION.sub(filled, PAGE.read_text("utf-8")), "utf-8")
    speeds = (output for study, output in outputs.items() if "benchmarks.speed" in study)
    draw_chart("\n\n".join(speeds), PAGE.parent / "images" / "speed.png")


if __name__ == "__main__":
    main()
