"""The socket server for the runtime's requests, which `abi.launch` defines."""

import _socket as socket  # `socket` adds enums, and is slow to import
import os
import select
import stat

from adidbg.abi.journal import RECORD_LIMIT
from adidbg.abi.launch import Action, Ask, ExitState, Query, Request
from adidbg.abi.layout import size_of, unpack
from adidbg.lean import Callable, Iterable, NamedTuple, suppress
from adidbg.patch.delivery.jobs import receive, send
from adidbg.patch.delivery.supply import PatchSupply
from adidbg.process.peer import peer_of

_MESSAGE_LIMIT = 4 * RECORD_LIMIT
# Any local user can connect and then say nothing.
_MOST_PENDING = 256


def _answer(connection: socket.socket, file: int | None = None, byte: int = 0) -> None:
    with suppress(OSError):  # the process may be gone
        send(connection, bytes([byte]), () if file is None else (file,))
    connection.close()


class ActionRequest(NamedTuple):
    """A process that has made an error, and waits to be told what to do."""

    pid: int  # as we know it, even if it is in another namespace
    query: Query
    connection: socket.socket

    def answer(self, action: Action) -> None:
        _answer(self.connection, byte=action)


class Server:
    """`search_leaks` takes a pid and a descriptor of its memory, and returns journal records.

    `uninit` takes an Ask, a pid, the payload and such a descriptor, and returns the answer.
    `follows` says that the runtime can be put into a static program.
    """

    def __init__(
        self,
        supply: PatchSupply,
        append: Callable[[bytes], bool],
        spool: int,
        search_leaks: Callable[[int, ExitState, int | None], bytes] | None = None,
        uninit: Callable[[int, int, bytes, int], bytes] | None = None,
        follows: bool = True,
    ) -> None:
        self.name = b"adidbg-" + os.urandom(9).hex()[:17].encode()
        self.token = os.urandom(16)
        self.action_requests: list[ActionRequest] = []  # for the caller to take and answer
        self._supply = supply
        self._append = append
        self._spool = spool
        self._search_leaks = search_leaks
        self._uninit = uninit
        self._follows = follows
        self._pending: dict[int, socket.socket] = {}
        self._listener = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        self._listener.bind(b"\0" + self.name)
        self._listener.listen(socket.SOMAXCONN)
        self._listener.setblocking(False)

    def serve(self, timeout: float, also: Iterable[int] = ()) -> None:
        """Does what is ready, waiting for that, for the timeout, or for one of `also`."""
        poll = select.poll()
        for fd in (self._listener.fileno(), *self._pending, *self._supply.workers, *also):
            poll.register(fd, select.POLLIN)
        ready = {fd for fd, _ in poll.poll(timeout * 1000)}
        # Sorted out first, because handling one may close a descriptor and reuse its number.
        workers = ready & self._supply.workers.keys()
        for fd in ready & self._pending.keys():
            self._receive(self._pending.pop(fd))
        for fd in workers:
            self._supply.advance(fd)
        if self._listener.fileno() in ready:
            self._accept()
        self._supply.tick()

    def close(self) -> None:
        for connection in (self._listener, *self._pending.values()):
            connection.close()

    def _accept(self) -> None:
        with suppress(OSError):
            connection = socket.socket(fileno=self._listener._accept()[0])  # type: ignore[attr-defined]
            connection.setblocking(False)
            self._pending[connection.fileno()] = connection
        if len(self._pending) > _MOST_PENDING:
            self._pending.pop(next(iter(self._pending))).close()

    def _receive(self, connection: socket.socket) -> None:
        files: list[int] = []
        try:
            message, files = receive(connection, limit=_MESSAGE_LIMIT)
            self._handle(connection, message, files)
        except OSError:
            connection.close()
        finally:
            for fd in files:
                os.close(fd)

    def _handle(self, connection: socket.socket, message: bytes, files: list[int]) -> None:
        request = unpack(Request, message) if len(message) >= size_of(Request) else None
        if request is None or request.token != self.token:
            connection.close()
        elif request.ask == Ask.APPEND:
            _answer(connection, byte=not self._append(message[size_of(Request) :]))
        elif request.ask == Ask.SPOOL:
            _answer(connection, self._spool)
        elif request.ask == Ask.QUEUE and self._supply.queue:
            _answer(connection, self._supply.queue.file)
        elif request.ask == Ask.FOLLOW and self._follows:
            from adidbg.process.static_exec import follow_client

            follow_client(connection, int.from_bytes(message[size_of(Request) :], "little"))
            connection.close()  # the tracer answers
        elif request.ask == Ask.ACTION and len(message) == size_of(Request) + size_of(Query):
            query = unpack(Query, message, size_of(Request))
            self.action_requests.append(ActionRequest(peer_of(connection), query, connection))
        elif request.ask == Ask.LEAKS and len(message) == size_of(Request) + size_of(ExitState):
            if self._search_leaks:
                state = unpack(ExitState, message, size_of(Request))
                self._append(
                    self._search_leaks(peer_of(connection), state, next(iter(files), None))
                )
            _answer(connection)
        elif request.ask in (Ask.LOOK_AHEAD, Ask.FIELD_NAME) and files and self._uninit:
            question = message[size_of(Request) :]
            send(connection, self._uninit(request.ask, peer_of(connection), question, files[0]), ())
            connection.close()
        elif not files or not stat.S_ISREG(os.fstat(files[0]).st_mode):
            _answer(connection)
        elif request.ask in (Ask.PATCH, Ask.LAZY_PATCH):
            lazy = request.ask == Ask.LAZY_PATCH
            self._supply.request(files[0], lambda patch: _answer(connection, patch), lazy=lazy)
        elif request.ask == Ask.KEEP:
            self._supply.keep(files[0], os.fsdecode(message[size_of(Request) :]))
            connection.close()
        else:
            _answer(connection)
