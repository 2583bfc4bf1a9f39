"""``python -m builders.cli`` is the ``queuechains`` command."""

import sys

from builders.cli import main

sys.exit(main())
