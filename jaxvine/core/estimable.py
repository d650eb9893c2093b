"""The second part of a model's contract: how it is estimated, and how a summary shows it."""

from collections.abc import Sequence
from typing import ClassVar, NamedTuple, Self

import numpy as np

from jaxvine.core.module import derived, internal
from jaxvine.core.parameters import join
from jaxvine.core.parametrised import Parametrised, map_parts
from jaxvine.data.matching import Names
from jaxvine.numerics.host import Numbers


class Block(NamedTuple):
    """Consecutive parameters that a summary shows together.

    Attributes:
        place: What a summary's first columns show in their first row, such as a tree and an edge.
        labels: Their names within the block.
        owner: The pair copula or margin that they belong to, if any.
        trees: For each of their rows, the tree of its edge, or None. Empty if none is on an edge.
    """

    place: tuple[str, ...]
    labels: tuple[str, ...]
    owner: "Estimable | None" = None
    trees: tuple[int | None, ...] = ()

    def tree_of(self, row: int) -> int | None:
        """The tree of one of its rows, if that is on an edge of a vine."""
        return self.trees[row] if row < len(self.trees) else None


class Outline(NamedTuple):
    """How a summary arranges a model's parameters; `header` names the entries of a `place`."""

    title: str
    header: tuple[str, ...]
    blocks: Sequence[Block]


class Estimable(Parametrised):
    """A model that names its estimator, and tells that estimator about its parameters."""

    is_copula: ClassVar[bool] = True
    serial: ClassVar[bool] = False
    # The key of its estimator in `fitting.estimator.ESTIMATORS`.
    estimator_name: ClassVar[str] = "autodiff"

    @derived
    def dim(self) -> int:
        """The number of variables."""
        if not self.submodels:
            raise TypeError(f"{type(self).__name__} must state dim, its number of variables.")
        return self.submodels[0].dim

    @derived
    def names(self) -> Names:
        """The names of the variables, if they have any."""
        return next((part.names for part in self.submodels if part.dim == self.dim), None)

    @property
    def n_parameters(self) -> float:
        """What information criteria charge for: also the effective number of a kernel estimate."""
        return int(np.sum(~self.unused_parameters())) + self.nonparametric_df()

    @internal
    def nonparametric_df(self) -> float:
        """The degrees of freedom spent on anything but the `parameters`, such as a grid."""
        return sum(part.nonparametric_df() for part in self.submodels)

    @internal
    def unused_parameters(self) -> np.ndarray:
        """A mask of the parameters on which the likelihood never depends."""
        inner = [part.unused_parameters() for part in self.submodels]
        return join([*inner, np.zeros(len(self.flat_domains) - sum(map(len, inner)), bool)])

    @internal
    def parameter_units(self, *covariates: Numbers) -> Numbers:
        """The size of a large change in each parameter; 1 unless it has the units of some data."""
        inner = [part.parameter_units(*covariates) for part in self.submodels]
        return join([*inner, np.ones(len(self.flat_domains) - sum(map(len, inner)))])

    @internal
    def starting_values(self) -> np.ndarray:
        """The parameters from which an optimiser sets out."""
        return np.asarray(self.parameters)

    @internal
    def further_starts(self, estimate: np.ndarray) -> list[np.ndarray]:
        """Further starts to try, where `estimate` may be only a local maximum."""
        return []

    @internal
    def may_be_constant(self) -> set[int]:
        """The variables whose columns need not vary, since no parameter depends on them."""
        return set()

    @derived
    @internal
    def is_bootstrapped_by_simulation(self) -> bool:
        """Whether the default bootstrap draws from the model, and does not resample rows."""
        return self.serial or any(part.is_bootstrapped_by_simulation for part in self.submodels)

    @internal
    def with_names(self, names: Names) -> Self:
        """The same model, for variables with these names."""
        model = map_parts(lambda x: x.with_names(names) if x.dim == self.dim else x, self)
        return model.with_fields(names=names)

    @property
    @internal
    def family_label(self) -> str:
        """The name of its family, as tables and messages give it."""
        return type(self).__name__

    @internal
    def summary_outline(self) -> Outline:
        """How a summary arranges its parameters."""
        title = f"{self.family_label} of dimension {self.dim}"
        inner = (block for part in self.submodels for block in part.summary_outline().blocks)
        trees = tuple(block.tree_of(k) for block in inner for k in range(len(block.labels)))
        return Outline(title, (), [Block((), self.parameter_names, trees=trees)])
