import itertools
import math

import pytest

import markovembed as me
from markovembed.files.formats.prism.model import PrismPoint
from markovembed.files.formats.prism.running import listing
from markovembed.jit import policy
from tests.files.prism.readings import assert_listed_as_stepped


@pytest.fixture(autouse=True)
def _in_python(request, monkeypatch):
    """All these models share a step, so their small jobs would add up to compiling it."""
    seconds = -1 if request.node.get_closest_marker("slow") else math.inf
    monkeypatch.setattr(policy, "STEP_SECONDS", seconds)
    monkeypatch.setattr(listing.Listing, "_compiles", lambda *_: seconds < 0)


@pytest.fixture(autouse=True)
def _listed_as_stepped(_in_python, monkeypatch):
    """After each test, hold the listed paths of the last point that it walked against its step."""
    points, own = [], PrismPoint.listing

    def noting(point, *arguments):
        points.append(point)
        return own(point, *arguments)

    monkeypatch.setattr(PrismPoint, "listing", noting)
    yield
    if points:
        assert_listed_as_stepped(points[-1].needing_no_bound())


@pytest.fixture
def saved(tmp_path):
    numbers = itertools.count()

    def save(text, suffix=".prism"):
        path = tmp_path / f"model{next(numbers)}{suffix}"
        path.write_text(text)
        return path

    return save


@pytest.fixture
def load(saved):
    return lambda text, *properties: me.load_model(saved(text)).with_properties(properties)


@pytest.fixture
def value(load):
    def value_of(text, asked, **constants):
        (measure,) = me.solve(load(text, asked), constants).measures.values()
        return measure.value

    return value_of


@pytest.fixture
def queue():
    """M/M/1/K, with a reward of each kind."""
    return """
    ctmc
    const int K;
    const double lam = 2;
    const double mu = 3;
    module queue
        n : [0..K];
        [arrive] n<K -> lam : (n'=n+1);
        [lose] n=K -> lam : true;
        [serve] n>0 -> mu : (n'=n-1);
    endmodule
    label "full" = n=K;
    rewards "jobs" true : n; endrewards
    rewards "cost" true : n; [lose] true : 10; endrewards
    """


@pytest.fixture
def walk():
    """The gambler's ruin."""
    return """
    dtmc
    const int N = 4;
    const double p = 0.4;
    module walk
        x : [0..N] init 1;
        [] x>0 & x<N -> p : (x'=x+1) + 1-p : (x'=x-1);
    endmodule
    rewards x>0 & x<N : 1; endrewards
    """
