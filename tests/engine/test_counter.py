import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from survsql.engine.risk_sets.event_times import Counter

TIMES = st.one_of(st.integers(0, 50).map(float), st.floats(0, 1e300), st.floats(0, 1e-3))


@settings(max_examples=300)
@given(st.lists(st.tuples(st.integers(0, 3), TIMES), min_size=1), st.integers(0, 30), st.booleans())
def test_it_counts_as_a_binary_search_does(pairs, n_values, stratified):
    keys = np.array([complex(*pair) if stratified else pair[1] for pair in pairs])
    values, asked = np.unique(keys[:n_values]), np.concatenate([keys, keys - (0.5j if stratified else 0.5)])
    with np.errstate(all="ignore"):
        assert Counter(values).at_most(asked).tolist() == np.searchsorted(values, asked, side="right").tolist()
