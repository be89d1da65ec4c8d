"""A worker process, as the window holds it. It can be started before Qt is imported."""

import atexit
import itertools
import multiprocessing
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from types import ModuleType

from voxtrail.ui.work.messages import Outbox, Reply, Request, unpack
from voxtrail.ui.work.service import serve

_tickets = itertools.count(1)


class Worker:
    """Runs task functions, given by module and name, in a process of its own."""

    def __init__(self) -> None:
        context = multiprocessing.get_context("spawn")
        their_requests, requests = context.Pipe(duplex=False)
        self._replies, their_replies = context.Pipe(duplex=False)
        # Not a daemon, which may not start the processes that a conversion uses.
        self.process = context.Process(target=serve, args=(their_requests, their_replies))
        with their_requests, their_replies, _main_module_hidden():
            self.process.start()
        self._outbox = Outbox(requests)
        atexit.register(self.close)  # runs before multiprocessing waits for its children

    def submit(self, function: Callable[..., object], *arguments: object) -> int:
        """Ask for `function(task, *arguments)`, and return the ticket that its replies carry."""
        ticket = next(_tickets)
        self._outbox.put_call(ticket, function, arguments)
        return ticket

    def cancel(self, ticket: int) -> None:
        self._outbox.put(Request(ticket, None))

    def listen(self, deliver: Callable[[Reply | None], None]) -> None:
        """Pass on each reply from a thread, and None when the process has ended."""

        def read() -> None:
            try:
                with self._replies, suppress(EOFError, OSError):
                    while True:
                        deliver(unpack(self._replies.recv_bytes()))
            finally:
                deliver(None)

        threading.Thread(target=read, daemon=True).start()

    def close(self) -> None:
        """Let the process stop its tasks, clean up and end. This does not wait for it."""
        atexit.unregister(self.close)
        self._outbox.close()


@contextmanager
def _main_module_hidden() -> Iterator[None]:
    """Keep a new process from importing the main script, and with it Qt or a second window."""
    main = sys.modules["__main__"]
    sys.modules["__main__"] = ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = main
