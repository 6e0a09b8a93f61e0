"""`draw` as a fork: the step is replayed until it has taken every path.

The draw's words work like an odometer. For each fork on the current path they hold the option taken
and the one to take next. Options of probability zero are never taken, unless a derivative makes
them possible. The chance of the path so far is kept for each fork, so a replay works out nothing
until it comes to the fork where it leaves the last path.
"""

from typing import Any

from markovembed.modeling.draws import (
    begin_race,
    binomial_probability,
    check_ends,
    check_mean,
    check_probability,
    check_race,
    check_success,
    check_total,
    check_trials,
    check_weight,
    item,
    poisson_probability,
    power,
    refuse,
    weight_at,
)
from markovembed.support.dual import is_zero, value_of

TAIL = 1e-17  # an unbounded draw is cut where less than this probability remains
MOST_FORKS = 1024
DEPTH, REPEATED, TAKEN = 0, 1, 3  # places in a draw's words
FOLLOWING = TAKEN + MOST_FORKS
SCANNED = FOLLOWING + MOST_FORKS  # at a fork among listed weights: 1, or 2 if a race may be idle
WORDS = SCANNED + MOST_FORKS
LAST = -1


def weigh(draw: Any, depth: int, weight: Any) -> None:
    """Keep the chance of the path up to this fork's option."""
    draw.chances[depth + 1] = draw.chances[depth] * weight


def is_repeated(draw: Any) -> bool:
    """Tell whether this fork goes as it did on the last path."""
    return draw.words[DEPTH] + 1 < draw.words[REPEATED]


def repeat(draw: Any) -> int:
    depth = draw.words[DEPTH]
    draw.words[DEPTH] = depth + 1
    return draw.words[TAKEN + depth]


def resume(draw: Any) -> int:
    """Return the first option to try at this fork."""
    depth = draw.words[DEPTH]
    if depth == MOST_FORKS:
        refuse(
            "it makes more than {} draws. For a loop of trials use draw.geometric or draw.binomial",
            MOST_FORKS,
        )
    return draw.words[TAKEN + depth] if depth < draw.words[REPEATED] else 0


def take(draw: Any, option: int, following: int, weight: Any) -> None:
    depth = draw.words[DEPTH]
    draw.words[TAKEN + depth] = option
    draw.words[FOLLOWING + depth] = following
    draw.words[SCANNED + depth] = 0
    draw.words[DEPTH] = depth + 1
    weigh(draw, depth, weight)


def next_path(words: Any) -> bool:
    """Set the words for the next path. After the last, set them for the first and return False."""
    depth = words[DEPTH] - 1
    while depth >= 0 and words[FOLLOWING + depth] == LAST:
        depth -= 1
    if depth >= 0:
        words[TAKEN + depth] = words[FOLLOWING + depth]
    words[REPEATED] = depth + 1
    return depth >= 0


def bernoulli(draw: Any, p: Any) -> bool:
    if is_repeated(draw):
        return repeat(draw) == 1
    check_probability(p)
    if resume(draw) == 0 and not is_zero(1 - p):
        take(draw, 0, LAST if is_zero(p) else 1, 1 - p)
        return False
    take(draw, 1, LAST, p)
    return True


def binomial(draw: Any, trials: int, p: Any) -> int:
    if is_repeated(draw):
        return repeat(draw)
    check_trials(trials)
    check_probability(p)
    n, k = int(trials), resume(draw)
    weight = binomial_probability(k, n, p)
    while is_zero(weight):
        k += 1
        weight = binomial_probability(k, n, p)
    is_last = k == n or (k >= n * value_of(p) and is_zero(binomial_probability(k + 1, n, p)))
    take(draw, k, LAST if is_last else k + 1, weight)
    return k


def poisson(draw: Any, mean: Any) -> int:
    if is_repeated(draw):
        return repeat(draw)
    check_mean(mean)
    k = resume(draw)
    weight = poisson_probability(k, mean)
    while is_zero(weight):
        k += 1
        weight = poisson_probability(k, mean)
    # Past the mean the terms fall faster than a geometric series, which bounds the tail.
    ratio = value_of(mean) / (k + 1)
    is_last = is_zero(mean) or (k > 0 and value_of(weight) * ratio < TAIL * (1 - ratio))
    take(draw, k, LAST if is_last else k + 1, weight)
    return k


def geometric(draw: Any, p: Any) -> int:
    if is_repeated(draw):
        return repeat(draw) + 1
    check_success(p)
    failures = resume(draw)
    reached = power(1 - p, failures)
    is_last = is_zero(1 - p) or (failures > 0 and value_of(reached * (1 - p)) < TAIL)
    take(draw, failures, LAST if is_last else failures + 1, reached if is_last else reached * p)
    return failures + 1


def integer(draw: Any, low: int, high: int) -> int:
    if is_repeated(draw):
        return int(low) + repeat(draw)
    check_ends(low, high)
    count, k = int(high) - int(low) + 1, resume(draw)
    take(draw, k, LAST if k + 1 == count else k + 1, 1 / count)
    return int(low) + k


def _scan(draw: Any, weight_of: Any, count: int, first: Any, second: Any, is_race: bool) -> Any:
    """Return the next two possible options, the first's weight, the total, and the fork's mark.

    A mark above 0 says that the weights were all seen on an earlier path. A race then looks only
    as far as it must, and has no total. Weights that read an integer parameter fork on it first.
    """
    while True:
        depth, start = draw.words[DEPTH], resume(draw)
        mark = draw.words[SCANNED + depth] if depth < draw.words[REPEATED] else 0
        option = following = LAST
        chosen = total = 0
        is_short = is_race and mark > 0 and start < count
        end = 0 if mark and is_repeated(draw) else count
        for index in range(start if is_short else 0, end):
            weight = weight_at(weight_of, index, first, second)
            check_weight(weight)
            total = total + weight
            if index >= start and not is_zero(weight):
                if option == LAST:
                    option, chosen = index, weight
                elif following == LAST:
                    following = index
                    if is_short:
                        break
        if draw.words[DEPTH] == depth:
            return option, following, chosen, total, mark


def categorical_by(draw: Any, weight_of: Any, count: int, first: Any, second: Any) -> int:
    option, following, weight, total, _ = _scan(draw, weight_of, count, first, second, False)
    if is_repeated(draw):
        return repeat(draw)
    check_total(total)
    take(draw, option, following, weight / total)
    draw.words[SCANNED + draw.words[DEPTH] - 1] = 1
    return option


def categorical(draw: Any, weights: Any) -> int:
    return categorical_by(draw, item, len(weights), weights, 0)


def race_by(draw: Any, rate_of: Any, count: int, first: Any, second: Any) -> int:
    begin_race(draw)
    option, following, rate, total, mark = _scan(draw, rate_of, count, first, second, True)
    if is_repeated(draw):
        option = repeat(draw)
        return option if option < count else -1
    check_race(draw, total)
    idle = (draw.rate - total) / draw.rate
    if value_of(idle) < 1e-14:  # what rounding leaves when the race fills the whole rate
        idle = idle - value_of(idle)
    if not mark:
        mark = 1 if is_zero(idle) else 2
    if option == LAST:
        take(draw, count, LAST, idle)
    else:
        take(
            draw, option, count if following == LAST and mark == 2 else following, rate / draw.rate
        )
    draw.words[SCANNED + draw.words[DEPTH] - 1] = mark
    return option


def race(draw: Any, rates: Any) -> int:
    return race_by(draw, item, len(rates), rates, 0)
