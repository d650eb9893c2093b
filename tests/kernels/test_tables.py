"""Formulas that read tables run as fused kernels, on a CPU and on a GPU, and agree with NumPy."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxvine as jv
from jaxvine.kernels.calls import elementwise
from jaxvine.kernels.kernel import Kernel
from jaxvine.kernels.tracing import code_of
from jaxvine.numerics.lookup import count_at_most, read
from jaxvine.pairs.formulas import terms_kernel
from jaxvine.pairs.kinds import Kind


def last_knot(table, x):
    return (read(table, count_at_most(table, 1, 36, x)),)


def first(tables):
    return tables[0]


KERNEL = Kernel(last_knot, (), 1, 0, 1, lookup=first)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "traced"])
def test_a_search_finds_what_numpy_finds(wrap, both_paths):
    random = np.random.default_rng(0)
    table = np.sort(random.normal(size=37))
    x = np.r_[random.normal(size=200), table, -np.inf, np.inf]
    (found,) = wrap(lambda table, x: elementwise(KERNEL, (table,), x))(table, x)
    assert_allclose(found, table[np.searchsorted(table[1:], x, "right")], rtol=0)


def test_each_edge_reads_its_own_table(both_paths):
    draws = (pair.sample(jax.random.key(0), 300) for pair in (jv.Clayton(2.0), jv.Frank(-5.0)))
    a, b = map(jv.KernelCopula.from_data, draws)
    assert code_of(terms_kernel(Kind.of(a))) is not None
    vine = jv.VineCopula(jv.VineStructure.dvine(range(4)), [[a, jv.Gaussian(0.5), b]])
    u = np.random.default_rng(0).random((50, 4))
    expected = sum(pair.log_prob(u[:, k : k + 2]) for k, pair in enumerate(vine.pairs[0]))
    assert_allclose(jax.jit(vine.log_prob)(u), expected, atol=1e-12)
    assert_allclose(vine.rosenblatt(vine.inverse_rosenblatt(u)), u, atol=1e-9)
