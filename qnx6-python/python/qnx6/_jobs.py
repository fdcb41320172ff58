"""Follows work that runs on another thread."""

import time
from collections.abc import Callable, Generator
from typing import Any

from . import _native

Progress = Callable[[int, int | None], object]
"""Called with the bytes done, and their total if that is known. An exception stops the job."""

_SECONDS_BETWEEN_CALLS = 0.05


def follow(
    job: _native.Job, progress: Progress | None, *, wait: bool = True
) -> Generator[tuple[str, Any], None, None]:
    """Give each event of a job, up to its result, which is `done`.

    Ctrl-C, an exception or a caller that stops early cancels the job. Unless `wait` is false, the job
    has ended by the time that this does.
    """
    kind, due = "", 0.0
    try:
        while kind != "done":
            event = job.poll()
            kind = event[0] if event else ""
            if progress and (kind == "done" or time.monotonic() >= due):
                done, total = job.progress()
                progress(total if kind == "done" and total else done, total or None)
                due = time.monotonic() + _SECONDS_BETWEEN_CALLS
            if event:
                yield event
    finally:
        if kind != "done":
            job.cancel(wait)


def collect(
    job: _native.Job, progress: Progress | None, *, wait: bool = True
) -> dict[str, list[Any]]:
    """Run a job to its end, and give its events by their kind."""
    events: dict[str, list[Any]] = {"item": [], "damage": [], "note": [], "done": []}
    for kind, value in follow(job, progress, wait=wait):
        events[kind].append(value)
    return events
