import gc
import weakref

from trapctl.caching import cached_method


class Squares:
    def __init__(self, size=None):
        self.asked = []
        self.of = cached_method(self._square, size)

    def _square(self, number):
        self.asked.append(number)
        return number**2


def test_only_the_last_results_are_remembered():
    squares = Squares(size=2)
    assert [squares.of(number) for number in (2, 3, 2, 4, 3)] == [4, 9, 4, 16, 9]
    assert squares.asked == [2, 3, 4, 3]


def test_the_owner_is_freed_without_a_garbage_collection():
    gc.disable()
    try:
        squares = Squares()
        squares.of(2)
        reference = weakref.ref(squares)
        del squares
        assert reference() is None
    finally:
        gc.enable()
