"""smartexp3lab serve: host a probe server."""

import argparse
import errno
import json
import signal
import socket
import ssl
from contextlib import suppress
from pathlib import Path

from smartexp3d.lab.errors import BadInputError, LabError
from smartexp3d.measure.server import ProbeServer, ServerLimits

_BIND_FIXES = {
    errno.EACCES: "Choose a --port of 1024 or above.",
    errno.EADDRINUSE: "Stop what listens there, or choose another --port.",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    defaults = ServerLimits()
    parser.epilog = (
        "It serves /file.bin (with Range) and /down?bytes=N to anyone who can reach it.\n"
        "Host it beyond the links that you compare, on a faster one."
    )
    parser.add_argument(
        "--bind", metavar="ADDRESS", help="listen here only (default: every IPv4 and IPv6 address)"
    )
    parser.add_argument("--port", type=int, default=8080, help="0 picks one (default: %(default)s)")
    parser.add_argument("--cert", type=Path, metavar="FILE", help="serve HTTPS with this PEM chain")
    parser.add_argument("--key", type=Path, metavar="FILE", help="its key, if in another file")
    for flag, kind, default, meaning in (
        ("--max-clients", int, defaults.max_clients, "connections at once"),
        ("--max-bytes", int, defaults.max_bytes, "the largest reply"),
        ("--max-seconds", float, defaults.max_seconds, "the longest reply"),
    ):
        parser.add_argument(
            flag, type=kind, default=default, metavar="N", help=f"{meaning} (default: {default})"
        )
    parser.add_argument("--json", action="store_true", help="print the address as JSON")


def run(arguments: argparse.Namespace) -> int:
    with _listen(arguments) as server:
        address = str(server.server_address[0])
        host = f"[{address}]" if ":" in address else address
        if address in ("::", "0.0.0.0"):
            host = socket.gethostname()
        url = f"{'https' if arguments.cert else 'http'}://{host}:{server.port}/file.bin"
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        with suppress(KeyboardInterrupt):
            if arguments.json:
                print(json.dumps({"address": address, "port": server.port, "url": url}), flush=True)
            else:
                print(f"Listening on {address} port {server.port}. Ctrl-C stops it.")
                print(f"Set probe.url to {url}", flush=True)
            server.serve_forever()
    return 0


def _listen(arguments: argparse.Namespace) -> ProbeServer:
    if not 0 <= arguments.port <= 65535:
        raise BadInputError(f"--port must be from 0 to 65535, not {arguments.port}.")
    for name in ("max_clients", "max_bytes", "max_seconds"):
        if not 0 < getattr(arguments, name) < 1e18:
            raise BadInputError(f"--{name.replace('_', '-')} must be above 0 and below 1e18.")
    limits = ServerLimits(arguments.max_clients, arguments.max_bytes, arguments.max_seconds)
    tls = _load_tls(arguments.cert, arguments.key)
    address = arguments.bind or ("::" if socket.has_dualstack_ipv6() else "0.0.0.0")
    try:
        return ProbeServer(address.strip("[]"), arguments.port, limits, tls)
    except (socket.gaierror, UnicodeError):
        raise BadInputError(f"--bind {address} is not an address of this machine.") from None
    except OSError as error:
        fix = _BIND_FIXES.get(error.errno or 0, "Give --bind an address of this machine.")
        raise LabError(
            f"cannot listen on {address} port {arguments.port}: {error.strerror}. {fix}"
        ) from None


def _load_tls(cert: Path | None, key: Path | None) -> ssl.SSLContext | None:
    if cert is None:
        if key:
            raise BadInputError("--key needs --cert.")
        return None
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    try:
        context.load_cert_chain(cert, key)
    except OSError as error:
        cause = (
            "not a PEM chain with its key" if isinstance(error, ssl.SSLError) else error.strerror
        )
        files = f"{cert} and {key}" if key else cert
        raise BadInputError(f"cannot use {files}: {cause}. Check --cert and --key.") from None
    return context
