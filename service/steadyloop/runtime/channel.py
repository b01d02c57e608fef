"""A bounded queue between our own processes, on which nobody ever waits."""

import pickle
import socket
from collections.abc import Iterator
from typing import Generic, TypeVar

T = TypeVar("T")

_CAPACITY_BYTES = 2**18
_MOST_AT_ONCE = 1000


class Channel(Generic[T]):
    """Make it before forking. Each message is one datagram, so it arrives whole or not at all."""

    def __init__(self) -> None:
        self._in, self._out = socket.socketpair(socket.AF_UNIX, socket.SOCK_DGRAM)
        self._in.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _CAPACITY_BYTES)
        self._out.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _CAPACITY_BYTES)
        self._in.setblocking(False)
        self._out.setblocking(False)
        self._buffer = memoryview(bytearray(2 * _CAPACITY_BYTES))

    def send(self, message: T) -> bool:
        """Queue `message`, or return False if there is no room."""
        try:
            self._in.send(pickle.dumps(message))
        except OSError:
            return False
        return True

    def receive(self) -> Iterator[T]:
        """The messages that are waiting."""
        for _ in range(_MOST_AT_ONCE):
            try:
                size = self._out.recv_into(self._buffer)
            except BlockingIOError:
                return
            yield pickle.loads(self._buffer[:size])

    def fileno(self) -> int:
        """Readable while messages wait."""
        return self._out.fileno()
