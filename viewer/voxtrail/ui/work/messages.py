"""What the window and a worker say to each other, and how it travels."""

import io
import pickle
import threading
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection
from queue import SimpleQueue
from typing import Any, Literal, NamedTuple

ReplyKind = Literal["record", "progress", "done", "failed", "stopped"]


class Request(NamedTuple):
    ticket: int
    call: bytes | None
    """A packed function with its arguments, or None to cancel the ticket."""


class Reply(NamedTuple):
    """A task sends any number of records and progress reports, and then one of the other kinds."""

    ticket: int
    kind: ReplyKind
    content: Any = None


class _Buffer(io.BytesIO):
    """Lets other threads run during a large pickle.

    The C pickler holds the interpreter's lock until it calls Python code. With these methods it
    does so after every 64 kB.
    """

    def read(self, size: int | None = -1, /) -> bytes:
        return super().read(size)

    def write(self, data: Any, /) -> int:
        return super().write(data)


def pack(message: object) -> bytes:
    buffer = _Buffer()
    pickle.dump(message, buffer, pickle.HIGHEST_PROTOCOL)
    return buffer.getvalue()


def unpack(data: bytes) -> Any:
    return pickle.load(_Buffer(data))


class Outbox:
    """Sends messages in order from a thread, so that a full pipe never holds up the sender."""

    def __init__(self, pipe: Connection) -> None:
        self._queue: SimpleQueue[Callable[[], bytes] | None] = SimpleQueue()
        threading.Thread(target=self._deliver, args=(pipe,), daemon=True).start()

    def put(self, message: Request | Reply) -> None:
        data = pack(message)
        self._queue.put(lambda: data)

    def put_call(self, ticket: int, function: object, arguments: tuple[object, ...]) -> None:
        """Pack in the thread too, since an image can name tens of thousands of files."""
        self._queue.put(lambda: pack(Request(ticket, pack((function, arguments)))))

    def close(self) -> None:
        self._queue.put(None)

    def _deliver(self, pipe: Connection) -> None:
        with pipe, suppress(OSError):  # the other side has gone, which its reader notices
            while (packed := self._queue.get()) is not None:
                pipe.send_bytes(packed())
