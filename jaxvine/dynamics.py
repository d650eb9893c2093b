"""Dependence that moves: time-varying, stochastic, regime-switching and serial vines."""

from jaxvine.models.dynamics.regimes import RegimeSwitchingVine
from jaxvine.models.dynamics.serial import SerialVine
from jaxvine.models.dynamics.stochastic import StochasticVine
from jaxvine.models.dynamics.time_varying import TimeVaryingVine
from jaxvine.selection.serial import select_serial

__all__ = [
    "RegimeSwitchingVine",
    "SerialVine",
    "StochasticVine",
    "TimeVaryingVine",
    "select_serial",
]
