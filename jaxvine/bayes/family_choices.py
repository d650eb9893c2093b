"""A vine whose families are data, so that one compiled program serves every choice of them."""

from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvine.data.cells import Cells
from jaxvine.engine import evaluation
from jaxvine.engine.layout import Layout, Steps, steps_among
from jaxvine.engine.mixed import MixedKind
from jaxvine.engine.tapes import Program
from jaxvine.pairs.base import AbstractPairCopula
from jaxvine.pairs.independence import INDEPENDENCE, Independence
from jaxvine.pairs.kinds import Kind
from jaxvine.selection.families import Families, Family, resolve_families
from jaxvine.structure.structure import VineStructure


class Option(NamedTuple):
    """A family in one rotation."""

    kind: Kind
    rotation: int

    @property
    def label(self) -> str:
        """The option as text, such as `Clayton 90`."""
        flags = [name for name, value in self.kind.static if value is True]
        turn = [str(self.rotation)] if self.rotation else []
        return " ".join([self.kind.family.__name__, *flags, *turn])

    def pair(self, theta: np.ndarray) -> AbstractPairCopula:
        """The pair copula whose parameters are the first entries of `theta`."""
        return self.kind.build([np.array(value) for value in theta], (), self.rotation)


def options_and_prior(
    families: Families, rotations: bool, independence: float
) -> tuple[list[Option], np.ndarray]:
    """The options, independence first, and the logs of their prior probabilities."""
    if not 0 < independence < 1:
        raise ValueError(f"prior_independence must lie in (0, 1); got {independence!r}.")
    others = [family for family in resolve_families(families) if family is not Independence]
    if not others:
        raise ValueError("families must hold a family other than independence.")
    options, shares = [Option(INDEPENDENCE, 0)], [independence]
    for family in others:
        if not family.domains:
            raise ValueError(
                f"families has {family.__name__}, which has no parameters to put a prior on; "
                "leave it out, as families='parametric' does."
            )
        forms = [
            Option(Kind.of(variant), rotation)
            for variant in family.variants()
            for rotation in (family.rotations if rotations else (0,))
        ]
        options += forms
        shares += [(1 - independence) / len(others) / len(forms)] * len(forms)
    return options, np.log(shares)


def families_among(options: Sequence[Option]) -> list[Family]:
    """Each family once, in the order of the options."""
    return cast(list[Family], list(dict.fromkeys(option.kind.family for option in options)))


class FamilyChoices(eqx.Module):
    """The engine's steps for every option on every edge, with leading axes `(options, edges)`.

    A `choice` holds each edge's option, and `theta`, of shape `(edges, width)`, its parameters.
    """

    steps: Steps
    kinds: tuple[Kind, ...] = eqx.field(static=True)
    on_cells: tuple[bool, ...] | None = eqx.field(static=True)

    def __init__(
        self, structure: VineStructure, options: Sequence[Option], cells: Cells | None = None
    ) -> None:
        """The first option must be independence; `cells` tells which columns are discrete."""
        self.on_cells = (
            None
            if cells is None
            else tuple(any(cells.discrete[v] for v in e.conditioned) for e in structure.edges)
        )
        self.kinds = kinds = tuple(dict.fromkeys(option.kind for option in options))
        count = len(structure.edges)
        layouts = [
            Layout(structure, [kind] * count, [turn] * count, None) for kind, turn in options
        ]
        steps = [steps_among(layout, kinds)[0] for layout in layouts]
        self.steps = jax.tree.map(lambda *columns: np.array(columns, np.int32), *steps)

    def log_density(self, choice: Array, theta: Array, logits: Any) -> Array:
        """The log density of each row, from the logits of its point or of its cell's ends."""
        edges = np.arange(len(choice))
        chosen = jax.tree.map(lambda x: jnp.asarray(x)[choice, edges], self.steps)
        program = Program(chosen, theta, ((),) * len(self.kinds), None)
        if self.on_cells is None:
            return evaluation.log_density(self.kinds, program, logits)
        # An edge with a discrete variable takes its family's version for cells; those follow the
        # plain ones. Independence, branch 0, needs none.
        kinds, branch = (*self.kinds, *map(MixedKind.around, self.kinds[1:])), program.steps.branch
        branch += (len(self.kinds) - 1) * (np.array(self.on_cells) & (branch > 0))
        steps, tables = program.steps._replace(branch=branch), ((),) * len(kinds)
        return evaluation.cell_log_density(
            kinds, program._replace(steps=steps, tables=tables), logits
        )
