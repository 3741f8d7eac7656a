import math

from hypothesis import given
from hypothesis import strategies as st

from sdlbfgs.optim.search.wolfe import WolfeSearch

LINES = [  # the loss and its slope; the first two are from Moré and Thuente's tests
    (lambda t: -t / (t * t + 2), lambda t: (t * t - 2) / (t * t + 2) ** 2),
    (lambda t: (t + 0.4) ** 5 - 2 * (t + 0.4) ** 4, lambda t: (t + 0.4) ** 3 * (5 * (t + 0.4) - 8)),
    (lambda t: (t - 3) ** 2, lambda t: 2 * (t - 3)),
    (lambda t: math.sqrt(1 + (t - 1) ** 2), lambda t: (t - 1) / math.sqrt(1 + (t - 1) ** 2)),
]


@given(st.sampled_from(LINES), st.floats(-3, 3), st.floats(-30, 30))
def test_it_ends_at_a_strong_wolfe_point(line, log_length, log_scale):
    (loss, slope), scale = line, 10**log_scale
    search = WolfeSearch.begin(scale * slope(0), 10**log_length)
    while not search.is_over:
        t = search.length
        search.tell(scale * (loss(t) - loss(0)), scale * slope(t), scale * slope(0) * t)
        search = WolfeSearch.from_numbers(WolfeSearch.as_numbers(search))
    t = search.low.length
    assert loss(t) <= loss(0) + 1e-4 * t * slope(0)
    assert abs(slope(t)) <= 0.9 * abs(slope(0))
