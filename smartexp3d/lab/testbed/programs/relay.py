"""relay.py SOURCE_FD TARGET_FD DELAY_MS: pass packets between two tun devices, late.

It does the job of netem, which many kernels are built without.
"""

import os
import select
import sys
import time
from collections import deque
from contextlib import suppress


def relay(source: int, target: int, delay_s: float) -> None:
    waiting: deque[tuple[float, bytes]] = deque()
    while True:
        timeout_s = max(0.0, waiting[0][0] - time.monotonic()) if waiting else None
        if select.select([source], [], [], timeout_s)[0]:
            waiting.append((time.monotonic() + delay_s, os.read(source, 2048)))
        while waiting and waiting[0][0] <= time.monotonic():
            os.write(target, waiting.popleft()[1])


if __name__ == "__main__":
    with suppress(PermissionError):
        os.nice(-15)  # a busy machine should not add to the delay
    print("ready")
    # select() is the one with microseconds, but it takes only low descriptors.
    relay(os.dup(int(sys.argv[1])), int(sys.argv[2]), float(sys.argv[3]) / 1000)
