"""A process that imports torch once, and forks a copy of itself for each local job of a run.

It loads the compiled kernels once too, while the first jobs run.

Its socket lies in a folder that only the user can enter. It ends when the pipe from its run closes,
as that does however the run ends. It computes nothing itself, so it has no threads and no card
that a fork could spoil. Without it, jobs only start more slowly.

Only Linux gets one: on macOS, system libraries that torch loads may not survive a fork.
"""

import gc
import io
import json
import os
import select
import shutil
import signal
import socket
import subprocess
import sys
import traceback
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from importlib import import_module
from tempfile import TemporaryDirectory

from tred_stages.errors import InputError, WorkflowError
from tred_stages.workflow.run.client import ADDRESS, by_short_name
from tred_stages.workflow.run.watch import when_false

# Seconds without a new job, after which kernels are loaded. A run's first jobs need none.
_LULL = 0.05


@contextmanager
def warm_process() -> Iterator[None]:
    """Keep a warm process for the jobs that start within this block."""
    with ExitStack() as stack:
        try:
            if sys.platform == "linux":
                _start(stack)
        except OSError as error:
            print(f"note: each job imports torch anew, which is slower: {error}", file=sys.stderr)
        yield


def _start(stack: ExitStack) -> None:
    folder = stack.enter_context(TemporaryDirectory(prefix="tred-stages-"))
    address = f"{folder}/socket"
    with socket.socket(socket.AF_UNIX) as listener:
        by_short_name(listener.bind, address)
        listener.listen(socket.SOMAXCONN)  # Jobs wait here while it imports.
        single = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__, str(listener.fileno()), folder],
            env=os.environ | single,
            pass_fds=[listener.fileno()],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
    stack.enter_context(process)
    stack.callback(process.kill)
    os.environ[ADDRESS] = address
    stack.callback(os.environ.pop, ADDRESS, None)


def _serve(listener: socket.socket, folder: str) -> None:
    try:
        _import()
        signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # No one waits for a job but its client.
        while sys.stdin not in select.select([listener, sys.stdin], [], [])[0]:
            with listener.accept()[0] as line:
                if not os.fork():
                    status = 1
                    try:
                        listener.close()
                        status = _be_job(line)
                        line.send(bytes([status]))
                    finally:
                        os._exit(status)
            if not select.select([listener], [], [], _LULL)[0]:
                _load_kernels()
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def _import() -> None:
    """Import all that a job needs. A run imports this module first of all, so not at its top."""
    gc.disable()
    from tred_stages.files.digests import imported_modules
    from tred_stages.store.stages import STORE_STAGES
    from tred_stages.workflow.run.execute import let_threads_sleep

    let_threads_sleep()
    modules = [f"tred_stages.stages.{name}" for name in ("driver", *STORE_STAGES, "collect")]
    modules.append("tred_stages.workflow.run.worker")
    for name in modules:
        import_module(name)
    imported_modules(*modules)  # which remembers their source, for the jobs' checks of their keys
    gc.freeze()
    gc.enable()


@cache
def _load_kernels() -> None:
    """Load the kernels that have been compiled. A job compiles any other that it needs."""
    for kernel in import_module("tred_stages.compiled.kernel").KERNELS:
        kernel.preload()
    gc.freeze()


def _be_job(line: socket.socket) -> int:
    from tred_stages.workflow.run.worker import run_job

    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    for target, descriptor in enumerate(socket.recv_fds(line, 1, 2)[1], 1):
        os.dup2(descriptor, target)
    if isinstance(sys.stdout, io.TextIOWrapper):  # The log names files, which may be any bytes.
        sys.stdout.reconfigure(errors="backslashreplace")
    folder, name, threads, variables = json.loads(line.makefile("rb").readline())
    os.environ.clear()
    os.environ.update(variables)
    line.send(b"+")
    when_false(lambda: bool(line.recv(1)), lambda: os.kill(os.getpid(), signal.SIGTERM))
    try:
        os.chdir(folder)
        run_job(name, threads)
    except (InputError, WorkflowError, OSError, SystemExit) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError | OSError) else 1
    except BaseException:
        traceback.print_exc()
        return 1
    finally:
        sys.stdout.flush()
        sys.stderr.flush()
    return 0


if __name__ == "__main__":
    _serve(socket.socket(fileno=int(sys.argv[1])), sys.argv[2])
