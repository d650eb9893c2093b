"""A vine as the engine sees it."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxvine.data.matching import Names
from jaxvine.engine import evaluation
from jaxvine.engine.layout import Layout
from jaxvine.engine.sweeps import Kinds, Tables, Visit, scan_edges
from jaxvine.engine.tapes import Program
from jaxvine.structure.structure import VineStructure


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class VineArrays:
    """The numbers of a vine, and the layout that tells what they mean.

    Attributes:
        parameters: In (tree, edge, parameter) order along the last axis.
        tables: For each kind, its grids, stacked over the edges of that kind.
        layout: The structure, families, rotations and names.
    """

    parameters: Any
    tables: Tables
    layout: Layout = dataclasses.field(metadata={"static": True})

    @property
    def structure(self) -> VineStructure:
        return self.layout.structure

    @property
    def dim(self) -> int:
        return self.layout.plan.dim

    @property
    def names(self) -> Names:
        return self.layout.names

    def with_parameters(self, flat: Any) -> "VineArrays":
        """The same layout and tables, with other parameters."""
        return VineArrays(flat, self.tables, self.layout)

    def pair(self, edge: int) -> Any:
        """The pair copula of one edge."""
        layout = self.layout
        values = [self.parameters[..., k] for k in range(*layout.offsets[edge : edge + 2])]
        tables = [t[layout.table_index[edge]] for t in self.tables[layout.kind_index[edge]]]
        return layout.edge_kinds[edge].build(values, tables, layout.rotations[edge])

    def program(self, *, inverse: bool = False) -> tuple[Kinds, Program]:
        """The first two arguments of the functions of `evaluation`."""
        program = evaluation.program(self.layout, self.parameters, self.tables, inverse=inverse)
        return self.layout.kinds, program

    def scan(self, logits: Array, visit: Visit, extras: Any = None) -> tuple[Array, Array, Any]:
        """`sweeps.scan_edges`, for one set of parameters and finite logits `(dim, rows)`."""
        layout = self.layout
        theta = jnp.asarray(self.parameters, logits.dtype)[layout.parameter_index]
        return scan_edges(layout.kinds, layout.forward, logits, theta, self.tables, visit, extras)

    def log_density(self, logits: Any) -> Array:
        """At the logits `(..., dim)` of points."""
        return evaluation.log_density(*self.program(), logits)

    def cell_log_density(self, ends: Any, discrete: Sequence[bool]) -> Array:
        """At the logits `(..., dim, 2)` of the upper and lower ends of cells."""
        program = evaluation.cell_program(self.layout, self.program()[1], discrete)
        return evaluation.cell_log_density(*program, ends)

    def rosenblatt(self, logits: Any) -> Array:
        """The Rosenblatt transform, from logits to logits."""
        return evaluation.rosenblatt_logits(*self.program(), logits)

    def inverse_rosenblatt(self, logits: Any) -> Array:
        """Its inverse."""
        return evaluation.inverse_rosenblatt_logits(*self.program(inverse=True), logits)
