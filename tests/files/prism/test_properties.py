import json
import math
import random
import warnings
from functools import partial

import pytest
from click.testing import CliRunner

import markovembed as me
from markovembed.cli.main import main
from markovembed.errors import MarkovEmbedError, MarkovEmbedWarning

STAGES = """ctmc const double a = 2;
module m x : [0..2]; [go] x=0 -> a : (x'=1) + 1 : true; [] x=1 -> 1 : (x'=2); endmodule
rewards x=0 : 1; [go] true : 1; endrewards"""
RUIN = (1 - 1.5) / (1 - 1.5**4)


@pytest.mark.parametrize(
    ("asked", "expected"),
    [
        ("P=? [F<=1 x>0]", 1 - math.exp(-2)),
        ("P=? [G<=100 x=0]", math.exp(-200)),
        ("P=? [F=1 x=1]", 2 * (math.exp(-1) - math.exp(-2))),
        ("P=? [x=0 U[1,2] x=1]", math.exp(-2) - math.exp(-4)),
        ("P=? [x=0 U>=1 x=1]", math.exp(-2)),
        ("P=? [!(x=0 U>1 x=1)]", 1 - math.exp(-2)),
        ("P=? [X x=0]", 1 / 3),
        ("P>=1 [F<=1000 x=2]", 0),
        ("P>=1 [F x=2]", 1),
        ("R=? [I=1]", math.exp(-2)),
        ("R=? [C<=1]", 2 * (1 - math.exp(-2))),
        ("R=? [C]", 2),
        ("R=? [F x=1]", 2),
        ("R=? [F false]", math.inf),
        ("T=? [F x=2]", 1.5),
    ],
)
@pytest.mark.filterwarnings("ignore:.* is infinite")
def test_continuous_time_agrees_with_theory(value, asked, expected):
    assert value(STAGES, asked) == pytest.approx(expected, rel=1e-12, abs=0)


@pytest.mark.parametrize(
    ("asked", "expected"),
    [
        ("P=? [F x=N]", RUIN),
        ("S=? [x=N]", RUIN),
        ("Pmax=? [G x>0]", RUIN),
        ("P=? [x>0 W false]", RUIN),
        ("P=? [x=2 R x>0]", 0.4),
        ("P=? [F<3 x=N]", 0),
        ("P=? [F<=3 x=N]", 0.064),
        ("P=? [x=1 U[1,1] x=2]", 0.4),
        ("P=? [x>0 U>2 x=0]", 0.4 - RUIN),
        ("P=? [F x=N {x=3}]", (1 - 1.5**3) / (1 - 1.5**4)),
        ("P=? [F x=N {x<2}{max}]", RUIN),
        ("R=? [C<=2]", 1.4),
        ("Rmin=? [C]", (1 - 4 * RUIN) / 0.2),
        ("1 - P=? [F x=0] / 1", RUIN),
        ("filter(count, P>0 [F x=0])", 4),
        ("filter(sum, x, filter(argmax, R=? [C]))", 2),
        ('filter(forall, P>=1 [F "deadlock"])', 1),
        ("filter(exists, S<=0 [x=0], x<N)", 0),
        ("filter(first, x, x>1)", 2),
        ("filter(print, x)", 1),
    ],
)
@pytest.mark.filterwarnings("ignore:The model is absorbed")
def test_discrete_time_agrees_with_theory(value, walk, asked, expected):
    assert value(walk, asked) == pytest.approx(expected, rel=1e-12, abs=0)


def test_a_property_file_has_constants_labels_and_names(saved, walk):
    text = """const int k; const double half = 1/2; label "won" = x=N; // a comment
    "soon": P=? [ F<=k "won" ];
    "twice": "soon" / half
    P>half [ F x=0 ]"""
    model = me.load_model(saved(walk)).with_properties(properties=saved(text, ".pctl"))
    found = {name: each.value for name, each in me.solve(model, {"k": 3}).measures.items()}
    assert found == pytest.approx({"soon": 0.064, "twice": 0.128, "P>half [ F x=0 ]": 1})


def test_a_property_is_a_measure_beside_the_models_own(load, queue):
    solution = me.solve(load(queue), {"K": 1, "t": 1}, measures=["full", "P=? [F<=t n=1]"])
    assert [solution[name].value for name in solution] == pytest.approx([0.4, 1 - math.exp(-2)])


QUEUE_PROPERTIES = [
    'P=? [F<=t "full"]',
    "P=? [n<2 U[t/2,t] n=1]",
    'R{"cost"}=? [C<=t]',
    'R{"jobs"}=? [I=t]',
    'R{"cost"}=? [F n=2]',
    'R{"cost"}=? [S]',
    "filter(state, P=? [n>0 U n=K], n=1)",
    "filter(state, P=? [X n=1], n=2)",
]
WALK_PROPERTIES = ["P=? [F x=N]", "S=? [x=0]", "P=? [x>0 U[1,k] x=2]", "R=? [C<=k]", "R=? [C]"]


def compare_with_differences(model, values):
    solution, step = me.solve(model, values, gradient=list(values)), 1e-6
    for name, value in values.items():
        for side, key in ((-1, "gradient_left"), (1, "gradient_right")):
            moved = me.solve(model, values | {name: value + side * step})
            for text, own in solution.measures.items():
                slope = (own.gradient | getattr(own, key))[name]
                difference = side * (moved[text].value - own.value) / step
                assert slope == pytest.approx(difference, rel=1e-4, abs=1e-5), (text, name, side)


@pytest.mark.parametrize("places", [2.25, 3])
def test_gradients_in_continuous_time_agree_with_differences(load, queue, places):
    model = load(queue.replace("[0..K]", "[0..K] init K-2"), *QUEUE_PROPERTIES)
    compare_with_differences(model, {"K": places, "lam": 2, "t": 0.7})


def test_gradients_in_discrete_time_agree_with_differences(load, walk):
    model = load(walk, *WALK_PROPERTIES)
    compare_with_differences(model, {"p": 0.4, "k": 3})
    compare_with_differences(model, {"k": 2.5, "N": 3.5})


@pytest.mark.slow
def test_compiled_gradients_agree_too(load, walk):
    with warnings.catch_warnings(action="error"):
        found = me.solve(load(walk, "P=? [F<=3 x=N]"), over="p")["P=? [F<=3 x=N]"]
    assert found.gradient["p"] == pytest.approx(3 * 0.4**2)


@pytest.mark.slow
def test_a_simulation_is_compiled(load, queue):
    with warnings.catch_warnings(action="error"):
        jobs = me.simulate(load(queue), {"K": 2}, steps=10**6, seed=1)["jobs"]
    assert abs(jobs.value - 14 / 19) < 4 * jobs.stderr


def test_a_jump_has_no_slope(load):
    text = "dtmc const K = 1; module m x : [0..9]; [] x<K -> (x'=x+1); endmodule"
    with pytest.warns(MarkovEmbedWarning, match="No slope in K"):
        found = me.solve(load(text, "P=? [F x=2]"), gradient=True)["P=? [F x=2]"]
    assert (found.value, found.gradient_left, found.gradient_right) == (0, {"K": 0}, {})


def test_nor_has_a_target_that_only_the_next_integer_can_reach(load, queue):
    with pytest.warns(MarkovEmbedWarning, match="No slope in K to the right"):
        found = me.solve(load(queue, "P=? [F n=K]"), {"K": 2}, over="K")["P=? [F n=K]"]
    assert (found.value, found.gradient_left, found.gradient_right) == (1, {"K": 0}, {})


def test_a_slope_that_rounding_would_swamp_is_left_out(load):
    text = """dtmc const double p = 0.7; module m x : [-80..80] init 0;
    [] x=0 -> p : (x'=1) + 1-p : (x'=-1);
    [] x!=0 & x>-80 & x<80 -> 0.5 : (x'=x>0 ? x+1 : x-1) + 0.5 : (x'=0); endmodule"""
    with pytest.warns(MarkovEmbedWarning, match="No slope in p"):
        found = me.solve(load(text, "P=? [F x=80]"), gradient=True)["P=? [F x=80]"]
    assert (found.value, found.gradient) == (pytest.approx(0.7, rel=1e-12), {})


def test_properties_are_swept_and_optimised(load, queue):
    model = load(queue, '"wait": T=? [F n=K]', '"cost": R{"cost"}=? [S]')
    curve = me.sweep(model, vary={"K": "1:2:0.5"})
    assert curve.exact("wait")[[0, 2]] == pytest.approx([0.5, 1.75])
    best = me.optimize(model, minimize="cost + K", over={"K": (1, 9)})
    costs = {k: me.solve(model, {"K": k})["cost"].value + k for k in range(1, 10)}
    assert best.best["K"] == min(costs, key=costs.get)


def test_only_long_run_properties_are_simulated(load, queue):
    run = me.simulate(load(queue), {"K": 1}, steps=3000, seed=1, property='"idle": S=? [n=0]')
    assert list(run.measures) == ["idle"]
    assert abs(run["idle"].value - 0.6) < 4 * run["idle"].stderr
    with pytest.raises(MarkovEmbedError, match=r"give P=\? \[F n=1\].*takes only S=\?"):
        me.simulate(load(queue, "P=? [F n=1]"), {"K": 1}, steps=100, seed=1)
    both = load(queue, '"idle": S=? [n=0]', "P=? [F n=1]")
    named = me.simulate(both, {"K": 1}, steps=3000, seed=1, measures="idle")
    assert named["idle"].value == run["idle"].value


def test_a_simulator_is_held_against_long_run_properties(load, queue):
    def simulator(parameters, time, seed, service=3):
        rng, now, busy = random.Random(seed), 0.0, 0.0
        while (now := now + rng.expovariate(2)) < time:
            spell = rng.expovariate(service)
            busy, now = busy + min(spell, time - now), now + spell
        return {"busy": busy / time}

    model = load(queue, '"busy": S=? [n=1]', '"soon": P=? [F<=1 n=1]')
    verify = partial(me.verify, model, {"K": 1}, search=False, tolerance=0.1, seed=1, shrink=False)
    assert verify(simulator=simulator, measures="busy").passed
    assert not verify(simulator=partial(simulator, service=2), measures="busy").passed
    with pytest.raises(MarkovEmbedError, match=r"give soon.*takes only S=\?"):
        verify(simulator=simulator)


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ("P=? [G F x=0]", "LTL"),
        ("P=? [(F x=0) & (F x=1)]", "LTL"),
        ("E [F x=0]", "CTL"),
        ("multi(P=? [F x=0], P=? [F x=1])", "multi-objective"),
        ("filter(range, x)", "min and for max"),
        ("filter(state, x)", "5 states pass"),
        ('P=? [F "nowhere"]', "label"),
        ('R{"time"}=? [S]', "reward structure"),
        ("P=? [F<=0.5 x=0]", "whole number of steps"),
        ("P=? [F[2,1] x=0]", "empty"),
        ("P>2 [F x=0]", "from 0 to 1"),
        ("P=? [F x=0", "line 1, column 11: syntax error"),
    ],
)
def test_the_rest_is_refused_by_name(value, walk, asked, message):
    with pytest.raises(MarkovEmbedError, match=message):
        value(walk, asked)


def test_a_property_takes_no_other_time(load, walk):
    with pytest.raises(MarkovEmbedError, match="its own time"):
        me.solve(load(walk), property="S=? [x=0]", horizon=3)
    with pytest.raises(MarkovEmbedError, match="its own time"):
        me.solve(load(walk), property="S=? [x=0]", at=3)


def test_the_command_line_takes_properties(saved, walk):
    words = ["solve", str(saved(walk, ".pm")), "p=1/2", "--property", "P=? [F x=N]", "--json"]
    result = CliRunner().invoke(main, [*words, "--properties", str(saved('"t": R=? [C]', ".pctl"))])
    found = {name: each["value"] for name, each in json.loads(result.stdout)["measures"].items()}
    assert found == pytest.approx({"t": 3, "P=? [F x=N]": 0.25})
    refused = CliRunner().invoke(main, ["solve", "geo-geo", "--property", "S=? [true]"])
    assert "is for models in the PRISM language" in refused.output
