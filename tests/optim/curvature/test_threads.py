from functools import partial

import pytest

from sdlbfgs.optim.curvature import threads


@pytest.mark.parametrize("has_openmp", [True, False])
def test_results_come_in_order_and_an_error_goes_on(has_openmp, monkeypatch):
    if not has_openmp:
        monkeypatch.setattr(threads, "_openmp", lambda: None)
    assert threads.side_by_side([partial(pow, 2, k) for k in range(3)]) == [1, 2, 4]
    with pytest.raises(ZeroDivisionError):
        threads.side_by_side([int, partial(divmod, 1, 0)])
