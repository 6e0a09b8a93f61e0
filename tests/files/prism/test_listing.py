"""Paths listed in one pass are those of the step. `conftest` checks that for other tests too."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import markovembed as me
from markovembed.errors import ModelError, TooLargeError
from markovembed.files.formats.prism.reading import parser
from markovembed.files.formats.prism.running import listing
from markovembed.modeling.walk import Walk
from markovembed.modeling.workspace import Derivatives
from tests.files.prism.readings import RandomModel, assert_listed_as_stepped, moves_of

BOTH_WAYS = pytest.mark.parametrize("_", ["python", pytest.param("numba", marks=pytest.mark.slow)])

numbers = st.recursive(
    st.sampled_from(["x", "y", "K", "q", "0", "1", "2", "0.5", "400"]),
    lambda inner: st.builds(
        str.format,
        st.sampled_from(
            ["({}+{})", "({}-{})", "({}*{})", "({}/{})", "pow({},{})", "log({},{})", "min({},{})",
             "mod(floor({}),ceil({}))", "(x<y?{}:{})", "({}<={}?1:0)"]
        ),
        inner,
        inner,
    ),
    max_leaves=4,
)  # fmt: skip
commands = st.builds(
    "[{}] {}>{} -> {}".format,
    st.sampled_from(["", "go"]),
    numbers,
    numbers,
    st.one_of(
        st.builds("(?'=round({}));".format, numbers),
        st.builds("{0} : (?'=min(?+1,K)) + 1-{0} : (?'=max(?-1,-1));".format, numbers),
        st.builds("{} : (?'=0) + {} : true;".format, numbers, numbers),
    ),
)


def model_of(folder, text):
    (path := folder / "model.prism").write_text(text)
    return me.load_model(path)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("models")


@BOTH_WAYS
def test_any_commands_give_the_steps_paths_or_its_error(folder, _):
    @settings(max_examples=40, derandomize=True, deadline=None)
    @given(
        st.sampled_from(["dtmc", "ctmc"]), commands, commands, numbers, st.sampled_from([2, 1.5])
    )
    def check(kind, first, second, reward, largest):
        def own(command, name):
            return command.replace("(?", f"({name}")

        text = f"""{kind} const int K; const double q = 0.25;
        module a x : [-1..K] init 1; {own(first, "x")} [] x<K -> (x'=x+1); endmodule
        module b y : [-1..K] init 1; {own(second, "y")} [] y>=0 -> (y'=y-1); endmodule
        rewards x=y : {reward}; [] y>0 : x; endrewards"""
        assert_listed_as_stepped(model_of(folder, text).at({"K": largest}).needing_no_bound())

    check()


@BOTH_WAYS
def test_so_do_sound_models_with_slopes_in_an_integer_and_with_cuts(folder, _):
    @settings(max_examples=3, derandomize=True, deadline=None)
    @given(st.integers(0, 10**6), st.booleans())
    def check(seed, continuous):
        point = model_of(folder, RandomModel(seed, continuous).text(1)).at({"K": 1.25})
        options = {"derivatives": Derivatives((), ("K",)), "limits": 1}
        assert_listed_as_stepped(point.needing_no_bound(), most=8, **options)

    check()


def test_so_do_groups_of_moves_that_are_joined(load):
    first = "module m x : [-1..1]; [] x<1 -> 2+x : (x'=x+1); [] x=1 -> (x'=-1); endmodule"
    others = "".join(f" module m{k} = m [x=x{k}] endmodule" for k in range(7))
    point = load(f"ctmc {first}{others} rewards [] x=0 : x0; endrewards").at().needing_no_bound()
    groups = point.model.data.groups
    assert len(listing._groups(groups, point.layout.ends, 1)[0]) < len(groups)
    assert_listed_as_stepped(point)


def test_the_comparison_sees_a_wrong_listing(load, queue, monkeypatch):
    point = load(queue).at({"K": 3}).needing_no_bound()
    own = listing._groups

    def forgetting_what_rewards_read(groups, *rest):
        return own([groups[0]._replace(reads=frozenset()), *groups[1:]], *rest)

    with monkeypatch.context() as patch:
        patch.setattr(listing, "_groups", forgetting_what_rewards_read)
        with pytest.raises(AssertionError):
            assert_listed_as_stepped(point)


def test_a_sound_model_is_solved_without_running_its_step(load, queue, monkeypatch):
    with monkeypatch.context() as patch:
        patch.delattr(Walk, "_rows_from")
        solution = me.solve(load(queue.replace("n=K", "n>=K")), {"K": 1.25}, over="K")
    assert solution["jobs"].value == pytest.approx((2 / 3 + 2 / 9) / (5 / 3 + 1 / 9))
    assert solution["jobs"].gradient["K"] == pytest.approx(3 / 8)


@BOTH_WAYS
def test_a_state_may_need_several_words(load, _):
    wide = "".join(
        f"module m{k} x{k} : int; [] x{k}>-2 -> (x{k}'=x{k}-1); endmodule " for k in "abc"
    )
    space = me.state_space(load(f"dtmc {wide}"))
    assert space.states.tolist() == (np.indices((3, 3, 3)).reshape(3, -1).T - 2).tolist()


def test_a_state_outside_the_ranges_is_left_to_the_step(load, queue):
    point = load(queue).at({"K": 2}).needing_no_bound()
    assert moves_of(point, [[3]]).keys() == moves_of(point, [[3]], in_python=True).keys()


def coins(count):
    first = "module m x : bool; [toss] !x -> 0.25 : (x'=true) + 0.75 : true; endmodule"
    return f"dtmc {first}" + "".join(
        f" module m{k} = m [x=x{k}] endmodule" for k in range(1, count)
    )


def test_a_state_may_have_more_outcomes_than_there_was_room_for(load):
    point = load(coins(8)).at()
    moves = moves_of(point, point.layout.starts)
    assert len(moves) == 2**8
    assert all(chance == pytest.approx(0.75**8 / 3 ** sum(key[1])) for key, chance in moves.items())


@pytest.mark.slow
def test_one_with_too_many_is_refused(load):
    point = load(coins(40)).at()
    with pytest.raises(TooLargeError, match="more than 4,194,304 paths"):
        moves_of(point, point.layout.starts)


GRID = """ctmc const int N;
module a x : [0..N]; [] x<N -> 1 : (x'=x+1); [] x>0 -> 2 : (x'=x-1); endmodule
module b y : [0..N]; [] y<N -> 1 : (y'=y+1); [] y>0 -> 3 : (y'=y-1); FAULT endmodule
rewards "jobs" true : x+y; endrewards"""


@pytest.mark.slow
def test_a_large_model_has_the_same_chain_compiled_and_in_python(load, monkeypatch):
    model = load(GRID.replace("FAULT", ""))
    compiled = me.state_space(model, {"N": 150})
    assert compiled.chain.limit() @ compiled.rewards == pytest.approx(1 + 1 / 2, rel=1e-10)
    monkeypatch.setattr(listing.Listing, "_compiles", lambda *_: False)
    plain = me.state_space(model, {"N": 150})
    assert (plain.matrix != compiled.matrix).nnz == 0
    assert np.array_equal(plain.rewards, compiled.rewards)


@pytest.mark.slow
def test_a_fault_in_the_last_state_of_a_large_model_has_its_place(load):
    with pytest.raises(ModelError, match=r"x=40, y=40.*line 3.* sets y to 41, outside \[0..40\]"):
        me.solve(load(GRID.replace("FAULT", "[] x+y=2*N -> (y'=y+1);")), {"N": 40})


@pytest.mark.parametrize("damage", [lambda kept: kept, lambda kept: kept[: len(kept) // 2]])
def test_the_parser_on_disk_reads_the_same_or_is_made_again(tmp_path, monkeypatch, damage):
    monkeypatch.setenv("MARKOVEMBED_CACHE", str(tmp_path))
    rules = 'start: "a"+'
    first = parser._parser("trial", rules).parse("aa")
    (file,) = tmp_path.rglob("trial*")
    file.write_bytes(damage(file.read_bytes()))
    assert parser._parser("trial", rules).parse("aa") == first
    assert parser._parser("trial", 'start: "b"').parse("b") == first


def test_a_limit_cuts_the_states_unless_the_start_is_beyond_it(load, queue):
    space = me.state_space(load(queue), {"K": 9}, limit=2)
    assert space.chain.limit() == pytest.approx(np.array([9, 6, 4]) / 19)
    with pytest.raises(ModelError, match="n=5"):
        me.state_space(load(queue.replace("[0..K]", "[0..K] init 5")), {"K": 9}, limit=2)


def test_a_sweep_between_integers_has_each_points_own_value(load, queue):
    def jobs(size):
        whole = int(size)
        weights = np.array([*(2 / 3) ** np.arange(whole + 1), (2 / 3) ** (whole + 1) * (size % 1)])
        return weights @ np.arange(whole + 2) / weights.sum()

    sizes = [1, 1.25, 1.5, 2, 2.75]
    swept = me.sweep(load(queue.replace("n=K", "n>=K")), vary={"K": sizes}, measures="jobs")
    assert swept.exact("jobs") == pytest.approx([jobs(size) for size in sizes], rel=1e-12)
