"""The picture of a network, with no browser."""

import itertools
import re
from pathlib import Path
from xml.etree import ElementTree

import pytest

import markovembed as me
from markovembed.gui.diagram import network_svg

ROOT = Path(__file__).parents[2]
FILES = sorted([*ROOT.glob("examples/*.toml"), *ROOT.glob("tests/queues/*.toml")])


def words(picture):
    return ["".join(text.itertext()) for text in picture.iter("text")]


def boxes(picture):
    for group in picture.iter("g"):
        x, y = map(float, re.findall(r"[\d.]+", group.get("transform")))
        yield x, y, x + float(group[0].get("width")), y + float(group[0].get("height"))


def corners(line):
    for step, numbers in re.findall("([A-Z])([^A-Z]+)", line):
        *_, last = numbers = [float(number) for number in numbers.split()]
        if step in "MC":
            x, y = numbers[-2:]
        x, y = last if step == "H" else x, last if step == "V" else y
        yield x, y


@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_at_any_width_it_has_every_name_and_route_and_no_route_crosses_a_box(path):
    network = me.read_network(path)
    arrows = sum(
        len(kind.onward) + bool(kind.arrival) + bool(kind.leaving)
        for kind in network.classes.values()
    )
    for width in (340, 800):
        picture = ElementTree.fromstring(network_svg(network, width=width))
        assert {*network.stations, *network.classes} <= {*words(picture)}
        assert float(picture.get("viewBox").split()[2]) <= width / 0.85
        routes = picture.findall("path[@class='route']")
        assert len(routes) == arrows
        for route, (left, top, right, bottom) in itertools.product(routes, boxes(picture)):
            for ends in itertools.pairwise(corners(route.get("d"))):
                xs, ys = zip(*ends)
                across = max(xs) > left + 0.1 and min(xs) < right - 0.1
                assert not (across and max(ys) > top and min(ys) < bottom)


def test_long_names_are_wrapped_and_never_cut():
    names = ["the web server of the shop 1", "the web server of the shop 2", "机房" * 12, "W" * 40]
    classes = {f"at {name}": me.CustomerClass(name, 2, 1) for name in names}
    network = me.Network(dict.fromkeys(names, me.Station()), classes)
    picture = ElementTree.fromstring(network_svg(network, width=300))
    assert {*names, *classes} <= {*words(picture)}
    assert all(len(title) > 1 for title in picture.findall("g/text[@class='name']"))
