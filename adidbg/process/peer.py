"""Identifies the process at the other end of a Unix socket."""

import socket
import struct

_CREDENTIALS = struct.Struct("i8x")  # the pid comes first


def peer_of(connection: socket.socket) -> int:
    """Its pid as this process knows it, which in a container is not the one that it gives."""
    peer = connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size)
    return int(_CREDENTIALS.unpack(peer)[0])
