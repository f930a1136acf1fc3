import numpy as np

from micmac.arrays import remember_last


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
