"""Margins that are made from another, whose parameters they share."""

from collections.abc import Mapping

import numpy as np
from jax import Array

from jaxvine.data.column import Column
from jaxvine.margins.base import AbstractMargin
from jaxvine.margins.formulas import FormulaName
from jaxvine.numerics.domains import Domain
from jaxvine.numerics.host import Numbers
from jaxvine.numerics.jets import Jet


class AbstractDerived(AbstractMargin):
    """A margin whose formulas combine those of `base`. An `Array` here may be NumPy's, or a jet."""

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
    def domains(self) -> dict[str, Domain]:  # type: ignore[override]
        return getattr(self.base, "domains", {})

    @property
    def family_label(self) -> str:
        return f"{type(self).__name__} {self.base.family_label}"

    @property
    def parameter_fields(self) -> Mapping[str, Domain]:
        return {}

    def idle_parameters(self, column: Column) -> tuple[str, ...]:
        others = ~np.isin(column.x, self.exact_values())
        return self.base.idle_parameters(column.take(others) if others.any() else column)

    def remarks(self, label: str) -> tuple[str, ...]:
        return self.base.remarks(label)

    def _field_units(self) -> dict[str, Numbers]:
        return self.base._field_units()

    def _contains(self, x: Array) -> Array:
        return self._log_prob(x) > -np.inf

    def _log_density(self, x: Array) -> Array:
        return self._log_prob(x)

    def _logit(self, x: Array) -> Array:
        return self._upper_logit(x)

    def _jet(self, formula: FormulaName, x: np.ndarray, *covariates: Numbers) -> Jet:
        if not self.domains:
            return super()._jet(formula, x)
        return getattr(self.with_fields(base=_BaseWithJets(self.base)), formula)(x)


class _BaseWithJets:
    """A stand-in for the base of a derived margin, which gives jets in the place of values."""

    def __init__(self, margin: AbstractMargin) -> None:
        self.margin = margin

    def __getattr__(self, name: str) -> object:
        return getattr(self.margin, name)

    def formula_at(self, formula: FormulaName, x: np.ndarray) -> Jet:
        return self.margin.formula_at(formula, x, mode="jet")
