"""What joint distributions and mixtures share: both may be asked on the scale of the data."""

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxvine.conditioning.contract import BoxEstimate, Probability
from jaxvine.core.module import internal
from jaxvine.data.arrays import shape_tuple
from jaxvine.data.censoring import Censored
from jaxvine.data.frames import Native, UserData
from jaxvine.data.labelled import write_labelled
from jaxvine.data.labels import Label
from jaxvine.data.limits import reported
from jaxvine.data.options import require_count, require_key
from jaxvine.model import AbstractModel


class AbstractDistribution(AbstractModel):
    """A model that reads its conditions and limits itself, as they may be values or labels."""

    @abstractmethod
    def _imputed(
        self,
        key: Array,
        x: UserData,
        shape: tuple[int, ...],
        censored: Censored,
        progress: bool | None,
    ) -> Native:
        """The table or the rows `x`, with independent draws in their gaps."""

    @abstractmethod
    def _rows(self, key: Array, rows: int, given: UserData, within: UserData) -> np.ndarray:
        """A float64 matrix of draws with the data's decimals; those of one condition together."""

    def _below(self, x: ArrayLike, key: Array | None, draws: int) -> BoxEstimate:
        return self.between_limits(None, self.read_points(x, "x"), key, draws)

    @property
    def levels(self) -> dict[int | str, tuple[Label, ...]]:
        """For each variable that has labels, that of the codes 0, 1, 2, ..."""
        return self.table_schema.levels(self.names or range(self.dim))

    def sample_table(
        self, key: Array, rows: int, given: UserData = None, *, within: UserData = None
    ) -> Native:
        """Draws as a table like the one that was fitted: its names, labels, integers and decimals.

        It keeps float64 digits whatever JAX's precision, and cannot be traced.

        Args:
            key: A JAX random key.
            rows: The number of draws. Arrays in `given` get this many for each of their entries.
            given: Values or labels of some variables, as for `sample_conditional`.
            within: Ranges of others; for a mixture, of continuous ones.

        Returns:
            A table of the fitted kind. For a model that was not fitted, a pandas data frame if
            pandas is installed.

        Examples:
            >>> import jax
            >>> from jaxvine import Gaussian, JointDistribution, margins
            >>> own = {"sex": margins.Ordinal([0, 1], [0.5, 0.5]), "mass": margins.Normal(4, 1)}
            >>> model = JointDistribution(Gaussian(0.5), own, levels={"sex": ["f", "m"]})
            >>> list(model.sample_table(jax.random.key(0), 2, {"sex": "m"})["sex"])
            ['m', 'm']
        """
        draws = self.draw_rows(key, rows, given, within)
        return write_labelled(draws, self.names, self.table_schema)

    @internal
    def draw_rows(
        self, key: Array, rows: int, given: UserData = None, within: UserData = None
    ) -> np.ndarray:
        """The numbers and codes of `sample_table`."""
        require_key(key)
        require_count(rows, "rows", 0)
        return self._rows(key, rows, given, within)

    def impute(
        self,
        key: Array,
        x: UserData,
        sample_shape: int | Sequence[int] = (),
        *,
        censored: Censored = None,
        progress: bool | None = None,
    ) -> Native:
        """Fill each gap of `x` with a draw given the rest of its row.

        Rows may have any patterns of gaps, and observed cells come back untouched. Each draw comes
        from a Markov chain of its own; poor mixing gives a warning. It cannot be traced. A
        mixture first draws a component from the row's `membership`.

        Args:
            key: A JAX random key.
            x: A table, a matrix or one row, with NaN or `None` for a gap.
            sample_shape: The number of independent completions, or their shape.
            censored: For raw data, as in `log_prob`. Such values count as ranges, and are kept.
            progress: Whether to show a progress bar; by default, on a terminal.

        Returns:
            For a table and no `sample_shape`, the same kind of table, with the data's decimals.
            Otherwise float64 numbers and codes `(*sample_shape, rows, dim)`, in the model's order,
            or cells if `x` has them.
        """
        require_key(key)
        return self._imputed(key, x, shape_tuple(sample_shape), censored, progress)

    def cdf(
        self,
        x: ArrayLike,
        *,
        key: Array | None = None,
        draws: int = 4096,
        return_error: bool = False,
    ) -> Probability:
        """`P(X <= x)` for each row, which is `probability(upper=x)`.

        Args:
            x: Rows `(..., dim)`, or a table.
            key: Randomises the quasi-random points; by default they are always the same.
            draws: How many of them.
            return_error: Whether to return the standard error too.

        Returns:
            The probability for each row, or the pair `(probability, standard error)`.
        """
        return reported(*self._below(x, key, draws), return_error)
