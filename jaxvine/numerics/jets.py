"""NumPy arrays that carry their first and second derivatives through NumPy's own functions.

They serve the few lines of arithmetic that join the results of kernels on the host. So those
lines are written once, for plain arrays, for traced ones and for derivatives, and compile nothing.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import ArrayLike

_pairs = cache(np.triu_indices)
"""The order of second derivatives: the upper triangle, row by row, as two arrays of indices."""


def symmetric(packed: np.ndarray, size: int) -> np.ndarray:
    """Second derivatives in that order along the first axis, as a matrix on the first two."""
    (first, second), places = _pairs(size), np.empty((size, size), int)
    places[first, second] = places[second, first] = np.arange(len(first))
    return packed[places]


def _log_slopes(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    slope = 1 / x
    return slope, -slope * slope


_SMOOTH: dict[np.ufunc, Callable[[np.ndarray], Sequence[np.ndarray]]] = {
    np.exp: lambda x: [np.exp(x)] * 3,
    np.expm1: lambda x: [np.expm1(x), *[np.exp(x)] * 2],
    np.log: lambda x: [np.log(x), *_log_slopes(x)],
    np.log1p: lambda x: [np.log1p(x), *_log_slopes(1 + x)],
}
"""Functions with their first two derivatives."""


class Jet(NDArrayOperatorsMixin):
    """Values with their derivatives in `size` directions.

    Args:
        parts: Along the first axis the values, the `size` first derivatives, and the second ones
            from the upper triangle of the Hessian, row by row.
        size: The number of directions.
    """

    def __init__(self, parts: np.ndarray, size: int) -> None:
        self.parts, self.size = parts, size

    @classmethod
    def constant(cls, value: ArrayLike, size: int) -> "Jet":
        """Values that do not move."""
        parts = np.zeros(((size + 1) * (size + 2) // 2, *np.shape(value)))
        parts[0] = value
        return cls(parts, size)

    @classmethod
    def variable(cls, value: ArrayLike, direction: int, size: int) -> "Jet":
        """Values that move, at unit speed, in one direction."""
        jet = cls.constant(value, size)
        jet.parts[1 + direction] = 1
        return jet

    @property
    def value(self) -> np.ndarray:
        return self.parts[0]

    @property
    def gradient(self) -> np.ndarray:
        """Shape `(size, *shape)`."""
        return self.parts[1 : 1 + self.size]

    @property
    def hessian(self) -> np.ndarray:
        """Shape `(size, size, *shape)`."""
        return symmetric(self.parts[1 + self.size :], self.size)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.parts.shape[1:]

    @property
    def dtype(self) -> np.dtype:
        return self.parts.dtype

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Any) -> "Jet":
        return Jet(self.parts[(slice(None), *np.index_exp[key])], self.size)

    def __setitem__(self, key: Any, other: "Jet | ArrayLike") -> None:
        self.parts[(slice(None), *np.index_exp[key])] = self._lifted(other, self[key].shape)

    def reshape(self, *shape: int) -> "Jet":
        return Jet(self.parts.reshape(len(self.parts), *shape), self.size)

    def sum(self, axis: int) -> "Jet":
        return Jet(self.parts.sum(axis + (axis >= 0)), self.size)

    def _lifted(self, other: "Jet | ArrayLike", shape: tuple[int, ...]) -> np.ndarray:
        """The parts of a jet or a constant, with as many axes as `shape` needs."""
        parts = (other if isinstance(other, Jet) else Jet.constant(other, self.size)).parts
        return parts.reshape(len(parts), *[1] * (len(shape) + 1 - parts.ndim), *parts.shape[1:])

    def _aligned(self, *operands: "Jet | ArrayLike") -> list[np.ndarray]:
        shape = max((np.shape(value_of(x)) for x in operands), key=len)
        return [self._lifted(x, shape) for x in operands]

    def _smooth(self, value: np.ndarray, slope: np.ndarray, bend: np.ndarray) -> "Jet":
        (first, second), parts = _pairs(self.size), self.parts * slope
        parts[0] = value
        parts[1 + self.size :] += (bend * self.gradient)[first] * self.gradient[second]
        return Jet(parts, self.size)

    def _product(self, x: "Jet | ArrayLike", y: "Jet | ArrayLike") -> "Jet":
        if not (isinstance(x, Jet) and isinstance(y, Jet)):
            factor = y if x is self else x
            return Jet(self._lifted(self, np.shape(factor)) * factor, self.size)
        (x, y), (first, second) = self._aligned(x, y), _pairs(self.size)
        parts = x * y[0]
        parts[1:] += x[0] * y[1:]
        parts[1 + self.size :] += x[1 + first] * y[1 + second] + x[1 + second] * y[1 + first]
        return Jet(parts, self.size)

    def __array_ufunc__(
        self, function: np.ufunc, method: str, *inputs: Any, **options: object
    ) -> Any:
        if method != "__call__" or options:
            return NotImplemented
        if function in (np.add, np.subtract, np.negative):
            return Jet(function(*self._aligned(*inputs)), self.size)
        if function is np.multiply:
            return self._product(*inputs)
        if function in _SMOOTH:
            return self._smooth(*_SMOOTH[function](self.value))
        answer = function(*map(value_of, inputs))
        return answer if answer.dtype == bool else NotImplemented

    def __array_function__(
        self, function: Callable, _types: object, arguments: tuple, options: dict
    ) -> "Jet":
        if function is np.where:
            mask, *choices = arguments
            _, *parts = self._aligned(np.broadcast_to(0.0, [1] * np.ndim(mask)), *choices)
            return Jet(np.where(mask, *parts), self.size)
        if function in (np.stack, np.concatenate) and len(arguments) == 1 and not options:
            return Jet(function(self._aligned(*arguments[0]), 1), self.size)
        if function is np.broadcast_to:
            shape = tuple(arguments[1])
            return Jet(function(self._lifted(self, shape), (len(self.parts), *shape)), self.size)
        return NotImplemented

    def of(self, inner: Sequence["Jet"]) -> "Jet":
        """The chain rule: this jet's directions are the values `inner`, which move in others."""
        size = inner[0].size
        (first, second), hessian = _pairs(size), self.hessian
        moves = [self._lifted(x, self.shape) for x in inner]
        parts = np.zeros((len(moves[0]), *self.shape))
        for k, move in enumerate(moves):
            parts += self.gradient[k] * move
            bent = sum(hessian[k, j] * other[1 : 1 + size] for j, other in enumerate(moves))
            parts[1 + size :] += move[1 + first] * bent[second]  # type: ignore[index]
        parts[0] = self.value
        return Jet(parts, size)

    @classmethod
    def assembled(cls, value: np.ndarray, gradient: Any, hessian: Any) -> "Jet":
        """From derivatives of which `hessian[i][j]` is read for `i <= j`."""
        size = len(gradient)
        packed = (hessian[i][j] for i, j in zip(*_pairs(size), strict=True))
        return cls(np.stack([value, *gradient, *packed]), size)


def value_of(x: Any) -> Any:
    """A jet's values, and anything else as it is."""
    return x.value if isinstance(x, Jet) else x
