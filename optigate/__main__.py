import sys

from optigate.cli import main

sys.exit(main())
