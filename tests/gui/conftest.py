"""One server and one browser for all the tests of the page."""

import os
import re
import shutil
import signal
import subprocess
import sys
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import pytest

PATIENCE = 60  # seconds: the first run compiles, perhaps on a busy machine


@dataclass
class Server:
    process: subprocess.Popen
    port: int
    folder: Path
    errors: Path

    @property
    def address(self):
        return f"http://127.0.0.1:{self.port}/"

    def interrupt(self):
        self.process.send_signal(signal.SIGINT)
        return self.process.wait(PATIENCE)


@contextmanager
def serving(base, port=0):
    folder, errors = base / "user", base / "stderr.txt"
    folder.mkdir(exist_ok=True)
    words = [sys.executable, "-m", "markovembed", "gui", "--port", str(port), "--no-browser"]
    # NiceGUI behaves differently where it sees pytest's variables.
    environment = {k: v for k, v in os.environ.items() if not k.startswith("PYTEST")}
    with errors.open("w") as stderr:
        process = subprocess.Popen(
            words, cwd=folder, env=environment, stdout=subprocess.PIPE, stderr=stderr, text=True
        )
    with process:
        try:
            announced = re.search(r"http://127\.0\.0\.1:(\d+)/", process.stdout.readline())
            assert announced, errors.read_text()
            yield Server(process, int(announced[1]), folder, errors)
        finally:
            process.send_signal(signal.SIGINT if os.name == "posix" else signal.SIGTERM)
            with suppress(subprocess.TimeoutExpired):
                process.wait(PATIENCE)
            process.kill()


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    with serving(tmp_path_factory.mktemp("gui")) as running:
        yield running


@pytest.fixture
def own_server(tmp_path):
    with serving(tmp_path) as running:
        yield running


def no_browser(reason):
    if os.environ.get("MARKOVEMBED_REQUIRE_BROWSER") == "1":
        pytest.fail(f"{reason} MARKOVEMBED_REQUIRE_BROWSER=1 asks for it.")
    pytest.skip(f"{reason} The page is not tested in a browser.")


# Playwright keeps an event loop running in this thread, which later modules must not inherit.
@pytest.fixture(scope="module")
def browser():
    try:
        from playwright.sync_api import expect, sync_playwright
    except ImportError:
        no_browser("Playwright is not installed.")
    expect.set_options(timeout=PATIENCE * 1000)
    with sync_playwright() as playwright:
        found = map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))
        path = next(filter(None, found), playwright.chromium.executable_path)
        if not Path(path).exists():
            no_browser("Chromium is not installed.")
        as_root = hasattr(os, "geteuid") and os.geteuid() == 0
        flags = ["--disable-background-networking", *["--no-sandbox"] * as_root]
        chromium = playwright.chromium.launch(
            executable_path=path, args=flags, timeout=PATIENCE * 1000
        )
        yield chromium
        chromium.close()


@pytest.fixture
def window(browser):
    """A browser that has kept nothing yet."""
    context = browser.new_context(viewport={"width": 1440, "height": 900}, reduced_motion="reduce")
    context.set_default_timeout(PATIENCE * 1000)
    yield context
    context.close()


@pytest.fixture
def address():
    """The screen at which `page` opens."""
    return ""


@pytest.fixture
def page(window, server, address):
    """A fresh page, which must end with no error, no foreign request and no file written."""
    page, faults = window.new_page(), []

    def note_request(request):
        if not request.url.startswith((server.address, "data:", "blob:")):
            faults.append(request.url)

    page.on("request", note_request)
    page.on("pageerror", lambda error: faults.append(str(error)))
    page.on("console", lambda line: line.type == "error" and faults.append(line.text))
    logged = len(server.errors.read_text())
    page.goto(server.address + address)
    page.wait_for_selector(".side")
    yield page
    page.close()
    assert faults == []
    assert server.errors.read_text()[logged:] == ""
    assert list(server.folder.iterdir()) == []
