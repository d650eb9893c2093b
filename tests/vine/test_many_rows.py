"""Rows that are padded, cut into blocks or shared among threads give the same answers."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxvine as jv
from tests.references.compilations import compilations
from tests.references.peers import peer_vine

VINE = jv.VineCopula(
    jv.VineStructure.dvine([1, 0, 2]), [[jv.Frank(4.0), jv.Frank(-3.0)], [jv.Frank(2.0)]]
)
U = np.asfortranarray(np.random.default_rng(0).random((5001, 3)))


@pytest.mark.parametrize("rows", [257, 5001])
def test_eager_and_compiled_calls_agree_with_pyvinecopulib(rows):
    u, peer = U[:rows], peer_vine(VINE)
    for log_prob in (VINE.log_prob, jax.jit(VINE.log_prob)):
        assert_allclose(log_prob(u), np.log(peer.pdf(u)), atol=1e-10)
    assert_allclose(VINE.inverse_rosenblatt(u), peer.inverse_rosenblatt(u), atol=1e-8)


def test_leading_axes_precision_and_closures_are_kept():
    assert_allclose(VINE.scores(U.reshape(3, -1, 3)).reshape(-1, 3)[-257:], VINE.scores(U[-257:]))
    with jax.enable_x64(False):
        closed = jax.jit(lambda: VINE.log_prob(U))()
        assert closed.dtype == VINE.log_prob(U).dtype == np.float32
    assert_allclose(closed, VINE.log_prob(U), atol=1e-4)


def test_more_rows_do_not_compile_the_engine_again():
    VINE.log_prob(U)
    with compilations() as compiled:
        VINE.log_prob(U[:3000])
    assert not compiled
