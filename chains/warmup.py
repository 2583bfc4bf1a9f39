"""When a process has done enough work of one kind to be worth a compiled kernel."""


class Warmup:
    """An allowance of `seconds` for doing without a kernel, which takes long to load or compile.

    Times are predicted and not measured, so a program takes the same routes in every run.
    """

    def __init__(self, seconds: float) -> None:
        self.seconds_left = seconds

    def allows(self, seconds: float) -> bool:
        """Charge for work that is about to be done. Once the answer is no, it stays so."""
        self.seconds_left -= seconds
        return self.seconds_left >= 0
