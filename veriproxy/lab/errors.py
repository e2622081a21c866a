"""What can go wrong in the lab."""


class LabError(RuntimeError):
    """A program of the lab failed, or something that it should do didn't happen."""


class MissingProgram(LabError):
    """A program that the lab needs is not installed. The message says how to get it."""
