"""The error for bad input, which commands print without a traceback."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """Something that the user wrote or chose is wrong. `place` says where, as in "s1.flows:14"."""

    def __init__(self, cause: str, place: str = "") -> None:
        super().__init__(f"{place}: {cause}" if place else cause)
        self.cause = cause
        self.place = place

    def at(self, place: str) -> "InputError":
        """The same error, inside `place`."""
        return InputError(str(self), place)


def suggest(name: str, known: Iterable[str]) -> str:
    """The end of a message that offers the known name nearest to `name`, if any is near."""
    nearest = get_close_matches(name, list(known), n=1)
    return f' (did you mean "{nearest[0]}"?)' if nearest else ""
