"""The server answers only requests that have its token and name it as their host and origin."""

import http.client
import importlib.util
import re
import socket
import stat
import sys
import threading
import types
import webbrowser
from pathlib import Path
from urllib.parse import urlsplit
from urllib.request import url2pathname

import pytest
from explorer_page import HARVEST

import ecoexplore as eco
from ecoexplore.cli import main
from ecoexplore.explorer import running

pytest.importorskip("bokeh")

MODEL = eco.load_model("rosenzweig_macarthur")
UPGRADE = {
    "Connection": "Upgrade",
    "Upgrade": "websocket",
    "Sec-WebSocket-Version": "13",
    "Sec-WebSocket-Key": "AAAAAAAAAAAAAAAAAAAAAA==",
}
SCRIPT = "static/js/bokeh.min.js"


@pytest.fixture(scope="module")
def address():
    with eco.explore(MODEL, show=False) as explorer:
        yield urlsplit(explorer.url)


def status(address, path, headers=None):
    connection = http.client.HTTPConnection(address.hostname, address.port, timeout=600)
    try:
        connection.request("GET", path, headers=headers or {})
        return connection.getresponse().status
    finally:
        connection.close()


def test_it_listens_on_loopback_and_answers_with_the_token(address):
    assert address.hostname == "127.0.0.1"
    assert re.fullmatch("/[0-9a-f]{48}/", address.path)
    assert status(address, address.path + SCRIPT) == 200
    assert status(address, address.path + SCRIPT, {"Host": f"localhost:{address.port}"}) == 200
    assert status(address, address.path + "ws", UPGRADE | {"Origin": f"http://{address.netloc}"}) == 101


@pytest.mark.parametrize("rest", ["", "ws", "autoload.js", "metadata", SCRIPT])
def test_a_request_without_the_whole_token_is_refused(address, rest):
    headers = UPGRADE if rest == "ws" else None
    for start in ("/", address.path[:-2] + "/", f"/{'0' * 48}/", "/x" + address.path):
        assert status(address, start + rest, headers) == 403


@pytest.mark.parametrize("rest", ["", "ws"])
def test_another_host_or_origin_is_refused_even_with_the_token(address, rest):
    foreign = [
        {"Host": f"other.invalid:{address.port}"},
        {"Origin": "http://other.invalid"},
        {"Origin": f"http://localhost.other.invalid:{address.port}"},
        {"Origin": "http://127.0.0.1"},
        {"Origin": "null"},
    ]
    for headers in foreign:
        assert status(address, address.path + rest, headers | (UPGRADE if rest else {})) == 403


def test_a_closed_explorer_frees_its_port_and_the_next_has_another_token():
    with eco.explore(MODEL, show=False) as first:
        port = urlsplit(first.url).port
    first.close()
    with eco.explore(MODEL, port=port, show=False) as second:
        assert status(urlsplit(second.url), urlsplit(first.url).path + SCRIPT) == 403


def test_a_port_that_is_taken_gets_one_line(capsys):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        assert main(["explore", "rosenzweig_macarthur", "--port", str(port)]) == 2
    assert (
        capsys.readouterr().err == f"Error: Port {port} is taken. Choose another, or leave it out to get a free one.\n"
    )


def test_a_missing_extra_gets_one_line(monkeypatch, capsys):
    find = importlib.util.find_spec
    monkeypatch.setattr(importlib.util, "find_spec", lambda name, *more: None if name == "bokeh" else find(name, *more))
    assert main(["explore", "rosenzweig_macarthur"]) == 2
    assert re.fullmatch(r"Error: The explorer needs Bokeh\. Install it with: pip .*\n", capsys.readouterr().err)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("stochastic_sis", "--without-noise"),
        ("seir --port 70000", "from 1 to 65535"),
        ("seir --vary beta=1:1e200", "needs a number from"),
        ("seir --vary beta=1:1.000000000001", "must span at least"),
    ],
)
def test_the_command_names_a_mistake(line, message, capsys):
    assert main(["explore", *line.split(), "--no-browser"]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"model": 3}, "must be a Model"),
        ({"model": eco.from_equations("x' = -x", initial={"x": 1})}, "needs two axes"),
        ({"ranges": ["K"]}, "must be a dict"),
        ({"ranges": {"k": (1, 2)}}, "Did you mean 'K'"),
        ({"ranges": {"K": (0, 2, "log")}}, "above 0"),
        ({"port": "80"}, "whole number"),
        ({"rtol": 1}, "`rtol` must be"),
        ({"workers": 0}, "`workers` must be"),
    ],
)
def test_a_wrong_argument_is_refused_at_once(arguments, message):
    with pytest.raises(eco.InputError, match=message):
        eco.explore(**{"model": MODEL, "show": False} | arguments)


def test_the_browser_is_given_a_private_file_and_never_the_token(monkeypatch, capsys, tmp_path):
    seen = {}
    opened = threading.Event()

    def browse(uri):
        try:
            path = Path(url2pathname(urlsplit(uri).path))
            seen.update(uri=uri, path=path, text=path.read_text(), mode=stat.S_IMODE(path.parent.stat().st_mode))
        finally:
            opened.set()

    def press_ctrl_c(seconds):
        opened.wait(600)
        raise KeyboardInterrupt

    monkeypatch.setattr(running, "time", types.SimpleNamespace(sleep=press_ctrl_c))
    monkeypatch.setattr(webbrowser, "open", browse)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    (tmp_path / "harvest.toml").write_text(HARVEST)
    explorer = eco.explore(tmp_path / "harvest.toml")
    assert explorer.url in capsys.readouterr().out
    assert explorer.url in seen["text"]
    assert urlsplit(explorer.url).path.strip("/") not in seen["uri"]
    assert seen["mode"] == 0o700 or sys.platform == "win32"
    assert not seen["path"].exists()
    assert repr(explorer) == "<Explorer, closed>"


def test_a_notebook_gets_a_frame_and_goes_on(monkeypatch):
    shown = []
    monkeypatch.setitem(sys.modules, "ipykernel", types.ModuleType("ipykernel"))
    display = types.SimpleNamespace(display=lambda bundle, raw: shown.append(bundle["text/html"]))
    monkeypatch.setitem(sys.modules, "IPython.display", display)
    with eco.explore(MODEL) as explorer:
        address = urlsplit(explorer.url)
        assert status(address, address.path + SCRIPT) == 200
    assert shown[0].startswith(f'<iframe src="{explorer.url}"')
