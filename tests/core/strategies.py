import numpy as np
from hypothesis import strategies as st

from tests import streams

_EDGES = [k / 5 for k in range(6)]
value = st.one_of(
    st.floats(0, 1),
    st.integers(0, 100).map(lambda percent: percent / 100),
    st.sampled_from([*_EDGES, *(float(np.nextafter(edge, 0.5)) for edge in _EDGES), 5e-324]),
)
_regimes = st.lists(st.tuples(value, st.integers(1, 150)), min_size=1, max_size=6).map(
    lambda regimes: [level for level, length in regimes for _ in range(length)]
)
_noisy = st.builds(
    lambda stream, length, seed, digits: stream(length, seed).round(digits).tolist(),
    st.sampled_from([streams.steady, streams.uniform, lambda n, seed: streams.shifting(n, seed, every=70)]),
    st.integers(1, 700),
    st.integers(0, 1000),
    st.sampled_from([1, 2, 17]),
)
histories = st.one_of(st.lists(value, min_size=1, max_size=12), _regimes, _noisy)
settings = st.one_of(
    st.just({}),
    st.fixed_dictionaries(
        {
            "p": st.sampled_from([1e-9, 0.005, 0.1, 0.5, 0.999999]),
            "lam": st.sampled_from([1e-6, 0.03, 0.2, 10, 500]),
            "alpha": st.sampled_from([1e-6, 0.5, 1, 13, 1000]),
            "bins": st.sampled_from([2, 3, 5, 10, 101, [0.05, 0.5, 0.95]]),
        }
    ),
)
