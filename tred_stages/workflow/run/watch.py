"""End a process when what it serves has gone."""

import threading
import time
from collections.abc import Callable

_INTERVAL = 0.25  # s between two looks


def when_false(condition: Callable[[], bool], action: Callable[[], object]) -> None:
    """Watch `condition` in the background, and call `action` once it fails."""

    def watch() -> None:
        while condition():
            time.sleep(_INTERVAL)
        action()

    threading.Thread(target=watch, daemon=True).start()
