"""The compiled versions of the placeholders in `modeling.kernels`, for one model."""

from typing import Any

import numpy as np

import markovembed.modeling.compiled.draws  # noqa: F401  (registers the draws)
from markovembed.jit.compiler import inlined, internal, shared
from markovembed.jit.steps import handles
from markovembed.jit.steps.handles import Shape, handle_maker, keep_arrays, on_stack
from markovembed.modeling import branching
from markovembed.modeling.draws import NO_RACE, RACED
from markovembed.modeling.noting import PLACE
from markovembed.modeling.sampling import BLOCK, KEY, READY, USED, random_bits, random_unit
from markovembed.modeling.workspace import INTEGERS, LANE

# Making a step's first numbers ahead pays only where 64-bit integers are multiplied in vectors.
# The numbers are the same either way.
_DRAWN_AHEAD = 4 if handles.MULTIPLIES_IN_VECTORS else 0


@inlined
def _lane(key: int, index: int) -> int:
    return (random_bits(key, -1 - (index >> 1)) >> (32 * (index & 1))) & (LANE - 1)


@inlined
def _drawn(laws: Any, first: int, stride: int, lane: int) -> int:
    """Return the last point, of those `stride` apart from `laws[first]`, that the lane reaches."""
    place = first
    while place + stride < len(laws) and lane >= laws[place + stride + 1]:
        place += stride
    return laws[place]


@inlined
def _require_finite(rewards: Any) -> None:
    total = 0.0
    for k in range(len(rewards)):
        total += rewards[k]
    if total - total != 0:
        raise ValueError("a reward is not finite")


def primitives(shape: Shape, step: Any, truncate: Any) -> dict[str, Any]:
    """Return each placeholder's compiled version, by name."""
    as_state, as_parameters, as_draw, as_rewards = (handle_maker(k(shape)) for k in handles.KINDS)
    as_noting_draw = handle_maker(handles.DrawType(shape._replace(notes=True)))
    count, fixed, directions = len(shape.integers), len(shape.fixed), shape.directions
    reward_size = len(shape.measures) * (1 + len(shape.duals))
    is_scalar = np.concatenate([[n is None] * (1 if n is None else n) for *_, n in shape.fields])
    width, last_scalar = len(is_scalar), int(np.flatnonzero(is_scalar).max(initial=-1)) + 1
    table = 1 + fixed
    new_words = on_stack(np.int64, 4)
    new_total = on_stack(np.float64, 1)
    new_state = on_stack(np.int64, width)
    new_scalars = on_stack(np.int64, last_scalar)
    new_integers = on_stack(np.int64, count + fixed)
    new_rewards = on_stack(np.float64, reward_size)
    new_keys = on_stack(np.int64, BLOCK)
    new_designs = on_stack(np.int64, BLOCK * count)
    new_uniforms = on_stack(np.float64, BLOCK * _DRAWN_AHEAD)

    def draw_integers(laws: Any, key: int, integers: Any) -> None:
        for i in range(fixed):
            integers[count + i] = laws[1 + i]
        for i in range(count):
            first = table + 2 * i
            integers[i] = _drawn(laws, first, 2 * count, _lane(key, i)) if laws[0] else laws[first]

    compile_ = internal(forceinline=True, allocates=bool(shape.assigned))

    @compile_
    def take_step(state: Any, reals: Any, integers: Any, draw: Any, out: Any) -> None:
        for k in range(reward_size):
            out[k] = 0.0
        s = as_state(state, state, None)
        step(s, as_parameters(integers, reals, None), draw, as_rewards(None, out, None))
        keep_arrays(s)
        _require_finite(out)

    def sample_step(state: Any, reals: Any, integers: Any, key: int, out: Any) -> None:
        words = new_words()
        words[KEY] = key
        take_step(state, reals, integers, as_draw(words, reals, None), out)

    def noted_step(
        state: Any, reals: Any, integers: Any, key: int, out: Any, words: Any, notes: Any
    ) -> None:
        words[KEY], words[USED], words[RACED], words[READY], words[PLACE] = key, 0, 0, 0, 0
        take_step(state, reals, integers, as_noting_draw(words, reals, notes), out)

    def hold_step(state: Any, reals: Any, integers: Any, key: int, out: Any) -> float:
        words, total = new_words(), new_total()
        words[KEY], words[READY], total[0] = key, -1, NO_RACE
        take_step(state, reals, integers, as_draw(words, reals, total), out)
        return total[0]

    def sample_steps(
        state: Any, reals: Any, laws: Any, seed: int, first: int, last: int, sums: Any
    ) -> None:
        # Random numbers are made a block ahead, by vector instructions. A mispredicted branch in
        # the step then waits for a load, and not for a chain of multiplications.
        keys, bits, designs, uniforms = new_keys(), new_keys(), new_designs(), new_uniforms()
        words, integers, out, totals = new_words(), new_integers(), new_rewards(), new_rewards()
        held = new_scalars()  # apart from the arrays, whose varying indices keep them in memory
        for i in range(last_scalar):
            held[i] = state[i]
        for k in range(reward_size):
            totals[k] = sums[k]
        for i in range(fixed):
            integers[count + i] = laws[1 + i]
        for i in range(count):
            for row in range(BLOCK):
                designs[i * BLOCK + row] = laws[table + 2 * i]
        for start in range(first, last, BLOCK):
            _draw_ahead(seed, start, keys, uniforms)
            if laws[0]:
                _draw_designs(laws, np.int64(table), np.int64(count), keys, bits, designs)
            for row in range(min(BLOCK, last - start)):
                for i in range(count):
                    integers[i] = designs[i * BLOCK + row]
                words[KEY], words[USED], words[RACED], words[READY] = keys[row], 0, 0, _DRAWN_AHEAD
                for k in range(reward_size):
                    out[k] = 0.0
                x = as_parameters(integers, reals, None)
                draw = as_draw(words, reals, uniforms[row:])
                s = as_state(held, state, None)
                step(s, x, draw, as_rewards(None, out, None))
                keep_arrays(s)
                for k in range(reward_size):
                    totals[k] += out[k]
        _require_finite(totals)
        for i in range(last_scalar):
            if is_scalar[i]:
                state[i] = held[i]
        for k in range(reward_size):
            sums[k] = totals[k]

    def replay_step(state: Any, words: Any, reals: Any, path: Any, out: Any) -> bool:
        words[branching.DEPTH] = words[RACED] = 0
        for i in range(count):
            words[INTEGERS + i] = words[INTEGERS + count + fixed + i]
        for k in range(reward_size):
            out[k] = 0.0
        x, draw = as_parameters(words, reals, path), as_draw(words, reals, path)
        s = as_state(state, state, None)
        step(s, x, draw, as_rewards(None, out, None))
        keep_arrays(s)
        for k in range(1 + directions):
            path[k] = path[(words[branching.DEPTH] + 1) * (1 + directions) + k]
        return branching.next_path(words)

    def truncate_state(state: Any, limits: Any) -> None:
        s = as_state(state, state, None)
        truncate(s, as_state(limits, limits, None))
        keep_arrays(s)

    functions = (
        draw_integers,
        sample_step,
        noted_step,
        hold_step,
        sample_steps,
        replay_step,
        truncate_state,
    )
    return {function.__name__: compile_(function) for function in functions} | {
        "random_bits": inlined(lambda key, index: random_bits(key, index)),
        "new_state": new_state,
        "new_integers": new_integers,
        "new_rewards": new_rewards,
    }


@shared
def _draw_ahead(seed: int, start: int, keys: Any, uniforms: Any) -> None:
    """Make the keys of a block of steps, and the first numbers of each."""
    for row in range(len(keys)):
        keys[row] = random_bits(seed, start + row)
    for k in range(len(uniforms) // BLOCK):
        for row in range(len(keys)):
            uniforms[np.uint64(k * BLOCK + row)] = random_unit(keys[row], k + 1)


@shared
def _draw_designs(laws: Any, table: int, count: int, keys: Any, bits: Any, designs: Any) -> None:
    """Do what `draw_integers` does for a block of steps, one place of the stencils at a time."""
    hashed = -1  # the pair of parameters whose lanes are in `bits`
    for i in range(count):
        shift = 32 * (i & 1)
        for place in range(1, laws[0]):
            at = table + 2 * (place * count + i)
            point, threshold, lowest = laws[at], laws[at + 1], laws[table + 2 * i]
            if threshold >= LANE:
                continue
            if hashed != i >> 1:
                hashed = i >> 1
                for row in range(len(bits)):
                    bits[row] = random_bits(keys[row], -1 - hashed)
            for row in range(len(bits)):
                own = np.uint64(i * BLOCK + row)  # unsigned, so that the loop has no branch
                below = lowest if place == 1 else designs[own]
                designs[own] = point if (bits[row] >> shift) & (LANE - 1) >= threshold else below
