"""Processes that each take the next task when they are free.

A `ProcessPoolExecutor` cannot stop a task that has begun, nor say which one killed its process.
This module loads no torch, so a new process is ready for Ctrl-C at once.
"""

import multiprocessing
import os
import signal
import sys
import threading
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from operator import methodcaller
from typing import Any, TypeVar, cast

T = TypeVar("T")
Maker = Callable[[int, Any], Callable[[T], None]]


def spread(make: Maker[T], tasks: Sequence[T], count: int, listener: object) -> None:
    """Each of `count` processes does tasks with `make(its number, a stand-in for the listener)`.

    The stand-in's methods run here, on the `listener`, and return nothing. An error ends them all.
    """
    waiting = deque(tasks)
    busy: dict[Any, T] = {}
    processes: dict[Any, BaseProcess] = {}
    try:
        for _ in range(count):
            line, processes[line] = _started()
            busy[line] = waiting.popleft()
        for number, line in enumerate(busy):
            line.send((make, number, busy[line]))
        while busy:
            line = cast(Connection, wait(busy)[0])
            if (call := line.recv()) is not None:
                call(listener)
            elif waiting:
                busy[line] = waiting.popleft()
                line.send(busy[line])
            else:
                del busy[line]
                line.close()
    except (EOFError, ConnectionError):
        raise ChildProcessError(
            f"{busy[line]}: its process died, perhaps for lack of memory; "
            "run again with fewer --jobs to do the rest"
        ) from None
    finally:
        for line in busy:
            processes[line].terminate()
        for line, process in processes.items():
            process.join()
            line.close()


def _started() -> tuple[Any, BaseProcess]:
    """A new process, and the line to it."""
    # A fork would inherit torch's threads and its CUDA state, and neither survives that.
    context = multiprocessing.get_context("spawn")
    line, far_end = context.Pipe()
    process = context.Process(target=_serve, args=(far_end,), daemon=True)
    with far_end:
        process.start()
    return line, process


class _StandIn:
    def __init__(self, line: Connection) -> None:
        self._line = line

    def __getattr__(self, name: str) -> Callable[..., None]:
        return lambda *given, **named: self._line.send(methodcaller(name, *given, **named))


def _serve(line: Connection) -> None:
    # The parent answers Ctrl-C. Unwinding at its word removes a file that is half written.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    threading.Thread(target=_end_with_parent, daemon=True).start()
    with suppress(EOFError, ConnectionError):
        try:
            make, number, task = line.recv()
            do = make(number, _StandIn(line))
            while True:
                do(task)
                line.send(None)
                task = line.recv()
        except (OSError, TypeError, ValueError) as error:
            line.send(partial(_raise, error))
            # Wait to be ended with the others: a signal during exit would print a traceback.
            line.recv()


def _raise(error: Exception, _: object) -> None:
    raise error


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
