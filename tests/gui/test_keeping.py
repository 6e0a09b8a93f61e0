"""The page never loses work, in Chromium."""

import json
import re

import pytest

from markovembed.gui.gallery import examples
from tests.gui.conftest import serving
from tests.gui.driver import (
    button,
    download,
    drawn,
    entry,
    expect,
    field,
    open_tab,
    saved,
    shown,
    upload,
)

pytestmark = [pytest.mark.browser, pytest.mark.xdist_group("gui")]

WORKSHOP = examples()["workshop"].text
THREE_LATHES = WORKSHOP.replace("servers = 2", "servers = 3")


@pytest.fixture
def address():
    return "network"


def add_a_lathe(page):
    field(entry(page, "lathes"), "Servers").fill("3")
    drawn(page, "3 servers")


def test_wrong_work_outlives_the_other_view_a_reload_and_back(page, server):
    lathes = entry(page, "lathes")
    field(lathes, "Servers").fill("")
    field(lathes, "Servers").press_sequentially("10")
    expect(shown(lathes, ".problem")).to_contain_text("[stations.lathes] capacity (8) is below")
    field(entry(page, "inspection"), "Capacity").fill("6")
    open_tab(page, "TOML")
    wrong = WORKSHOP.replace("servers = 2", "servers = 10").replace("capacity = 5", "capacity = 6")
    expect(shown(page, ".cm-content")).to_contain_text("servers = 10")
    assert saved(page) == wrong
    expect(shown(page, ".notice")).to_contain_text("Saved, but with an error")

    page.reload()
    expect(shown(page, ".cm-content")).to_contain_text("capacity = 6")
    open_tab(page, "One queue")
    expect(page).to_have_url(server.address)
    page.go_back()
    expect(page).to_have_url(f"{server.address}network")
    button(page, "Undo").click()
    expect(shown(page, ".cm-content")).to_contain_text("capacity = 5")
    button(page, "Redo").click()
    expect(shown(page, ".cm-content")).to_contain_text("capacity = 6")
    assert saved(page) == wrong


@pytest.mark.slow
def test_each_screen_has_an_address_and_work_outlives_leaving_the_page(page, server):
    add_a_lathe(page)
    open_tab(page, "One queue")
    field(page, "Capacity").fill("17")
    drawn(page, "capacity 17")
    page.goto(f"{server.address}catalogue")
    expect(page.get_by_role("tab", name="Catalogue")).to_have_attribute("aria-selected", "true")
    page.go_back()
    drawn(page, "capacity 17")
    page.go_back()
    drawn(page, "lathes3 servers")


@pytest.mark.slow
def test_work_outlives_the_server_with_what_is_typed_while_it_is_down(window, tmp_path):
    page = window.new_page()
    with serving(tmp_path) as first:
        page.goto(f"{first.address}network")
        add_a_lathe(page)
    field(page, "Capacity").fill("9")
    with serving(tmp_path, first.port) as second:
        drawn(page, "3 servers, capacity 9")  # the page comes back by itself
        assert saved(page) == THREE_LATHES.replace("capacity = 8", "capacity = 9")
        assert second.errors.read_text() == ""


@pytest.mark.slow
def test_text_typed_offline_is_there_after_a_reload(page):
    open_tab(page, "TOML")
    shown(page, ".cm-content").click()
    page.evaluate("() => { socket.disconnect() }")
    page.keyboard.press("Control+End")
    page.keyboard.type("# offline")
    page.reload()
    expect(button(page, "Undo")).to_be_enabled()
    assert saved(page) == f"{WORKSHOP}# offline"


@pytest.mark.slow
def test_two_tabs_keep_their_own_work_and_a_closed_one_leaves_it_in_the_gallery(page, window):
    add_a_lathe(page)
    other = window.new_page()
    other.goto(page.url)
    field(other, "Servers").fill("4")
    drawn(other, "4 servers")
    other.close()
    page.reload()
    drawn(page, "3 servers")
    button(page, "Examples").click()
    page.locator(".recent button").click()
    drawn(page, "4 servers")


@pytest.mark.slow
def test_damaged_or_older_data_is_passed_over(page):
    keys = ["network.document", "network.history", "network.unfolded", "network.mode"]
    keys += ["queue.document", "shared.recent.a"]
    damage = ['["cut short', "[[[1]], 2]", "7", '"Gone"', json.dumps([WORKSHOP, "a"]), "{}"]
    stored = {f"markovembed.1.{key}": text for key, text in zip(keys, damage)}
    stored |= {"markovembed.0.network.document": "{}", "markovembed.1.é": "\u2028😀"}
    page.evaluate("(all) => { Object.assign(localStorage, all) }", stored)
    page.evaluate("() => { sessionStorage.clear(); sessionStorage['markovembed.typed'] = '[1' }")
    page.reload()
    expect(shown(page, ".notice")).to_contain_text("cannot be read")
    add_a_lathe(page)
    button(page, "Examples").click()
    button(page, "Close").click()
    open_tab(page, "One queue")
    drawn(page, "desk3 servers")


@pytest.mark.slow
def test_a_large_network_is_kept_and_a_full_browser_is_reported(page):
    text = WORKSHOP + '# 数据 \\ "\n' * 50_000
    upload(page, "large.toml", text.encode())
    page.wait_for_function("JSON.stringify(sessionStorage).length > 1e6")
    page.reload()
    assert saved(page) == text
    page.evaluate("() => { Storage.prototype.setItem = () => { throw new Error('full') } }")
    button(page, "New").click()
    expect(page.get_by_text("no room to keep your work")).to_be_visible()


def test_no_file_takes_the_network_away_for_good(page):
    add_a_lathe(page)
    code = b"open('made.txt', 'w')"  # the fixture checks that the server's folder stays empty
    for name, content, message in [
        ("empty.toml", b"", "empty.toml is empty"),
        ("pyproject.toml", b"[project]\nname = 'a'", "pyproject.toml is not a network file"),
        ("notes.txt", code, "notes.txt is not a network file"),
        ("model.py", code, "The page runs no code"),
        ("large.toml", b"#" * 1_000_001, "up to 1,000,000 bytes"),
    ]:
        upload(page, name, content)
        expect(shown(page, ".notice")).to_contain_text(message)
    assert download(page, "Save") == ("workshop.toml", THREE_LATHES.encode())

    upload(page, "clinic.toml", examples()["clinic"].text.encode())
    drawn(page, "doctors")
    expect(shown(page, ".notice")).to_have_text("Opened clinic.toml. Undo brings back workshop.")
    page.keyboard.press("Control+z")
    drawn(page, "lathes")
    assert download(page, "Save") == ("workshop.toml", THREE_LATHES.encode())


@pytest.mark.slow
def test_the_keys_undo_in_the_form_and_in_the_text_but_not_in_other_fields(page):
    add_a_lathe(page)
    for keys, servers in [("z", 2), ("Shift+z", 3), ("z", 2), ("y", 3)]:
        page.keyboard.press(f"Control+{keys}")
        drawn(page, f"{servers} servers")
        expect(field(page, "Servers")).to_have_value(str(servers))
        expect(field(page, "Servers")).to_be_focused()
    field(page, "Seed").press("Control+z")
    open_tab(page, "TOML")
    shown(page, ".cm-content").fill("[stations")
    open_tab(page, "Form")
    expect(shown(page, ".form")).to_contain_text("Mend it under TOML")
    open_tab(page, "TOML")
    shown(page, ".cm-content").press("Control+z")
    drawn(page, "3 servers")
    assert saved(page) == THREE_LATHES


@pytest.mark.slow
def test_a_double_click_on_a_bin_removes_one_station(page):
    entry(page, "inspection")
    button(entry(page, "lathes"), "Remove this station").click()
    expect(page.locator(".entry")).to_have_count(4)
    button(page, "Undo").click()
    expect(page.locator(".entry")).to_have_count(5)
    button(page, "Remove this station").first.hover()
    page.mouse.down()
    page.mouse.up()
    expect(page.locator(".entry")).to_have_count(4)
    button(page, "Remove this station").hover()  # the worst case: the next bin is under the pointer
    page.mouse.down(click_count=2)
    page.mouse.up(click_count=2)
    assert re.findall(r"stations\.(\w+)", saved(page)) == ["inspection"]


@pytest.mark.slow
def test_removing_a_class_leaves_the_route_to_it_as_an_error(page):
    button(entry(page, "rework"), "Remove this class").click()
    expect(shown(page, ".verdict")).to_contain_text(re.compile(r"\[classes.check\] next.*rework"))
    expect(button(page, "Run")).to_be_disabled()
    check = entry(page, "check")
    expect(check).to_contain_text("rework (missing)")
    button(check, "Remove this route").click()
    expect(button(page, "Run")).to_be_enabled()


@pytest.mark.slow
def test_a_rename_reaches_all_that_uses_the_name_and_never_merges_two(page):
    part = entry(page, "part")
    open_tab(page, "Optimise")
    field(page, "Range of lathes.servers").fill("2:5")
    field(entry(page, "lathes"), "Name").fill("inspection")
    expect(shown(page, ".problem")).to_contain_text("so this one is still lathes")
    page.keyboard.type(" 2")
    drawn(page, "inspection 2")
    expect(part).to_contain_text("inspection 2")
    expect(field(page, "Range of inspection 2.servers")).to_have_value("2:5")
    field(entry(page, "check"), "Name").fill("检查")
    expect(part).to_contain_text("检查")
    renamed = WORKSHOP.replace('"lathes"', "lathes").replace("lathes", '"inspection 2"')
    assert saved(page) == renamed.replace("check", '"检查"')
