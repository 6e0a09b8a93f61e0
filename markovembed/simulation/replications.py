"""Each replication's own values, as a table."""

from typing import Any

import numpy as np

from markovembed.support.tables import Table


def runs_table(result: Any) -> Table:
    """Return a row for each replication of any simulated result. A curve has a column a time."""
    columns: dict[str, Any] = {}
    for name, values in result.runs.items():
        if np.ndim(values) == 1:
            columns[name] = values
        else:
            columns |= {
                f"{name} at {t:.12g}": own for t, own in zip(result.times, values.T.tolist())
            }
    rows = [[number, *row] for number, row in enumerate(zip(*columns.values()), 1)]
    return Table(["replication", *columns], rows)
