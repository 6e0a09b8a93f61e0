"""Random models, each with every kind of property, held against Storm."""

import pytest

import markovembed as me
from tests.files.prism.readings import RandomModel

stormpy = pytest.importorskip("stormpy")
pytestmark = pytest.mark.filterwarnings(
    "error::markovembed.errors.MarkovEmbedWarning", "ignore:.* is infinite"
)


PROPERTIES = [
    'P=? [F "goal"]',
    'P=? ["safe" U "goal"]',
    'P=? ["safe" U<=3 "goal"]',
    'P=? [G "safe"]',
    'P=? [X "safe"]',
    'S=? ["safe"]',
    'R=? [F "goal"]',
    "R=? [C<=4]",
    "R=? [I=2]",
    "R=? [S]",
    'P=? [F P>0.4321 [F<=2 "goal"]]',
]
TIMED = ['P=? ["safe" U[1,2] "goal"]']


def by_storm(path, texts):
    program = stormpy.parse_prism_program(str(path), prism_compatibility=True)
    chain, values = stormpy.build_model(program), {}  # given properties, it might leave states out
    for text, asked in zip(texts, stormpy.parse_properties(";".join(texts), program)):
        try:
            values[text] = stormpy.model_checking(chain, asked).get_value(chain.initial_states[0])
        except RuntimeError as error:  # it has no answer in time where no state is left to move
            if "uniformization rate" not in str(error):
                raise
    return chain.nr_states, values


def compare(saved, seed, continuous, largest):
    path = saved(RandomModel(seed, continuous).text(largest))
    states, expected = by_storm(path, PROPERTIES + TIMED * continuous)
    solution = me.solve(me.load_model(path).with_properties(list(expected)))
    assert solution.states == states
    found = {text: solution[text].value for text in expected}
    assert found == pytest.approx(expected, rel=1e-5, abs=1e-6), seed  # Storm's own accuracy


@pytest.mark.parametrize("continuous", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_a_random_model_has_storms_states_and_values(saved, seed, continuous):
    compare(saved, seed, continuous, largest=1)


@pytest.mark.slow
def test_compiled_code_has_them_too(saved):
    for seed in range(5):  # Storm does not finish on the next
        compare(saved, seed, continuous=True, largest=2)
