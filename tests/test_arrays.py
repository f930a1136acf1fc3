import numpy as np

from micmac.arrays import remember, remember_last


class Scaler:
    def __init__(self, factor):
        self.factor = factor

    @remember_last
    def scale(self, values):
        return self.factor * values


def test_a_result_is_reused_only_for_the_same_owner_and_values():
    double, values = Scaler(2), np.array([1.0, 2.0])
    first = double.scale(values)
    assert double.scale(values.copy()) is first
    assert Scaler(3).scale(values).tolist() == [3, 6]
    values[0] = 5
    assert double.scale(values).tolist() == [10, 4]


def test_the_result_that_has_gone_unused_longest_is_dropped():
    owner, copy = Scaler(1), remember(2)(lambda _, values: values.copy())
    one, two, three = np.eye(3)
    first, second = copy(owner, one), copy(owner, two)
    assert copy(owner, one) is first
    copy(owner, three)
    assert copy(owner, one) is first
    assert copy(owner, two) is not second
