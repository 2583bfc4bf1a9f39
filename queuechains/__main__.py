"""``python -m queuechains`` is the ``queuechains`` command."""

import sys

from queuechains.cli import main

sys.exit(main())
