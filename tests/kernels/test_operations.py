"""The emitter is held to XLA, operation by operation, and its own functions to mpmath."""

import itertools
from functools import cache

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

from jaxvine.kernels.calls import elementwise
from jaxvine.kernels.graph import Inexpressible
from jaxvine.kernels.kernel import Kernel
from jaxvine.kernels.tracing import code_of
from jaxvine.numerics.masking import anywhere
from tests.kernels.targets import each_target, loop_for

MATRIX = np.array([[1.0, 2.0, 0.5], [0.25, 3.0, 4.0]])


def halvings(x, y):
    def halve(state):
        return state[0] / 2, state[1] + 1

    return lax.while_loop(lambda s: (s[0] > 1) & (s[1] < 50), halve, (x, 0))[1]


def nested_loops(x, y):
    return lax.fori_loop(0, 3, lambda k, total: total + halvings(x * k, y), 0)


def rare_branch(x, y):
    def inner():
        return lax.cond(anywhere(y > 1), lambda: jnp.where(y > 1, halvings(y, x), y), lambda: y)

    return lax.cond(anywhere(x > 2), lambda: jnp.where(x > 2, jnp.abs(inner()), x), lambda: x)


def unary(function):
    return lambda x, y: function(x)


UNARY = "neg abs sqrt rsqrt floor ceil sign square is_finite exp expm1 log log1p logistic exp2"
UNARY += " sin cos tan tanh asin acos atan asinh cbrt erf erfc"
OPERATIONS = {
    **{name: unary(getattr(lax, name)) for name in UNARY.split()},
    **{
        name: getattr(lax, name)
        for name in ["add", "sub", "mul", "div", "max", "min", "pow", "atan2", "rem"]
    },
    **{name: getattr(lax, name) for name in ["lt", "le", "gt", "ge", "eq", "ne"]},
    **{f"power {n}": unary(lambda x, n=n: x**n) for n in (-2, 0, 1, 3, 6)},
    **{f.__name__: unary(lambda x, f=f: f(jnp.clip(x, -80, 80))) for f in (jnp.sinh, jnp.cosh)},
    "acosh": unary(lambda x: jnp.arccosh(jnp.minimum(x, 1e30))),
    "log2": unary(jnp.log2),
    # Near 1, `1 - x * x` cancels, and shows only whether a processor has fused multiply-adds.
    "slope of asin": unary(lambda x: jax.grad(jnp.arcsin)(x / (1 + jnp.abs(x)) / 2)),
    "atanh": unary(jnp.arctanh),
    "lgamma": unary(lambda x: lax.lgamma(jnp.clip(x, 3, 1e30))),
    "round": unary(jnp.round),
    "clamp": lambda x, y: lax.clamp(jnp.full_like(x, -1), x, y),
    "logic": lambda x, y: ((x < y) & ~(y > 1)) | (x == 2),
    "where": lambda x, y: jnp.where(x < 1, x, y),
    "size by where": unary(lambda x: jnp.where(x > 0, -x, x) + 3 * jnp.where(-x < 0, x, -x)),
    "times zero": unary(lambda x: 0.0 * x),
    "to integer": unary(lambda x: x.astype(jnp.int32)),
    "to float32": unary(lambda x: x.astype(jnp.float32)),
    "to Boolean": unary(lambda x: x.astype(bool)),
    "switch": lambda x, y: lax.switch(x.astype(jnp.int32), [lambda: y, lambda: -y, lambda: x]),
    "stacked": lambda x, y: jnp.concatenate([jnp.stack([x, y])[::-1], x[None]])[:2].max(),
    "matrix": lambda x, y: (jnp.abs(jnp.stack([x, y])) @ MATRIX.astype(x.dtype))[1],
    "inner product": lambda x, y: jnp.stack([x, y]) @ jnp.stack([x, y]),
    "scan": lambda x, y: lax.scan(lambda c, w: (c * w + w, None), x * x, MATRIX[0])[0],
    "while": halvings,
    "nested loops": nested_loops,
    "branches": rare_branch,
}
ORDINARY = [0.0, 0.3, -0.4, 1.0, -1.0, 2.0, 2.5, -7.5, 37.0, 1e-9, -1e-20, 1e20]
EXTREME = [np.nan, np.inf, -np.inf, 709.7, 710.0, -708.3, -709.0, -800.0, 1e300, -1e300, 1e-307]
SUBNORMAL = [5e-324, -1e-310]
SPECIAL = np.array(list(itertools.product(ORDINARY + EXTREME + SUBNORMAL, repeat=2))).T


def _formula(name, tables, x, y):
    return (OPERATIONS[name](x, y),)


def kernel_of(name, varying=2):
    return Kernel(_formula, (name,), varying, 2 - varying, 1)


@cache
def _compiled(name):
    return jax.jit(jax.vmap(lambda x, y: jnp.asarray(OPERATIONS[name](x, y), x.dtype)))


def by_xla(name, points):
    """On one shape, so that each operation is compiled once."""
    padded = np.pad(points, [(0, 0), (0, SPECIAL.shape[1] - points.shape[1])])
    if name in ("pow", "atan2"):  # before JAX 0.12, these two alone did not flush their arguments
        padded = np.where(abs(padded) < np.finfo(padded.dtype).tiny, np.copysign(0, padded), padded)
    with jax.default_device("cpu"):
        return np.asarray(_compiled(name)(*padded))[: points.shape[1]]


def assert_alike(found, expected):
    # XLA's log1p, and what it builds from it, is good to 3e-14. A subnormal number counts as 0.
    assert_allclose(found, expected, rtol=1e-13, atol=np.finfo(float).tiny)


@each_target
@pytest.mark.parametrize("name", OPERATIONS)
def test_each_operation_matches_xla(name, target):
    run = loop_for(kernel_of(name), target)

    def check(points):
        if target == "cuda":  # XLA on a CPU flushes subnormal numbers, float32's too; not a GPU
            is_tiny = np.abs(points) < np.finfo(np.float32).tiny
            points = np.where(is_tiny, np.copysign(0, points), points)
        assert_alike(run(points)[0], by_xla(name, points))

    check(SPECIAL)

    @given(arrays(float, st.tuples(st.just(2), st.sampled_from([0, 1, 7, 33, 131]))))
    def on_any_rows(points):
        check(points)

    on_any_rows()


@pytest.mark.parametrize("name", OPERATIONS)
def test_the_prologue_agrees_with_the_loop(name):
    """Here both arguments are parameters, and the rows are a dummy."""
    run = loop_for(Kernel(lambda _, row, x, y: (OPERATIONS[name](x, y),), (), 1, 2, 1))
    assert_alike([run([[0.0]], point)[0, 0] for point in SPECIAL.T], by_xla(name, SPECIAL))


@pytest.mark.parametrize("rows", [0, 1, 33])
@pytest.mark.parametrize("name", ["div", "exp", "log", "log1p", "pow", "branches", "while"])
def test_float32_is_widened_in_eager_and_in_traced_calls(name, rows):
    values = [*ORDINARY, np.nan, np.inf, -np.inf, 1e-42, 88.0, 89.0, -104.0]
    x, y = np.random.default_rng(rows).choice(values, (2, rows)).astype(np.float32)
    x, y = (np.where(np.abs(v) < 1e-40, 0, v) for v in (x, y))
    expected = _compiled(name)(x, y)
    with jax.enable_x64(False), np.errstate(over="ignore"):
        traced = jax.jit(lambda x, y: elementwise(kernel_of(name), (), x, y))
        for (found,) in (traced(x, y), elementwise(kernel_of(name), (), x, y)):
            assert found.dtype == np.float32
            assert_allclose(found, expected, rtol=1e-6, atol=1.2e-38)


@each_target
@pytest.mark.parametrize("name", ["exp", "expm1", "log", "log1p"])
def test_elementary_functions_are_within_three_ulp(name, target):
    rng = np.random.default_rng(0)
    sizes = np.exp(np.r_[rng.uniform(-700, 700, 500), rng.normal(size=1500)])
    x = {
        "log": np.r_[sizes, 1 + 1e-3 * rng.normal(size=200)],
        "log1p": np.r_[sizes, -sizes[sizes < 1]],
    }.get(name, np.r_[rng.uniform(-708, 709.4, 500), rng.normal(size=1500), sizes[sizes < 1]])
    (found,) = loop_for(kernel_of(name), target)([x, x])
    with mp.workdps(40):
        errors = [float(abs(getattr(mp, name)(a) - b)) for a, b in zip(x, found, strict=True)]
    assert np.max(errors / np.spacing(np.abs(found))) <= 3


def test_derivatives_are_those_of_jax():
    def function(v):
        return jnp.stack([jnp.exp(v[0] * v[2]) / v[1], jnp.where(v[0] > 1, v[1], v[2]) ** 3])

    kernel = Kernel(lambda _, *v: tuple(function(jnp.stack(v))), (), 2, 1, 2).derivatives(2, [0, 2])
    for point in np.array([[0.3, 2.0, -0.7], [1.5, 0.4, 0.2]]):
        first, second = jax.jacfwd(function)(point), jax.hessian(function)(point)
        slopes = first[:, 0], first[:, 2], second[:, 0, 0], second[:, 0, 2], second[:, 2, 2]
        expected = np.concatenate([function(point), *slopes])
        assert_allclose(loop_for(kernel)(point[:2, None], point[2:])[:, 0], expected, 1e-14)
        assert_allclose(kernel((), *jnp.asarray(point)), expected, rtol=1e-14)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: jax.scipy.special.digamma(x),
        lambda x: (x.astype(int) >> 1).astype(float),
        lambda x: jnp.sort(jnp.stack([x, 3 - x]), 0)[0],
        lambda x: lax.scan(lambda c, _: (2 * c, c), x, length=3)[1][2],
        lambda x: jnp.abs(x + 1j),
        lambda x: jnp.sin(x[..., None] * np.arange(2000.0)).sum(-1),
    ],
)
def test_what_has_no_graph_falls_back_to_xla(function):
    kernel, x = Kernel(lambda _, x: (function(x),), (), 1, 0, 1), np.linspace(0.5, 9, 7)
    with pytest.raises(Inexpressible):
        code_of(kernel)
    expected = function(jnp.asarray(x))
    assert_allclose(elementwise(kernel, (), x)[0], expected, rtol=1e-12)
    assert_allclose(jax.jit(lambda x: elementwise(kernel, (), x)[0])(x), expected, rtol=1e-12)


def test_the_callers_subnormal_numbers_are_left_alone():
    loop_for(kernel_of("add"))([[1.0], [2.0]])
    assert_array_equal((np.array([5e-324]) * 2).view(int), [2])
