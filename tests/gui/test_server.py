"""Who the server answers, and how it starts and stops."""

import http.client
import importlib.util
import os
import socket
import sys

import pytest

pytestmark = pytest.mark.xdist_group("gui")

SOCKET = "/_nicegui_ws/socket.io/?EIO=4&transport=websocket"
POLLING = "/_nicegui_ws/socket.io/?EIO=4&transport=polling"
UPGRADE = {
    "Connection": "Upgrade",
    "Upgrade": "websocket",
    "Sec-WebSocket-Version": "13",
    "Sec-WebSocket-Key": "AAAAAAAAAAAAAAAAAAAAAA==",
}


def ask(server, path="/", headers=None, method="GET"):
    connection = http.client.HTTPConnection("127.0.0.1", server.port, timeout=300)
    try:
        connection.request(method, path, headers=headers or {})
        return connection.getresponse()
    finally:
        connection.close()


@pytest.mark.parametrize(
    ("path", "headers", "welcome"), [("/", {}, 200), (POLLING, {}, 200), (SOCKET, UPGRADE, 101)]
)
def test_a_foreign_host_or_origin_is_refused(server, path, headers, welcome):
    def status(**more):
        return ask(server, path, headers | more).status

    port = server.port
    assert status(Origin=f"http://127.0.0.1:{port}") == welcome
    assert status(Host=f"localhost:{port}", Origin=f"http://localhost:{port}") == welcome
    for host in (f"other.invalid:{port}", f"127.0.0.1.other.invalid:{port}", "127.0.0.1:1"):
        assert status(Host=host) == 403
        assert status(Origin=f"http://{host}") == 403
        assert status(Host=host, Origin=f"http://{host}") == 403
    assert status(Origin="null") == 403


def test_other_sites_may_link_to_the_page_but_not_embed_it(server):
    def from_elsewhere(kind):
        return ask(server, headers={"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": kind})

    assert [from_elsewhere(kind).status for kind in ("image", "iframe")] == [403, 403]
    linked = from_elsewhere("document")
    assert linked.status == 200
    assert linked.getheader("Content-Security-Policy").startswith("default-src 'self'")


def test_a_large_upload_is_refused_before_it_is_read(server):
    path = "/_nicegui/client/none/upload/1"
    assert ask(server, path, {"Content-Length": "2000000"}, "POST").status == 413
    assert ask(server, path, {"Transfer-Encoding": "chunked"}, "POST").status == 411


def test_it_listens_on_the_loopback_address_alone():
    from markovembed.gui.server import _listen

    with _listen(0) as listener:
        assert listener.getsockname()[0] == "127.0.0.1"


def test_a_busy_port_is_refused(cli):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        result = cli("gui", "--port", port, "--no-browser")
    assert result.exit_code == 2
    assert f"Port {port} is in use. Choose another with --port" in result.stderr


def test_without_nicegui_it_says_how_to_install_it(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "nicegui", None)
    assert importlib.util.find_spec("nicegui") is None
    result = cli("gui", "--no-browser")
    assert result.exit_code == 2
    assert "pip install nicegui" in result.stderr


@pytest.mark.browser
@pytest.mark.skipif(os.name == "nt", reason="Windows cannot send Ctrl-C to one process.")
@pytest.mark.slow
def test_ctrl_c_stops_it_cleanly_in_the_middle_of_a_run(window, own_server):
    from tests.gui.driver import expect, field, run, shown

    page = window.new_page()
    page.goto(own_server.address)
    field(page, "Length").fill("1e12")
    run(page, "Run", "running")
    expect(shown(page, ".progress")).to_contain_text("Simulating")
    assert own_server.interrupt() == 0
    assert own_server.process.stdout.read() == "Stopped.\n"
    assert own_server.errors.read_text() == ""
    assert list(own_server.folder.iterdir()) == []


@pytest.mark.parametrize("has_left", [True, False])
def test_only_a_request_that_the_browser_gave_up_fails_in_silence(has_left):
    from markovembed.gui.guard import Guard

    async def receive():
        return {"type": "http.disconnect" if has_left else "http.request"}

    async def app(scope, receive, send):
        await receive()
        raise RuntimeError("No response returned.")

    scope = {"type": "http", "headers": [(b"host", b"localhost:1")], "query_string": b""}
    request = Guard(app, 1)(scope, receive, None)
    with pytest.raises(StopIteration if has_left else RuntimeError):
        request.send(None)
