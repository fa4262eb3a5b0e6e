"""The clock that leases and tokens go by."""

import functools
import time
from typing import Final

uptime: Final = functools.partial(time.clock_gettime, time.CLOCK_BOOTTIME)
"""It never steps, and unlike the monotonic clock it runs on through a suspend."""
