"""When a process has done enough work of one kind to be worth a compiled kernel."""


class Warmup:
    """An allowance of `seconds` for doing without a kernel, which takes long to load or compile.

    The piece of work that exhausts the allowance may overdraw it, if it takes at most `longest`.
    Times are predicted and not measured, so a program takes the same routes in every run.
    """

    def __init__(self, seconds: float, longest: float | None = None) -> None:
        self._seconds_left = seconds
        self.longest = seconds if longest is None else longest

    def allows(self, seconds: float) -> bool:
        """Charge for work that is about to be done. Once the answer is no, it stays so."""
        if self._seconds_left <= 0 or seconds > self.longest:
            self._seconds_left = self.longest = 0
            return False
        self._seconds_left -= seconds
        return True
