"""Admission control with dependent service times (Mishra, Bhatnagar and Hemachandra)."""

import math
from typing import Any

import markovembed as me


def _shared_parameters() -> dict[str, Any]:
    return dict(
        p=me.Real(0.3, low=0, high=0.999),
        reject=me.Real(75, low=0),
        B=me.Structural(2, 10_000, default=100),
    )


def _admit(s: Any, x: Any, out: Any, batch: int, threshold: int) -> int:
    """Accept packets one by one, each at the cost of the number that it finds."""
    accepted = max(0, min(batch, min(threshold + 1, x.B) - s.packets))
    found = accepted * s.packets + accepted * (accepted - 1) // 2
    out.cost = found + (batch - accepted) * x.reject
    s.packets += accepted
    return accepted


def _serve(s: Any) -> None:
    if s.remaining:
        s.remaining -= 1
        if not s.remaining:
            s.packets -= 1


@me.model(
    name="admission-one-level",
    state=dict(packets=0, remaining=0),
    parameters=dict(L=me.Integer(1, 100, default=75), **_shared_parameters()),
    measures=["cost"],
)
def admission_one_level(s: Any, x: Any, draw: Any, out: Any) -> None:
    """Batches admitted up to a threshold L, with service that is fastest at half the buffer.

    A service that starts with q packets in the system takes (q - B/2)² + 1 slots, rounded down.
    """
    batch = draw.geometric(1 - x.p) - 1
    if s.packets and not s.remaining:
        s.remaining = (2 * s.packets - x.B) ** 2 // 4 + 1
    if batch:
        _admit(s, x, out, batch, x.L)
    _serve(s)


@me.model(
    name="admission-four-level",
    state=dict(packets=0, remaining=0, latest=0),
    parameters=dict(
        **{f"L{level}": me.Integer(1, 100, default=50) for level in range(4)},
        **_shared_parameters(),
    ),
    measures=["cost"],
)
def admission_four_level(s: Any, x: Any, draw: Any, out: Any) -> None:
    """Batches admitted up to a threshold that depends on their size, which also sets the service.

    A service takes ⌊(A - ⌊p/(1-p)⌋)² + A·U + 1⌋ slots, where U is uniform and A is the size of the
    latest batch that had a packet accepted. At the defaults it has 1.5 million states.
    """
    batch = draw.geometric(1 - x.p) - 1
    if s.packets and not s.remaining:
        mean_batch = math.floor(x.p / (1 - x.p))
        s.remaining = (s.latest - mean_batch) ** 2 + draw.integer(1, max(s.latest, 1))
    if batch:
        threshold = x.L0 if batch <= 1 else x.L1 if batch <= 3 else x.L2 if batch == 4 else x.L3
        if _admit(s, x, out, batch, threshold):
            s.latest = batch
    _serve(s)
