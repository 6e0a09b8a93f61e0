"""What a result says about the work of the rare estimator."""

from dataclasses import asdict, dataclass
from typing import Any

from markovembed.support.notices import listed


@dataclass(frozen=True)
class Splitting:
    """The `measures` that copies were split for, by an importance that was "learned" or "given".

    `work` counts the steps or events of all copies, of which the `pilot` took some. `ancestors` is
    the effective number of first copies from which those that met the event descend.

    >>> Splitting(("blocking",), "given", "steps", 100, 900, 50).note().split(": ")[1]
    '900 steps in all, 100 of them in the pilot; 50 effective ancestors.'
    """

    measures: tuple[str, ...]
    importance: str
    unit: str
    pilot: int
    work: int
    ancestors: int

    def note(self) -> str:
        """Return the words that go under a table."""
        work = f"{self.work:,} {self.unit} in all, {self.pilot:,} of them in the pilot"
        if not self.measures:
            return f"The pilot met nothing rare to split for, so this is a plain run: {work}."
        return (
            f"Split for {listed(self.measures)} by a {self.importance} importance: {work}; "
            f"{self.ancestors:,} effective ancestors."
        )

    def to_dict(self) -> dict[str, Any]:
        """Return the keys that `--json` prints."""
        return asdict(self) | {"measures": list(self.measures)}
