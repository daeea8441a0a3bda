"""A decorator for attributes that are computed on first use."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from functools import cached_property as lazy
else:

    class lazy:
        """The same as `functools.cached_property`, but without its lock.

        In Python 3.11 that lock makes threads wait for each other even on different objects.
        """

        def __init__(self, function: Any):
            self.function = function
            self.__doc__ = function.__doc__

        def __get__(self, instance: Any, owner: Any = None) -> Any:
            if instance is None:
                return self
            value = vars(instance)[self.function.__name__] = self.function(instance)
            return value


__all__ = ["lazy"]
