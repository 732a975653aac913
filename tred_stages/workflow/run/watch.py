"""Watch in the background: for the end of what a process serves, or for a job's message."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_INTERVAL = 0.25  # s between two looks


def when_false(condition: Callable[[], bool], action: Callable[[], object]) -> None:
    """Watch `condition` in the background, and call `action` once it fails."""

    def watch() -> None:
        while condition():
            time.sleep(_INTERVAL)
        action()

    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def relaying(path: Path) -> Iterator[None]:
    """Within this block, print each new line that a job leaves in the file `path`."""
    ended, said = threading.Event(), set()

    def relay() -> None:
        with suppress(OSError):
            if (text := path.read_text(encoding="utf-8", errors="replace")) not in said:
                said.add(text)
                print(text, file=sys.stderr, flush=True)

    def watch() -> None:
        while not ended.wait(_INTERVAL):
            relay()

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield
    finally:
        ended.set()
        watcher.join()
        relay()
