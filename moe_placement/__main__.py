"""`python -m moe_placement`, the same as `moe-placement`."""

import sys

from moe_placement.cli import main

sys.exit(main())
