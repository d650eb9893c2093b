"""Margins that are made from another, whose parameters they share."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxvine.data.column import Column
from jaxvine.margins.base import AbstractMargin
from jaxvine.numerics.domains import Domain


class AbstractDerived(AbstractMargin):
    """Its formulas combine those of `base`, and serve NumPy arrays, jets and traced arrays."""

    base: AbstractMargin

    _runs_in_numpy = True

    def __check_init__(self) -> None:
        if not isinstance(self.base, AbstractMargin) or self.base.serial:
            raise TypeError(
                f"{type(self).__name__}: base must be a margin, such as Gamma(2.0, 1.0), and not "
                f"that of a time series; got {self.base!r}."
            )
        if self.base.required_covariates:
            raise TypeError(
                f"{type(self).__name__}: base must not depend on covariates; got {self.base!r}. "
                "Use base.at(covariates)."
            )

    @property
    def _core(self) -> AbstractMargin:
        return getattr(self.base, "_core", self)

    @property
    def domains(self) -> dict[str, Domain]:  # type: ignore[override]
        return getattr(self.base, "domains", {})

    @property
    def family_label(self) -> str:
        return f"{type(self).__name__} {self.base.family_label}"

    @property
    def parameter_fields(self) -> Mapping[str, Domain]:
        return {}

    def _idle_parameters(self, column: Column) -> tuple[str, ...]:
        others = ~np.isin(column.x, self.exact_values())
        return self.base._idle_parameters(column.take(others) if others.any() else column)

    def remarks(self, label: str) -> tuple[str, ...]:
        return self.base.remarks(label)

    def _field_units(self) -> dict[str, Any]:
        return self.base._field_units()

    def _contains(self, x: Any) -> Any:
        return self._log_prob(x) > -np.inf

    def _log_density(self, x: Any) -> Any:
        return self._log_prob(x)

    def _logit(self, x: Any) -> Any:
        return self._upper_logit(x)
