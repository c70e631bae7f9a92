"""Relays connections to a bridge, and notes when the kernel received each of its writes.

This is in Python because the timestamps come in control messages, which Rust reads only with
`unsafe`. Usage: tap.py BRIDGE_PORT. Prints `port N`; then, once its input closes, one line for
each read from the bridge: connection number, nanoseconds since the epoch, bytes.
"""

import selectors
import socket
import struct
import sys

SO_TIMESTAMPNS = 35
TIMESPEC = struct.Struct("ll")


def main() -> None:
    """Relay until standard input closes."""
    listener = socket.create_server(("127.0.0.1", 0))
    print("port", listener.getsockname()[1], flush=True)
    selector = selectors.DefaultSelector()
    selector.register(listener, selectors.EVENT_READ)
    selector.register(sys.stdin, selectors.EVENT_READ)
    reads: list[str] = []
    connections = 0
    while True:
        for key, _ in selector.select():
            if key.fileobj is sys.stdin:
                print("\n".join(reads))
                return
            if key.fileobj is listener:
                client, _ = listener.accept()
                bridge = socket.create_connection(("127.0.0.1", int(sys.argv[1])))
                bridge.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMPNS, 1)
                for source, sink in ((client, bridge), (bridge, client)):
                    source.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    selector.register(
                        source, selectors.EVENT_READ, (source, sink, connections)
                    )
                connections += 1
                continue
            source, sink, number = key.data
            data, control, _, _ = source.recvmsg(
                1 << 16, socket.CMSG_SPACE(TIMESPEC.size)
            )
            if not data:
                sys.exit("a tapped session closed")
            for _, _, stamp in control:
                seconds, nanoseconds = TIMESPEC.unpack(stamp)
                reads.append(f"{number} {seconds * 10**9 + nanoseconds} {len(data)}")
            sink.sendall(data)


if __name__ == "__main__":
    main()
