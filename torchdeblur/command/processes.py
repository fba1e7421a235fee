"""A pool of processes that each take the next task. This module loads no torch."""

import multiprocessing
import os
import pickle
import signal
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, as_completed
from operator import methodcaller
from typing import Any

_own: dict[str, Any] = {}


class _Calls(list[methodcaller]):
    """Stands in for an object, and notes which of its methods are called."""

    def __getattr__(self, name: str) -> Callable[..., None]:
        return lambda *given, **named: self.append(methodcaller(name, *given, **named))


def spread(make: Callable[[int, Any], Any], tasks: Sequence[Any], count: int, to: object) -> None:
    """Each of `count` processes does tasks with `make(its number, a stand-in for `to`)`.

    What a task calls on the stand-in is called here on `to` when it ends. An error ends them all.
    """
    # A fork would inherit torch's threads and its CUDA state, and neither survives that.
    context = multiprocessing.get_context("spawn")
    given = pickle.dumps(make), context.Value("i", 0)
    with ProcessPoolExecutor(count, context, _start, given) as pool:
        try:
            for future in as_completed(pool.submit(_do, pickle.dumps(task)) for task in tasks):
                calls, error = future.result()
                for call in calls:
                    call(to)
                if error:
                    raise error
        except BrokenExecutor:
            cause = "a process died, perhaps for lack of memory: run again with fewer --jobs"
            raise ChildProcessError(cause) from None
        finally:
            for process in multiprocessing.active_children():
                process.kill()


def _start(make: bytes, started: Any) -> None:
    """The parent answers Ctrl-C, and no process outlives it. Only then is torch loaded."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    parent: Any = multiprocessing.parent_process()
    threading.Thread(target=lambda: parent.join() or os._exit(1), daemon=True).start()
    with started.get_lock():
        number, started.value = started.value, started.value + 1
    _own["calls"] = _Calls()
    _own["do"] = pickle.loads(make)(number, _own["calls"])


def _do(task: bytes) -> tuple[list[methodcaller], Exception | None]:
    _own["calls"].clear()
    try:
        _own["do"](pickle.loads(task))
    except (OSError, TypeError, ValueError) as error:
        return [*_own["calls"]], error
    return [*_own["calls"]], None
