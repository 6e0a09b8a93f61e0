"""Random models, and a comparison of the listed paths with those of the step."""

import random
from collections import defaultdict

import numpy as np
import pytest

from markovembed.errors import ModelError, TooLargeError
from markovembed.modeling.walk import Walk


class RandomModel:
    """Three modules, of which one is a renamed copy, with shared actions and a global."""

    def __init__(self, seed, continuous):
        self.random, self.continuous = random.Random(seed), continuous
        self.pick = self.random.choice

    def integer(self, depth=2):
        if not depth or self.random.random() < 0.3:
            return self.pick(["a", "b", "c", "g", "K", "load", "1", "2"])
        forms = ["({}+{})", "({}-{})", "({}*{})", "min({},{})", "max({},{},1)", "floor({}/2+{}*q)"]
        forms += ["ceil({}/3-{})", "mod(max({},0)+max({},0),3)", "(f?{}:{})", "(-{}+pow({},2))"]
        return self.pick(forms).format(self.integer(depth - 1), self.integer(depth - 1))

    def condition(self, depth=2):
        sign = self.pick(["=", "!=", "<", "<=", ">", ">="])
        if not depth:
            simple = f"{self.pick('abcg')}{sign}{self.pick(['0', '1', '2', 'K', 'K-1'])}"
            return self.pick(
                [simple, simple, "f", "!f", f"{self.integer()}{sign}{self.integer(1)}"]
            )
        form = self.pick(["({} & {})", "({} | {})", "({} | {})", "({} => {})", "!({} & {})"])
        return form.format(self.condition(depth - 1), self.condition(0))

    def update(self, own):
        changes = [
            f"(f'={self.condition(0)})"
            if name == "f"
            else f"({name}'=max(0,min(K,{self.integer()})))"
            for name in own
            if self.random.random() < 0.8
        ]
        return " & ".join(changes) or "true"

    def command(self, own):
        action = self.pick(["", "", "", "go", "stop"])
        own = own if action else [*own, "g"]
        guard = f"{own[0]}={self.pick('012')} & " * (self.random.random() < 0.6) + self.condition(1)
        weights = self.pick([["1"], ["q", "1-q"], ["1/(2+a)", "1-1/(2+a)"], ["0.2", "0.3", "0.5"]])
        scale = self.pick(["2*", "(1+b)*", "pow(q,c)*", ""]) if self.continuous else ""
        updates = " + ".join(f"{scale}({weight}) : {self.update(own)}" for weight in weights)
        return f"[{action}] {guard} -> {updates};"

    def text(self, largest):
        first, last = ("\n".join(self.command(own) for _ in range(6)) for own in ("a", "cf"))
        return f"""
        {"ctmc" if self.continuous else "dtmc"}
        const int K = {largest};
        const double q = 0.3;
        global g : [0..K] init 1;
        formula load = a + g;
        module one a : [0..K]; {first} endmodule
        module two = one [a=b, b=a, stop=halt] endmodule
        module three c : [0..K] init K; f : bool; {last} [go] c=K -> true; endmodule
        label "goal" = {self.condition(0)} & a>0;
        label "safe" = {self.condition()};
        rewards "r" true : 1+a; f : q; [go] {self.condition(0)} : 2+b; [] c>0 : 0.5; endrewards
        """


def moves_of(point, states, **options):
    """Return the chance, its slopes and the rewards of each way from one state to another."""
    walk, moves = Walk(point, states, spread=False, as_run=True, **options), defaultdict(float)
    for paths in walk:
        chances = np.column_stack([paths.probability, paths.slopes])
        targets = map(tuple, walk.states[paths.target].tolist())
        keys = zip(paths.source, targets, paths.cut, map(tuple, paths.rewards.round(9).tolist()))
        for key, chance in zip(keys, chances):
            moves[key] += chance
    return moves


def assert_listed_as_stepped(point, most=10, **options):
    """Compare them in some states that the listing reaches, and in where they fail."""
    walk, failure = Walk(point, point.layout.starts, as_run=True), None
    try:
        any(len(walk.states) > 10 * most for _ in walk)
    except ModelError as error:
        failure = error
    except TooLargeError:
        return
    states = walk.states[:: len(walk.states) // most + 1]
    if failure:
        with pytest.raises(ModelError) as stepped:
            moves_of(point, walk.states, in_python=True)
        assert str(stepped.value) == str(failure)
        return
    listed, stepped = (moves_of(point, states, in_python=own, **options) for own in (False, True))
    assert listed.keys() == stepped.keys()
    found, expected = (np.array([moves[key] for key in stepped]) for moves in (listed, stepped))
    assert found[:, 0] == pytest.approx(expected[:, 0], rel=1e-13, abs=0)
    assert (np.abs(found - expected) <= 1e-12 * np.abs(expected).max(axis=1, keepdims=True)).all()
