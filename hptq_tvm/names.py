"""Hands out names that differ from one another."""

from collections import Counter
from collections.abc import Iterable


class Names:
    """Gives each name once, and then with a number. A `reserved` one is had only by asking."""

    def __init__(
        self, reserved: Iterable[str] = (), taken: Iterable[str] = (), mark: str = "."
    ) -> None:
        self.reserved, self.taken, self._mark = set(reserved), set(taken), mark
        self._numbers: Counter[str] = Counter()

    def claim(self, wish: str) -> str:
        name = wish
        while name in self.taken or (name != wish and name in self.reserved):
            self._numbers[wish] += 1
            name = f"{wish}{self._mark}{self._numbers[wish]}"
        self.taken.add(name)
        return name
