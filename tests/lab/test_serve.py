import json
import socket
import subprocess
import sys

import pytest

from smartexp3d.lab.cli import main


def test_serves_with_the_standard_library_alone_and_stops_cleanly(pytestconfig):
    command = [sys.executable, "-S", "-m", "smartexp3d.lab", "serve"]
    command += ["--bind", "127.0.0.1", "--port", "0", "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, cwd=pytestconfig.rootpath) as server:
        try:
            port = json.loads(server.stdout.readline())["port"]
            with socket.create_connection(("127.0.0.1", port)) as client:
                client.sendall(b"HEAD /file.bin HTTP/1.0\r\n\r\n")
                assert client.recv(1000).startswith(b"HTTP/1.1 200")
        finally:
            server.terminate()
    assert server.returncode == 0


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        (["--port", "70000"], "--port must be"),
        (["--max-seconds", "nan"], "--max-seconds must be"),
        (["--key", "key.pem"], "--key needs --cert"),
        (["--cert", "missing.pem"], "No such file"),
        (["--cert", __file__], "not a PEM"),
    ],
)
def test_a_wrong_call_is_explained(capsys, words, complaint):
    assert main(["serve", "--bind", "127.0.0.1", *words]) == 2
    assert complaint in capsys.readouterr().err


def test_a_taken_port_is_explained(capsys):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert main(["serve", "--bind", "127.0.0.1", "--port", str(taken.getsockname()[1])]) == 1
    assert "choose another --port" in capsys.readouterr().err
