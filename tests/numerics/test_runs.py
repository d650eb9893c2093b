import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from jaxvine.numerics.runs import runs


@given(st.integers(1, 40), st.integers(1, 12), st.sampled_from(["edge", "constant"]))
def test_runs_have_one_length_and_hold_each_row_once(count, length, padding):
    rows = np.arange(1.0, 2 * count + 1).reshape(count, 2)
    found = np.stack(runs(rows, length, padding))
    assert found.shape == (-(-count // length), length, 2)
    kept, filling = np.split(found.reshape(-1, 2), [count])
    assert_array_equal(kept, rows)
    assert (filling == (rows[-1] if padding == "edge" else 0)).all()
