"""`jaxvine demo`: a fit and a stress scenario on the bundled exchange rates."""

from argparse import Namespace

import jax
import numpy as np

from jaxvine.cli.console import print_result
from jaxvine.cli.modelling import fit_and_report
from jaxvine.datasets import fx_returns
from jaxvine.fitting.summary import number, report

_CURRENCIES = ["USD", "JPY", "GBP", "AUD", "CAD"]
_SHOCK = -0.02
_DRAWS = 10_000


def run(options: Namespace) -> None:
    """Fit, print the estimates, and simulate a day on which the dollar jumps."""
    print_result(
        "Daily log returns of the euro in five currencies, 2020 to 2024. "
        "Source: European Central Bank.\n"
    )
    choices = {"margins": "student_t", "conditioning": ["USD"]}
    model = fit_and_report(fx_returns()[_CURRENCIES], choices, options)
    with jax.enable_x64():
        draws = np.asarray(model.sample_conditional(jax.random.key(0), {"USD": _SHOCK}, (_DRAWS,)))
    quantiles = 100 * np.quantile(draws, [0.05, 0.5, 0.95], axis=0).T
    rows = [
        [name, *(number(value, 2) for value in row)]
        for name, row in zip(_CURRENCIES, quantiles, strict=True)
    ]
    title = f"Returns in percent on a day when USD's is {100 * _SHOCK:g}"
    print_result("\n" + report(title, {}, ["Currency", "5%", "Median", "95%"], rows))
    print_result(
        "\nWith your own data:\n"
        "  jaxvine fit prices.csv --log-returns --output model.json\n"
        f"  jaxvine sample model.json -n {_DRAWS} --given USD={_SHOCK} --output draws.csv"
    )
