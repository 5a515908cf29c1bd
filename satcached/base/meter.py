"""Meters: what is told of the bytes that cross a link."""

from abc import ABC, abstractmethod
from collections.abc import Callable

# Told of bytes as they cross the link, in either direction. A local source need not call it.
Meter = Callable[[int], None]


class RoutedMeter(ABC):
    """A meter that must also know where its bytes go."""

    @abstractmethod
    def __call__(self, size: int) -> None: ...

    @abstractmethod
    def connecting(self, address: str) -> None:
        """Called before each connect. Raises LinkChanged if that address is on another link."""
