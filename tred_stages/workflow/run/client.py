"""The script that a rule's shell starts: `python -I -S client.py FOLDER JOB THREADS`.

It hands the job to the run's warm process, or else becomes the job itself. It is a script of the
standard library alone, so that it starts in milliseconds.
"""

import json
import os
import signal
import socket
import sys
from collections.abc import Callable
from contextlib import suppress

ADDRESS = "TRED_STAGES_WARM"  # the variable that names the warm process's socket


def by_short_name(action: Callable[[str], None], address: str) -> None:
    """Bind or connect to the socket file `address`, though Linux allows its name only 107 bytes."""
    folder = os.open(os.path.dirname(address), os.O_RDONLY)
    try:
        action(f"/proc/self/fd/{folder}/{os.path.basename(address)}")
    finally:
        os.close(folder)


def main(folder: str, name: str, threads: str) -> int:
    """Run a job, and return its exit status. Should this process die, the job stops."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    with socket.socket(socket.AF_UNIX) as line:
        accepted = b""
        with suppress(KeyError, OSError):
            by_short_name(line.connect, os.environ[ADDRESS])
            socket.send_fds(line, [b"+"], [1, 2])
            request = [os.path.realpath(folder), name, int(threads), dict(os.environ)]
            line.sendall(json.dumps(request).encode() + b"\n")
            accepted = line.recv(1)
        if accepted:
            signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches the job, which tidies up.
            return (line.recv(1) or [128 + signal.SIGKILL])[0]
    os.chdir(folder)
    command = [sys.executable, "-P", "-m", "tred_stages", "job", name, "--threads", threads]
    return os.execv(sys.executable, command)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
