"""The steps that `jaxvine fit` and `jaxvine demo` share."""

from argparse import Namespace
from typing import Any

import numpy as np

from jaxvine.cli import figures
from jaxvine.cli.console import print_result, tell
from jaxvine.data.tables import Table
from jaxvine.files import save
from jaxvine.files.atomic import require_writable
from jaxvine.models.joint.model import JointDistribution
from jaxvine.selection.joint.fit_joint import fit_joint


def fit_and_report(
    table: Table, choices: dict[str, Any], outputs: Namespace, *, summary: bool = True
) -> JointDistribution:
    """Fit with the arguments `choices`, then write `outputs.output` and `outputs.plots`.

    Destinations are checked first and the model is saved next, so that a long fit is not
    lost to a misspelt folder, or to a failure in the standard errors or a plot.
    """
    if outputs.plots is not None:
        figures.prepare(outputs.plots)
    if outputs.output is not None:
        require_writable(outputs.output)
    result = fit_joint(table, **choices)
    if outputs.output is not None:
        save(result.model, outputs.output)
        tell("note", f"Saved the model to {outputs.output}.")
    print_result(result.summary(full=True) if summary else repr(result))
    if outputs.plots is not None:
        complete = table[~np.isnan(table.values).any(1)]
        figures.draw(outputs.plots, result.model, complete if len(complete) > 1 else None)
    return result.model
