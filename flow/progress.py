"""What the flow says while it works. The command line shows it; from Python, enable the `optigate` logger."""

import logging

log = logging.getLogger("optigate")
