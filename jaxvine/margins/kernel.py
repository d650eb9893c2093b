"""The kernel density margin, and the same with generalised Pareto tails."""

import math
from typing import Any, Self

import numpy as np
from jax import Array
from scipy.special import exprel

from jaxvine.data.column import Column
from jaxvine.margins.base import POSITIVE, Values, array_field
from jaxvine.margins.piecewise import AbstractPiecewise, tail_scales
from jaxvine.margins.smoothing import KNOTS, smooth_to_ends
from jaxvine.numerics.domains import Domain

_TAIL_SHAPE = Domain(-1.0, math.inf, search=(-0.5, 10.0))
_FEWEST_EXCEEDANCES = 10


def _pieces(knots: np.ndarray, log_density: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mass of each piece, `width f(left) (e^tilt - 1) / tilt`, and its tilt."""
    tilts = np.diff(log_density)
    return np.diff(knots) * np.exp(log_density[:-1]) * exprel(tilts), tilts


def _tabulate(column: Column, smoothing: float) -> tuple[dict[str, Any], np.ndarray]:
    """The fields of a kernel estimate, and its log density at the knots, up to a constant."""
    if not 0 < smoothing < math.inf:
        raise ValueError(f"smoothing must be positive; got {smoothing!r}.")
    bounds, x, weights = column.support(), column.x, column.weights
    atoms = np.array([weights[x == bound].sum() for bound in bounds]) / weights.sum()
    inside = (x > bounds[0]) & (x < bounds[1])
    levels = np.unique(x[inside])
    if len(levels) < 2:
        raise ValueError(
            f"{column.label} has {len(levels)} distinct value(s) inside its bounds {bounds}, too "
            "few for a kernel density; declare it as discrete."
        )
    scales, inner = np.array(tail_scales(levels)), Column(x[inside], weights[inside])
    (knots, log_density, _, parameters), is_sharp = smooth_to_ends(inner, bounds, smoothing)
    masses, tilts = _pieces(knots, log_density)
    room = np.abs(bounds - knots[[0, -1]])
    tails = np.exp(log_density[[0, -1]]) * scales * -np.expm1(-room / scales)
    # Any end has about one row's share beyond its last value, and a sharp one half of that so far.
    tails = np.where(is_sharp, np.minimum(tails, 0.5 / (len(inner.x) + 1)), tails) * (atoms == 0)
    masses = np.concatenate([tails[:1], masses, tails[1:]])
    masses *= (1 - atoms.sum()) / masses.sum()
    masses[[0, -1]] += atoms
    fields = {"knots": knots, "masses": masses, "tilts": tilts, "bounds": bounds}
    fields |= {"lower_scale": scales[0], "upper_scale": scales[1], "atoms": atoms.any()}
    return fields | {"effective_parameters": parameters + np.count_nonzero(atoms)}, log_density


def _reaching_atoms(fields: dict[str, Any], column: Column) -> dict[str, Any]:
    """An atom is a tail without length, so the outermost piece stretches to meet it."""
    knots, bounds = fields["knots"].copy(), fields["bounds"]
    knots[[0, -1]] = np.where(np.isin(bounds, column.x), bounds, knots[[0, -1]])
    return fields | {"knots": knots}


class KernelDensity(AbstractPiecewise, listed_as="kernel"):
    """A kernel density estimate, with exponential tails beyond the data.

    The bandwidth follows the Sheather-Jones plug-in rule (R manual, `bw.SJ`), times `smoothing`,
    on a scale that suits skewed and heavy-tailed data. No mass crosses a bound, and values that
    lie exactly on one, such as the rainfall of dry days, make an atom there. Where the values
    stop abruptly, so does the smoothing, and the tail has no more than one row's share.

    Make one with `margins.fit("kernel", x)`.

    Attributes:
        knots: The ends of the pieces, increasing. Within each piece the log density is linear.
        masses: The probability of the lower tail, of each piece and of the upper tail.
        tilts: By how much the log density rises across each piece.
        bounds: The ends of the support, which may be infinite.
        lower_scale: The length over which the lower tail decays.
        upper_scale: The same for the upper tail.
        effective_parameters: What information criteria charge for the table.
        atoms: Whether a tail may have mass but no length, which puts that mass on the bound.
        smoothing: The factor by which the bandwidth was multiplied.

    Examples:
        >>> from jaxvine import margins
        >>> x = np.random.default_rng(0).exponential(size=500)
        >>> margins.fit("kernel", x, bounds=(0, None)).model
        KernelDensity(bounds=(0, inf))
    """

    smoothing: Values = array_field(default=1.0)

    @classmethod
    def from_column(cls, column: Column, smoothing: float = 1.0) -> Self:
        return cls(**_reaching_atoms(_tabulate(column, smoothing)[0], column), smoothing=smoothing)

    def rebuilt(self, column: Column) -> Self:
        return self.from_column(self._within(column), float(self.smoothing))


class ParetoTails(AbstractPiecewise, listed_as="pareto_tails"):
    """A kernel density whose unbounded tails are generalised Pareto.

    A share `tail` of the data lies beyond each threshold, where an excess has the survival
    function `(1 + shape excess / scale)^(-1 / shape)`. The shapes and scales are the margin's
    `parameters`; a side with a bound has the shape `None` and keeps the kernel estimate.
    For such tails in risk measurement, see McNeil and Frey (2000).

    Make one with `margins.fit("pareto_tails", x)`.

    Attributes:
        knots: The ends of the pieces, increasing. Within each piece the log density is linear.
        masses: The probability of the lower tail, of each piece and of the upper tail.
        tilts: By how much the log density rises across each piece.
        bounds: The ends of the support, which may be infinite.
        lower_scale: The length over which the lower tail decays.
        upper_scale: The same for the upper tail.
        effective_parameters: What information criteria charge for the table.
        atoms: Whether a tail may have mass but no length, which puts that mass on the bound.
        lower_shape: The shape of the lower tail, whose threshold is the first knot.
        upper_shape: That of the upper tail, whose threshold is the last.

    Examples:
        >>> from jaxvine import margins
        >>> x = np.random.default_rng(0).pareto(2.0, size=5000)
        >>> round(float(margins.fit("pareto_tails", x, tail=0.2).model.upper_shape), 1)
        0.5
    """

    lower_shape: Values = array_field()
    upper_shape: Values = array_field()

    @property
    def domains(self) -> dict[str, Domain]:  # type: ignore[override]
        return {
            f"{side}_{name}": domain
            for side, shape in zip(("lower", "upper"), self._shapes(), strict=True)
            for name, domain in (("shape", _TAIL_SHAPE), ("scale", POSITIVE))
            if shape is not None
        }

    def _shapes(self) -> tuple[Array | None, Array | None]:
        return self.lower_shape, self.upper_shape

    @classmethod
    def from_column(cls, column: Column, tail: float = 0.1) -> Self:
        if not 0 < tail < 0.5:
            raise ValueError(f"tail must lie in (0, 0.5); got {tail!r}.")
        fields, log_density = _tabulate(column, 1.0)
        unbounded, old = np.isinf(fields["bounds"]), fields["knots"]
        if not unbounded.any():
            raise ValueError(
                f"{column.label} has the bounds {fields['bounds']}, which leave no tail; "
                "pass bounds with a None."
            )
        ends = np.where(unbounded, column.quantile([tail, 1 - tail]), old[[0, -1]])
        outer = fields["masses"][[0, -1]]
        for k, (side, sign) in enumerate((("lower", -1), ("upper", 1))):
            fields[f"{side}_shape"] = 0.1 if unbounded[k] else None
            if unbounded[k]:
                excess = sign * (column.x - ends[k])
                if (count := np.sum(excess > 0)) < _FEWEST_EXCEEDANCES or ends[0] >= ends[1]:
                    raise ValueError(
                        f"{column.label} has {count} values in its {side} tail; a Pareto tail "
                        f"needs {_FEWEST_EXCEEDANCES}, and distinct thresholds. Change `tail`."
                    )
                outer[k] = np.average(excess > 0, weights=column.weights)
                # A start: at the shape 0.1, the median excess is 0.72 times the scale.
                fields[f"{side}_scale"] = 1.3 * np.median(excess[excess > 0])
        first, last = np.interp(ends, old, np.arange(KNOTS))
        places = np.linspace(first, last, KNOTS)
        knots = np.concatenate([ends[:1], np.interp(places[1:-1], np.arange(KNOTS), old), ends[1:]])
        masses, tilts = _pieces(knots, np.interp(knots, old, log_density))
        masses = np.concatenate([outer[:1], masses * (1 - outer.sum()) / masses.sum(), outer[1:]])
        fields |= {"knots": knots, "masses": masses, "tilts": tilts}
        return cls(**_reaching_atoms(fields, column))

    def starts(self, column: Column) -> list[Self]:
        shapes = {name: np.float64(0.1) for name in self.domains if "shape" in name}
        return [self, self.with_fields(**shapes)]

    def rebuilt(self, column: Column) -> Self:
        tail = np.asarray(self.masses)[[0, -1]][np.isinf(self.bounds)].max()
        return self.from_column(self._within(column), tail)
