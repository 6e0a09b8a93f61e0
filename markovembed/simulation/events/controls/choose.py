"""Choosing the controls of an event simulation, by a pilot whose work is counted."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from markovembed.errors import ModelError, TooLargeError
from markovembed.networks.theory.stability import stability
from markovembed.simulation.batches import batches_per_run, pieces_per_run
from markovembed.simulation.choice import Choice
from markovembed.simulation.controls.regression import fitting_pieces
from markovembed.simulation.controls.scheme import MAX_CONTROLS
from markovembed.simulation.controls.selection import Family, choose
from markovembed.simulation.events.controls import costs
from markovembed.simulation.events.controls.correct import LEAST_PIECES_PER_CONTROL
from markovembed.simulation.events.controls.moments import has_wild_tail
from markovembed.simulation.events.controls.path import ControlledEventPath
from markovembed.simulation.events.controls.pilot import EventPilot
from markovembed.simulation.events.controls.sums import Control
from markovembed.simulation.events.layout import all_laws
from markovembed.simulation.events.planned import PlannedPath
from markovembed.simulation.runs import Runs
from markovembed.support.progress import task

_FEWEST_CUSTOMERS, _FEWEST_CYCLES = 2_000, 64
_PILOT_PIECES, _PIECES_PER_CONTROL, _LEAST_PIECE = 160, 4, 5
_SHORTEST_PIECE = 0.25  # of the network's memory
_UNDERRATED = 2.5  # about how much of the reduction such short pieces hide


def with_controls(plan: PlannedPath, runs: Runs, most_sums: int) -> PlannedPath:
    """Give a plain path the controls that pay for their time, if any do."""
    plain, choice = plan.path, Choice((), unit=runs.length.unit)
    pilot = EventPilot(plain.network, plain.names, runs)
    is_long = pilot.total >= max(_FEWEST_CUSTOMERS, _FEWEST_CYCLES * pilot.cycle)
    most_rows = most_sums // (pilot.width + MAX_CONTROLS)
    fits = 2 * plan.pieces * runs.replications <= most_rows
    is_wild = any(law and has_wild_tail(law) for law in all_laws(plain.network))
    if is_long and fits and not is_wild and not stability(plain.network).refused:
        # A deadlock or an overflow is for the run itself to report, if it meets one too.
        with suppress(ModelError, TooLargeError), task("Choosing controls"):
            chooser = _Chooser(pilot, runs.replications, most_rows)
            choice = replace(chooser.choose(plan.judged), unit=choice.unit, pilot=pilot.spent)
    if not choice.kept:
        return plan._replace(choice=choice)
    controls = pilot.laid_out([each for each in chooser.offered if each.family in choice.kept])
    path = ControlledEventPath(plain.network, plain.unit, plain.names, controls, plain.long_run)
    return PlannedPath(path, chooser.pieces(len(controls)), plan.judged, choice, len(controls))


class _Chooser:
    """`offered` holds as many controls as the runs can fit weights for."""

    def __init__(self, pilot: EventPilot, runs: int, most_rows: int) -> None:
        self._pilot, self._runs, self._most_rows = pilot, runs, most_rows
        offer, self._memory = pilot.survey()
        self._shortest = max(_SHORTEST_PIECE * self._memory, pilot.cycle)
        rows = min(pilot.total / self._shortest, most_rows)
        self.offered = pilot.offered(offer, int(min(rows / _PIECES_PER_CONTROL, MAX_CONTROLS)))

    def pieces(self, controls: int) -> int:
        """Return the pieces of each run on which to fit so many controls."""
        rows = min(fitting_pieces(controls), self._pilot.total / self._memory, self._most_rows)
        rows, each = max(rows, _PIECES_PER_CONTROL * controls), batches_per_run(self._runs)
        return max(pieces_per_run(self._runs), each * math.ceil(rows / self._runs / each))

    def choose(self, judged: Sequence[str]) -> Choice:
        """Try the first families, as many as the pilot can judge. The rest share the verdict."""
        pilot, offered = self._pilot, self.offered
        names = tuple(dict.fromkeys(control.family for control in offered))
        room = int(pilot.length / self._shortest)
        sizes = np.cumsum([sum(control.family == name for control in offered) for name in names])
        tried = names[: max(1, int((LEAST_PIECES_PER_CONTROL * sizes <= room).sum()))]
        chosen = [control for control in offered if control.family in tried]
        pieces = max(LEAST_PIECES_PER_CONTROL * (len(chosen) + 1), min(_PILOT_PIECES, room))
        length = max(pilot.length, pieces * max(pilot.cycle, _LEAST_PIECE))
        if not offered or length > pilot.longest:
            return Choice((), cost=1 + pilot.cost / (pilot.total * pilot.costs.plain))
        seen, columns = pilot.trial(chosen, length, pieces, judged), pilot.laid_out(chosen).families
        families = [self._family(name, columns) for name in names]
        if length < pieces * self._memory and not pilot.cycle:
            # Such pieces can show that controls pay, but not how much each family does.
            seen = seen._replace(plain=seen.responses * math.sqrt(_UNDERRATED))
            families = [_joined(families)]
        else:
            first = _joined(families[:1] + families[len(tried) :])  # which no other does without
            others = families[1 : len(tried)]
            families = [first, *(f._replace(columns=[*first.columns, *f.columns]) for f in others)]
        overhead = pilot.costs.overhead(offered)
        choice = choose(seen, families, pilot.total, pilot.costs.plain, overhead)
        words = " ".join([*choice.kept, families[0].name]).split() if choice.kept else []
        kept = tuple(name for name in names if name in words)
        return replace(choice, kept=kept, dropped=tuple(n for n in names if n not in kept))

    def _family(self, name: str, columns: Sequence[str]) -> Family:
        own: list[Control] = [control for control in self.offered if control.family == name]
        rows, width = self.pieces(len(self.offered)) * self._runs, self._pilot.width
        setup = costs.pieces(rows, width + len(self.offered)) * len(own) / len(self.offered)
        places = [place for place, family in enumerate(columns) if family == name]
        return Family(name, places, costs.adding(own), setup)


def _joined(families: Sequence[Family]) -> Family:
    """Return one family in place of some that are kept or dropped together."""
    names, columns, each, once = zip(*families)
    return Family(" ".join(names), [k for own in columns for k in own], sum(each), sum(once))
