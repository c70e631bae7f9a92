"""How to run each protocol as a server and a client."""

import asyncio
import secrets
import socket
from abc import ABC, abstractmethod
from dataclasses import dataclass, field

from .packets import HOST
from .process import Process, free_port, schlep, tool

Connection = tuple[asyncio.StreamReader, asyncio.StreamWriter]


@dataclass
class Server:
    """One server's settings, which outlast its process."""

    port: int
    forward: int
    state: str
    udp: bool
    #: The address that it listens on, and the one that clients dial.
    hosts: tuple[str, str] = (HOST, HOST)
    #: What a client must know: a password, or the arguments of a Bridge line.
    secret: str = field(default_factory=lambda: secrets.token_hex(16))


@dataclass
class Client:
    """A running client, where applications connect."""

    process: Process
    port: int
    #: SOCKS messages to send first, each with the reply that it must get.
    greeting: tuple[tuple[bytes, bytes], ...] = ()

    async def connect(self) -> Connection:
        """Open a connection through the tunnel."""
        reader, writer = await asyncio.open_connection(HOST, self.port)
        try:
            for message, reply in self.greeting:
                writer.write(message)
                if await reader.readexactly(len(reply)) != reply:
                    raise ConnectionRefusedError
        except BaseException:
            writer.close()
            raise
        return reader, writer


class Contender(ABC):
    """A protocol with its settings. Each process goes into `started`, for the caller to end."""

    name: str

    @abstractmethod
    async def serve(self, server: Server, started: list[Process]) -> Process:
        """Start the server, and fill in its secret."""

    @abstractmethod
    async def dial(self, server: Server, via: int, started: list[Process]) -> Client:
        """Start a client that reaches the server through the port `via`."""


class Schlep(Contender):
    """schlep's standalone tunnel."""

    def __init__(self, name: str, *options: str) -> None:
        self.name = name
        self.options = options

    async def serve(self, server: Server, started: list[Process]) -> Process:
        address = f"{server.hosts[0]}:{server.port}"
        command = [schlep(), "server", "--listen", address, "--state", server.state]
        command += ["--forward", f"{HOST}:{server.forward}", *["--udp"] * server.udp]
        started.append(process := Process([*command, *self.options]))
        server.secret = await process.line(f"Bridge schlep {address} ")
        return process

    async def dial(self, server: Server, via: int, started: list[Process]) -> Client:
        port = free_port()
        command = [
            schlep(),
            "client",
            "--listen",
            f"{HOST}:{port}",
            *["--udp"] * server.udp,
        ]
        line = f"Bridge schlep {server.hosts[1]}:{via} {server.secret}"
        started.append(process := Process([*command, line]))
        return Client(process, port)


class Obfs4(Contender):
    """obfs4proxy as a managed proxy, with its default of no timing obfuscation."""

    name = "obfs4"

    @staticmethod
    def _start(server: Server, **variables: str) -> Process:
        variables |= {
            "MANAGED_TRANSPORT_VER": "1",
            "EXIT_ON_STDIN_CLOSE": "1",
            "STATE_LOCATION": server.state,
        }
        return Process(
            [tool("obfs4proxy")], {f"TOR_PT_{k}": v for k, v in variables.items()}
        )

    async def serve(self, server: Server, started: list[Process]) -> Process:
        address = f"{server.hosts[0]}:{server.port}"
        process = self._start(
            server,
            SERVER_TRANSPORTS="obfs4",
            SERVER_BINDADDR=f"obfs4-{address}",
            ORPORT=f"{HOST}:{server.forward}",
        )
        started.append(process)
        server.secret = await process.line(f"SMETHOD obfs4 {address} ARGS:")
        return process

    async def dial(self, server: Server, via: int, started: list[Process]) -> Client:
        started.append(process := self._start(server, CLIENT_TRANSPORTS="obfs4"))
        port = int(await process.line(f"CMETHOD obfs4 socks5 {HOST}:"))
        args = server.secret.replace(",", ";").encode()
        target = socket.inet_aton(server.hosts[1]) + via.to_bytes(2, "big")
        greeting = (
            (b"\5\1\2", b"\5\2"),
            (bytes([1, len(args)]) + args + b"\1\0", b"\1\0"),
            (b"\5\1\0\1" + target, b"\5\0\0\1" + bytes(6)),
        )
        return Client(process, port, greeting)


class Shadowsocks(Contender):
    """shadowsocks-libev in tunnel mode, with the paper's cipher."""

    name = "Shadowsocks-libev"

    @staticmethod
    def _command(program: str, server: Server, port: int) -> list[str]:
        command = [
            tool(program),
            "-s",
            HOST,
            "-p",
            str(port),
            "-k",
            server.secret,
            "--no-delay",
        ]
        return [*command, "-m", "chacha20-ietf-poly1305", *["-U"] * server.udp]

    async def serve(self, server: Server, started: list[Process]) -> Process:
        started.append(
            process := Process(self._command("ss-server", server, server.port))
        )
        return process

    async def dial(self, server: Server, via: int, started: list[Process]) -> Client:
        port = free_port()
        local = ["-b", HOST, "-l", str(port), "-L", f"{HOST}:{server.forward}"]
        started.append(
            process := Process(self._command("ss-tunnel", server, via) + local)
        )
        return Client(process, port)


class Relay(Contender):
    """Two plain TCP relays, which add nothing."""

    name = "Plain relay"

    @staticmethod
    def _start(host: str, port: int, target: str) -> Process:
        listen = f"TCP4-LISTEN:{port},bind={host},fork,nodelay"
        return Process([tool("socat"), "-b65536", listen, f"TCP4:{target},nodelay"])

    async def serve(self, server: Server, started: list[Process]) -> Process:
        upstream = f"{HOST}:{server.forward}"
        started.append(process := self._start(server.hosts[0], server.port, upstream))
        return process

    async def dial(self, server: Server, via: int, started: list[Process]) -> Client:
        port = free_port()
        started.append(process := self._start(HOST, port, f"{server.hosts[1]}:{via}"))
        return Client(process, port)


RELAY = Relay()
SHADOWSOCKS = Shadowsocks()
OBFS4 = Obfs4()
SCHLEP = Schlep("schlep")
OFF = Schlep("schlep off", "shape=off")
CONSTANT = Schlep("schlep constant", "shape=constant", "size=1200", "interval=20ms")
STREAMS = (SHADOWSOCKS, OBFS4, SCHLEP, CONSTANT)
DATAGRAMS = (SHADOWSOCKS, SCHLEP, CONSTANT)
