import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from jaxvine.numerics.roots import first_float


@pytest.mark.parametrize("width", [32, 64])
@given(data=st.data())
def test_first_float_finds_any_jump_exactly(width, data):
    numbers = st.lists(st.floats(width=width, allow_nan=False), min_size=6, max_size=6)
    low, jump, high = np.sort(np.array(data.draw(numbers), f"float{width}").reshape(3, 2), 0)
    assert_array_equal(first_float(lambda x: x >= jump, low, high), jump)
    assert_array_equal(first_float(lambda x: x > high, low, high), high)
