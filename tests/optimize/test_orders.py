import pytest

from control_bilinear.optimize.orders import smallest_order


@pytest.mark.parametrize("first", [1, 17, 40])
def test_the_search_for_an_order(first):
    asked = []

    def error_at(order):
        asked.append(order)
        return 1 / min(order, 30)

    assert smallest_order(error_at, 1 / 17, first, 50, 5) == (17, 1 / 17)
    assert len(asked) == len(set(asked))
    assert smallest_order(error_at, 0.01, first, 50, 5)[1] == 1 / 30
