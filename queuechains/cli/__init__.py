"""The ``queuechains`` command: a thin shell over `chains` and `solvers`."""

from queuechains.cli.shell import main

__all__ = ["main"]
