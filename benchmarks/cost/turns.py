"""Times scripts side by side, as a user sees them.

Each script has a new process, in which nothing has been traced or compiled yet. They take turns, so
that a change in the machine's speed meets all.
"""

import multiprocessing
import time
from collections.abc import Callable, Mapping
from multiprocessing.connection import Connection
from typing import Any, TypeVar

Result = TypeVar("Result")
Pause = Callable[[], None]


def in_turns(scripts: Mapping[str, Callable[[Pause], Result]]) -> dict[str, Result]:
    """Each script gets a function that waits for its next turn. All must take as many turns."""
    context, running = multiprocessing.get_context("spawn"), {}
    results: dict[str, Result] = {}
    for name, script in scripts.items():
        running[name], theirs = context.Pipe()
        context.Process(target=_serve, args=(theirs, script), daemon=True).start()
        theirs.close()  # Or a process that fails would be waited for for ever.
    for connection in running.values():
        connection.recv()
    while len(results) < len(running):
        for name, connection in running.items():
            connection.send(None)
            if (result := connection.recv()) is not None:
                results[name] = result
    return results


def _serve(connection: Connection, script: Callable[[Pause], Any]) -> None:
    def pause() -> None:
        connection.send(None)
        connection.recv()

    connection.send(script(pause))


class Clock:
    """It stands still in `pause`, which it calls at once, and then at the end of each turn."""

    def __init__(self, pause: Pause) -> None:
        self._pause = pause
        self.turns: list[float] = []
        pause()
        self._since = time.perf_counter()

    def end_turn(self, *_: Any) -> None:
        self.turns.append(time.perf_counter() - self._since)
        self._pause()
        self._since = time.perf_counter()
