import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from tred_stages.sparse.row_kernels import equal_rows

NUMBERS = st.sampled_from([-(2**62), -3, 0, 1, 2, 2**40, 2**62])


@given(st.lists(st.tuples(NUMBERS, NUMBERS, NUMBERS), max_size=60))
def test_equal_rows_are_chained_in_the_order_of_numpys_unique(listed):
    rows = np.array(listed, np.int64).reshape(-1, 3)
    distinct, kind = np.unique(rows, axis=0, return_inverse=True)
    found = equal_rows(rows)
    assert np.array_equal(rows[found.last], distinct)
    assert np.array_equal(found.kind, kind.ravel())
    for number, row in enumerate(found.last):
        chain = []
        while row >= 0:
            chain.insert(0, row)
            row = found.earlier[row]
        assert chain == np.flatnonzero(found.kind == number).tolist()
