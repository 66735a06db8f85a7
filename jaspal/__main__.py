"""`python -m jaspal`."""

import sys

from jaspal._cli.command import main

sys.exit(main())
