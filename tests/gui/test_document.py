"""The document of a network, and the edits to its text, with no browser."""

import copy
import json
import tomllib
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import markovembed as me
from markovembed.files.network import LAWS, parse_law, parse_network
from markovembed.gui import as_typed, law_choices, toml_edits
from markovembed.gui.document import MAX_STEPS, Document, draft_from_json, opened
from markovembed.gui.draft import CLASSES, STATIONS, Draft
from markovembed.gui.gallery import description, examples

ROOT = Path(__file__).parents[2]
SHOP = Draft(
    """# The shop.

# Two of them.
[stations.till]  # by the door
servers = 2  # for now
capacity = 8

# Wrapping.
[stations.desk]

[classes.pay]
station = "till"
arrival = 1.50
service = { law = "exponential", mean = 0.6 }
next = { wrap = "1/3" }  # gifts

# Slow.
[classes.wrap]
station = "desk"
service = 1e1
""",
    "shop",
)
# The same tables in the other ways that TOML has, with text that looks like syntax.
STYLES = [
    SHOP.text,
    '''name = """a # "[x]"
= b"""
[ stations . 'till' ] # one
servers.shifts = [
  1, # two ]
  2,
]
servers . every = 4
[classes.pay.service] # three
law = 'a, }'
[stations."de.sk"]
[classes.pay]
next={wrap=0.5,"p#y"=0.25}
when = 1979-05-27 07:32:00
[classes.wrap]
next.pay = 1 # four''',
    """stations = { till = { servers = 2 }, desk = {} }  # one
[classes]
pay = { station = "till", next = { wrap = 1 } }
# two
wrap.station = "desk"
wrap.service.law = "constant"
""",
]


def paths(tables, start=()):
    for key, value in tables.items():
        yield (*start, key)
        if isinstance(value, dict):
            yield from paths(value, (*start, key))


def at(tables, path):
    for key in path:
        tables = tables[key]
    return tables


def pruned(tables):
    """A table that only its keys imply goes with the last of them."""
    inner = {k: pruned(v) if isinstance(v, dict) else v for k, v in tables.items()}
    return {key: value for key, value in inner.items() if value != {}}


@settings(max_examples=100, derandomize=True, database=None, deadline=None)
@given(st.sampled_from(STYLES), st.data())
def test_an_edit_changes_one_value_and_keeps_every_comment(text, data):
    marks = [mark for mark in ("# one", "# three", "# four", "# for now", "# Slow") if mark in text]
    for step in range(4):
        expected = copy.deepcopy(tomllib.loads(text))
        if not expected:
            break
        path = data.draw(st.sampled_from(list(paths(expected))))
        home, key, fresh = at(expected, path[:-1]), path[-1], f'新 "{step}"'
        edit = data.draw(st.sampled_from(["set", "add", "remove", "rename"]))
        if edit == "set":
            text, home[key] = toml_edits.with_value(text, path, "{ x = 7 }"), {"x": 7}
        elif edit == "add":
            text = toml_edits.with_value(text, (*path[:-1], fresh, "x"), "7")
            home[fresh] = {"x": 7}
        elif edit == "remove":
            text = toml_edits.without(text, path)
            del home[key]
        else:
            text, home[fresh] = toml_edits.renamed(text, path, fresh), home.pop(key)
        assert pruned(tomllib.loads(text)) == pruned(expected)
        assert all(mark in text for mark in marks)


@pytest.mark.parametrize("text", STYLES)
def test_entries_are_added_last_and_raised_in_every_style(text):
    draft = Draft(text, "a").added(STATIONS, "new one").added(CLASSES, "last").raised(2).raised(1)
    assert draft.names(STATIONS)[-1] == "new one"
    assert draft.names(CLASSES) == ["last", "pay", "wrap"]
    assert pruned(draft.tables) == pruned(tomllib.loads(text))


def test_all_that_is_not_edited_stays_as_it_is_written():
    edited = SHOP.with_value((STATIONS, 0, "servers"), "3")
    assert edited.text == SHOP.text.replace("servers = 2", "servers = 3")
    edited = SHOP.with_value((STATIONS, 0, "when_full"), '"block"')
    assert edited.text == SHOP.text.replace("= 8\n", '= 8\nwhen_full = "block"\n')
    edited = SHOP.with_value((CLASSES, 0, "service", "mean"), "0.7")
    assert edited.text == SHOP.text.replace("0.6", "0.7")
    named = SHOP.with_name("My shop")
    assert named.text == SHOP.text.replace("# Two", 'name = "My shop"\n\n# Two')
    assert (named.stem, named.network().name) == ("My_shop", "My shop")


def test_a_table_takes_its_comments_along():
    head, wrap = SHOP.text.split("# Slow.")
    stations, pay = head.split("[classes.pay]")
    assert SHOP.raised(1).text == f"{stations}# Slow.{wrap}\n[classes.pay]{pay.rstrip()}\n"
    gone = SHOP.with_value((STATIONS, 1), None)
    assert gone.text == SHOP.text.replace("# Wrapping.\n[stations.desk]\n\n", "")


def test_keys_are_found_in_any_spelling():
    loose = Draft("[Stations.A]\nSERVERS = unlimited\n[Classes.b]\nStation = “a”\nNext = 'B'", "a")
    edited = loose.with_value((STATIONS, 0, "servers"), "2").renamed((STATIONS, 0), "C")
    assert edited.renamed((CLASSES, 0), "d").text == (
        '[Stations.C]\nSERVERS = 2\n[Classes.d]\nStation = "C"\nNext = "d"'
    )


@pytest.mark.parametrize("name", examples())
def test_renaming_everything_leaves_the_same_network(name):
    draft = first = examples()[name]
    for table in (STATIONS, CLASSES):
        for position, old in enumerate(first.names(table)):
            draft = draft.renamed((table, position), f"新 {old}")
    before, after = first.network(), draft.network()
    assert after.parameters == {f"新 {key}": value for key, value in before.parameters.items()}
    assert (after.routing == before.routing).all()
    assert (after.station_of == before.station_of).all()
    assert description(draft) == description(first) != ""


def test_the_gallery_has_every_example():
    assert set(examples()) == {file.stem for file in (ROOT / "examples").glob("*.toml")}


def test_a_route_outlives_its_class_as_an_error():
    draft = SHOP.with_value((CLASSES, 1), None)
    assert draft.routes(0) == {"wrap": "1/3"}
    assert draft.problem(CLASSES, 0).startswith("[classes.pay] next: ")
    with pytest.raises(me.ModelError, match="wrap"):
        draft.network()
    assert draft.with_value((CLASSES, 0, "next", 0), None).network().classes["pay"].leaving == 1


def test_each_table_has_its_own_error_and_none_stops_an_edit():
    draft = SHOP.with_value((STATIONS, 0, "servers"), "10")
    draft = draft.with_value((CLASSES, 1, "service"), as_typed.number("fast"))
    draft = draft.with_value((STATIONS, 1, "colour"), '"red"').renamed((CLASSES, 1), "box")
    assert "[stations.till] capacity (8) is below servers (10)" in draft.problem(STATIONS, 0)
    assert "colour" in draft.problem(STATIONS, 1)
    assert draft.problem(CLASSES, 0) == ""
    assert draft.problem(CLASSES, 1).startswith("[classes.box] service must be a rate")


@pytest.mark.parametrize("written", ["20%", "20 %", '"20%"', "20.0%"])
def test_a_chance_may_be_a_percentage(written):
    text = SHOP.text.replace('"1/3"', written).replace("# gifts", "# 5% gifts")
    assert parse_network(text).classes["pay"].next == {"wrap": 0.2}
    assert "# 5% gifts" in Draft(text, "a").with_name("b").text


@pytest.mark.parametrize("text", ["1,5", "1,5 2,5", "1 x", "nan", "1/0", "", "1] # ["])
def test_a_list_that_could_be_misread_is_refused(text):
    with pytest.raises(me.ModelError, match="samples"):
        parse_law(f'{{ law = "empirical", samples = {as_typed.numbers(text)} }}')


@pytest.mark.parametrize(
    ("name", "form"), [(n, f) for n, (_, forms) in LAWS.items() for f in forms if f != ("file",)]
)
def test_a_change_of_law_or_of_its_keys_keeps_the_mean(name, form):
    def written(source):
        return tomllib.loads(f"law = {source}")["law"]

    usual = written(law_choices.rewritten(1 / 0.6, name, law_choices.usual_form(name)))
    other = written(law_choices.rewritten(usual, name, form))
    assert law_choices.kind_of(other) == (name, form)
    first, second = law_choices.law_of(usual), law_choices.law_of(other)
    assert [first.mean, second.mean] == pytest.approx([0.6, 0.6], rel=1e-10)
    assert second.second_moment == pytest.approx(first.second_moment, rel=1e-10)


class Typist:
    """Types in the fields of a document, with a clock of its own."""

    def __init__(self):
        self.now, self.renames = 0, []
        self.document = Document(SHOP, lambda: self.now)
        self.document.on_rename.append(lambda *rename: self.renames.append(rename))

    def type(self, place, *texts):
        for text in texts:
            self.document.edit(lambda draft, text=text: draft.with_value(place, text), place)


def test_keys_typed_without_a_pause_are_one_step_and_leave_no_trace():
    typist = Typist()
    document, servers = typist.document, (STATIONS, 0, "servers")
    typist.type(servers, None, "1", "10")
    assert document.draft.text == SHOP.text.replace("servers = 2", "servers = 10")
    typist.now += 5
    typist.type(servers, "100")
    typist.type((STATIONS, 0, "capacity"), "200")
    seen = []
    for move in [document.undo] * 4 + [document.redo] * 4:
        move()
        seen.append(document.draft.value(servers))
    assert seen == [100, 10, 2, 2, 10, 100, 100, 100]
    document.undo()
    typist.type(servers, "7")
    assert document.future == [] and document.draft.value((STATIONS, 0, "capacity")) == 8


def test_a_rename_is_told_however_it_is_made():
    typist = Typist()
    document = typist.document
    document.edit(lambda draft: draft.renamed((STATIONS, 0), "cash"))
    document.undo()
    for text in ("[classes.wrap", SHOP.text.replace("classes.wrap", "classes.box")):
        document.edit(lambda draft, text=text: Draft(text, draft.stem))
    document.edit(lambda draft: draft.raised(1))
    document.open(SHOP.raised(1))
    assert typist.renames == [
        (STATIONS, "till", "cash"),
        (STATIONS, "cash", "till"),
        (CLASSES, "wrap", "box"),
    ]


def test_the_history_is_bounded_and_comes_back_from_json():
    document = Document(SHOP)
    for number in range(MAX_STEPS + 5):
        document.open(Draft(f"# {number}" + " " * 2000, "a"))
    document.undo()
    past, future = json.loads(json.dumps(document.history()))
    assert len(document.past) == MAX_STEPS - 1 and 90 < len(past) < 100
    assert [*map(draft_from_json, past + future)] == document.past[-len(past) :] + document.future


@pytest.mark.parametrize("value", [None, 7, "ab", ["a"], ["a", 1], {"text": "a"}, ["\ud83d", "a"]])
def test_damaged_json_is_no_draft(value):
    with pytest.raises(ValueError, match="Not a draft|surrogates"):
        draft_from_json(value)


@pytest.mark.parametrize(
    "text",
    ["", " \n", "# notes", "Dear all,", "[project]\nname = 'a'", "classes = ['cat']", "[stations]"],
)
def test_an_empty_or_foreign_file_is_not_opened(text):
    with pytest.raises(me.FileError, match="a.txt is (empty|not a network)"):
        opened("a.txt", text)


@pytest.mark.parametrize("text", ["[stations.A]\nservers = many", "[classes.a]\nservice = -1"])
def test_a_network_with_an_error_is_opened_to_be_mended(text):
    draft = opened("my shop.toml", text)
    assert (draft.text, draft.stem) == (text, "my_shop") and draft.error
