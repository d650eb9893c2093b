"""The page of measurements is whole, and the README repeats it truly. Nothing is timed here."""

import re

import pytest

from benchmarks.__main__ import PAGE, REGION
from benchmarks.chart import rounded
from benchmarks.harness import ROOT

README = ROOT / "README.md"
# The README's words after a range of speed-ups, and how the page's rows of that work begin.
HEADLINES = {
    "as fast as pyvinecopulib for selection": "selection",
    "for the first one in a process": "first selection",
    "as fast for the log-likelihood": "log-likelihood",
    "on synthetic vines": r"\d+, \d+ \| [\d,]+ \| log-likelihood",
    "for its gradient": "value and gradient",
}


def test_every_study_has_its_output():
    regions = list(REGION.finditer(PAGE.read_text("utf-8")))
    assert regions and not [found[1] for found in regions if found[0] == found[1]]


@pytest.mark.parametrize(("words", "row"), HEADLINES.items())
def test_the_readme_repeats_the_measured_speed_ups(words, row):
    found = re.findall(rf"^\| {row} \|.* ([\d.]+)x \|$", PAGE.read_text("utf-8"), re.M)
    ratios = [float(ratio) for ratio in found]
    low, high = rounded(min(ratios)), rounded(max(ratios))
    assert f"**{low}-{high}x** {words}" in " ".join(README.read_text("utf-8").split())


def test_the_readme_repeats_the_measured_times_of_the_quickstart():
    rows = r"^\| whole quickstart, .*? \| ([\d.]+) s \| ([\d.]+) s \|"
    (first, peer), (second, _) = re.findall(rows, PAGE.read_text("utf-8"), re.M)
    stated = re.findall(r"\*\*([\d.]+) s\*\*", README.read_text("utf-8"))
    assert stated == [rounded(float(time)) for time in (first, second, peer)]
