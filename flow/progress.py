"""What the flow says while it works. The command line shows it; from Python, enable the `optigate` logger."""

from optigate.reference.support.progress import counted, log

__all__ = ["counted", "log"]
