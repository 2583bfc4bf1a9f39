"""The address that the command had in 0.1, for the programs and scripts that still use it."""

import sys
from collections.abc import Sequence

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run the ``queuechains`` command, and return the exit status."""
    # The only import that goes up. It makes no circle, since nothing imports this module.
    from queuechains import cli

    return cli.main(argv)


if __name__ == "__main__":
    sys.exit(main())
