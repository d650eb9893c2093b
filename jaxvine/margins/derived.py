"""Margins that are made from another, whose parameters they share."""

from typing import Any, Self

import numpy as np

from jaxvine.margins.base import AbstractMargin
from jaxvine.margins.column import Column
from jaxvine.numerics.domains import Domain


class AbstractDerived(AbstractMargin):
    """Its formulas combine those of `base`, and serve NumPy arrays, jets and traced arrays."""

    base: AbstractMargin

    _runs_in_numpy = True

    def __check_init__(self) -> None:
        if not isinstance(self.base, AbstractMargin) or self.base._serial:
            raise TypeError(
                f"{type(self).__name__}: base must be a margin, such as Gamma(2.0, 1.0), and not "
                f"that of a time series; got {self.base!r}."
            )

    @property
    def _core(self) -> AbstractMargin:
        return getattr(self.base, "_core", self)

    @property
    def domains(self) -> dict[str, Domain]:
        return getattr(self.base, "domains", {})

    @property
    def _batch_shape(self) -> tuple[int, ...]:
        return self.base._batch_shape

    @property
    def _family(self) -> str:
        return f"{type(self).__name__} {self.base._family}"

    def _with_flat(self, flat: Any) -> Self:
        return self._replace(base=self.base._with_flat(flat))

    def _idle_parameters(self, column: Column) -> tuple[str, ...]:
        others = ~np.isin(column.x, self._marks())
        return self.base._idle_parameters(column.take(others) if others.any() else column)

    def _units(self) -> dict[str, float]:
        return self.base._units()

    def _effective_parameters(self) -> float:
        return self.base._effective_parameters()

    def _contains(self, x: Any) -> Any:
        return self._log_prob(x) > -np.inf

    def _log_density(self, x: Any) -> Any:
        return self._log_prob(x)

    def _logit(self, x: Any) -> Any:
        return self._upper_logit(x)
