"""Identifies the process at the other end of a Unix socket."""

import struct
from _socket import SO_PEERCRED, SOL_SOCKET, socket

_CREDENTIALS = struct.Struct("i8x")  # the pid comes first


def peer_of(connection: socket) -> int:
    """Its pid as this process knows it, which in a container is not the one that it gives."""
    peer = connection.getsockopt(SOL_SOCKET, SO_PEERCRED, _CREDENTIALS.size)
    return int(_CREDENTIALS.unpack(peer)[0])
