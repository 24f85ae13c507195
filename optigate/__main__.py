import sys

from optigate.flow.cli import main

sys.exit(main())
