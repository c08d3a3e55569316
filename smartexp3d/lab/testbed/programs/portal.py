"""portal.py redirect|page GATEWAY: a captive portal on a router, until GET /sign-in."""

import ssl
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

_RULES = """
table inet portal {
    chain capture {
        type nat hook prerouting priority dstnat
        iifname lan meta nfproto ipv4 tcp dport { 80, 8080 } redirect to :80
        iifname lan meta nfproto ipv4 tcp dport 443 redirect
    }
    chain wall {
        type filter hook forward priority -20; policy drop
    }
}
"""
_CERTIFICATE = "/run/portal.pem"
_PAGE = b"<!doctype html><title>Sign in</title><a href=/sign-in>Accept the terms</a>\n"


class Portal(BaseHTTPRequestHandler):
    def do_GET(self) -> None:
        style, gateway = sys.argv[1:]
        if self.path == "/sign-in":
            subprocess.run(["nft", "delete table inet portal"], check=False)
        redirect = style == "redirect" and self.headers["Host"] != gateway
        self.send_response(302 if redirect else 200)
        if redirect:
            self.send_header("Location", f"http://{gateway}/")
        self.send_header("Content-Type", "text/html")
        self.send_header("Content-Length", str(len(_PAGE)))
        self.end_headers()
        self.wfile.write(_PAGE)


def main() -> None:
    request = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes"
    files = f"-subj /CN=portal.example -keyout {_CERTIFICATE} -out {_CERTIFICATE}"
    subprocess.run(f"{request} {files}".split(), check=True, capture_output=True)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(_CERTIFICATE)
    plain, secure = (ThreadingHTTPServer(("", port), Portal) for port in (80, 443))
    secure.socket = context.wrap_socket(
        secure.socket, server_side=True, do_handshake_on_connect=False
    )
    threading.Thread(target=secure.serve_forever).start()
    subprocess.run(["nft", _RULES], check=True)
    print("ready")
    plain.serve_forever()


if __name__ == "__main__":
    main()
