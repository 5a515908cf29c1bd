"""The sockets that the daemon listens on."""

import contextlib
import socket
from collections.abc import Iterator
from ipaddress import ip_address
from pathlib import Path

from satcached.base.errors import ConfigError
from satcached.config.settings import ServerConfig
from satcached.daemon import systemd


@contextlib.contextmanager
def listening(config: ServerConfig) -> Iterator[list[socket.socket]]:
    with contextlib.ExitStack() as stack:
        passed = [stack.enter_context(listener) for listener in systemd.passed_sockets()]
        sockets = passed or [stack.enter_context(_tcp(config))]
        if config.unix_socket and str(config.unix_socket) not in [s.getsockname() for s in passed]:
            sockets.append(stack.enter_context(_unix(config.unix_socket)))
            stack.callback(config.unix_socket.unlink, missing_ok=True)
        yield sockets


def why_listen_is_ignored(config: ServerConfig, sockets: list[socket.socket]) -> str | None:
    """If systemd has passed sockets, they decide where the daemon listens."""
    host, port = config.address
    bound = [each.getsockname()[:2] for each in sockets if each.family != socket.AF_UNIX]
    if not systemd.has_passed_sockets() or (not bound and config.listen == ServerConfig().listen):
        return None
    hosts = {"0.0.0.0", "::"} if host in ("0.0.0.0", "::") else _addresses_of(host)
    if any(own_host in hosts and own_port == port for own_host, own_port in bound):
        return None
    actual = ", ".join(f"[{h}]:{p}" if ":" in h else f"{h}:{p}" for h, p in bound) or "no port"
    return (
        f"server.listen is {config.listen}, but the socket unit decides, and it has {actual}. "
        "Make them the same: change the config, or run `systemctl edit satcached.socket`."
    )


def _addresses_of(host: str) -> set[str]:
    """Any other name is not looked up: a start must not wait for the network."""
    if host == "localhost":
        return {"127.0.0.1", "::1"}
    with contextlib.suppress(ValueError):
        return {str(ip_address(host))}
    return set()


def url_of(host: str, port: int) -> str:
    """Where a client on this machine finds a daemon that listens there."""
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


def describe(listener: socket.socket) -> str:
    name = listener.getsockname()
    return url_of(*name[:2]) if isinstance(name, tuple) else f"unix:{name}"


def _tcp(config: ServerConfig) -> socket.socket:
    host, port = config.address
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        return socket.create_server((host, port), family=family, dualstack_ipv6=host == "::")
    except (OSError, ValueError) as error:
        reason = str(getattr(error, "strerror", None) or error).partition(" (")[0]
        raise ConfigError(f"server.listen: cannot listen on {config.listen}: {reason}") from None


def _unix(path: Path) -> socket.socket:
    try:
        if path.is_socket():
            with socket.socket(socket.AF_UNIX) as probe:
                if probe.connect_ex(str(path)) != 0:
                    path.unlink()  # left by a crash
        return socket.create_server(str(path), family=socket.AF_UNIX)
    except OSError as error:
        reason = error.strerror or error
        raise ConfigError(f"server.unix_socket: cannot listen on {path}: {reason}") from None
