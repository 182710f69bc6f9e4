"""Blocking work for coroutines, which a cancellation does not leave half done."""

import asyncio
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

_T = TypeVar("_T")


def _start(work: Callable[[], _T]) -> "Future[_T]":
    # Not the loop's executor: it is small, and a wait for a human is long.
    future: Future[_T] = Future()
    future.set_running_or_notify_cancel()

    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:  # noqa: BLE001
            future.set_exception(error)

    threading.Thread(target=run, name="gec").start()
    return future


async def finish(work: Callable[[], _T]) -> _T:
    """The work goes on to its end even if the caller is cancelled."""
    return await asyncio.wrap_future(_start(work))


async def begin(work: Callable[[threading.Event], object], undo: Callable[[], object]) -> None:
    """If the caller is cancelled, the event is set, and work that succeeds anyway is undone."""
    cancelled = threading.Event()
    future = _start(lambda: work(cancelled))
    try:
        await asyncio.wrap_future(future)
    except asyncio.CancelledError:
        cancelled.set()
        await finish(lambda: future.exception() or undo())
        raise
