"""The sample path of an event simulation."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from markovembed.errors import ParameterError
from markovembed.plots.style import COLORS, new_figure, plain, wrapped
from markovembed.simulation.events.result import EventSimulation

_MOST_PANELS = 6


def plot_sample_path(result: EventSimulation) -> Figure:
    """Draw the number at each station over time; in a large network, at the six fullest."""
    path = result.path
    if path is None:
        raise ParameterError("This run kept no sample path. Simulate it with path=True.")
    fullest = sorted(path.jobs, key=lambda name: -path.jobs[name].max())[:_MOST_PANELS]
    names = [name for name in path.jobs if name in fullest]
    figure, _ = new_figure(len(names), sharex=True)
    figure.set_size_inches(9, 2 + 1.6 * len(names))
    end = float(path.times[-1])
    for panel, name in zip(figure.axes, names):
        station, jobs, losses = result.network.stations[name], path.jobs[name], path.losses[name]
        panel.fill_between(path.times, jobs, step="post", alpha=0.15, linewidth=0)
        panel.step(path.times, jobs, where="post", linewidth=1, color=COLORS[0], label="present")
        if station.most_servers <= jobs.max():
            label = "servers" if station.most_servers == station.servers else "largest shift"
            panel.axhline(station.most_servers, color=COLORS[2], linestyle=":", label=label)
        if station.capacity and station.capacity <= 2 * jobs.max():
            panel.axhline(station.capacity, color=COLORS[1], linestyle="--", label="capacity")
        if len(losses):
            top = np.full(len(losses), station.capacity)
            panel.plot(losses, top, "x", color=COLORS[1], label="lost")
        if path.warmup_time:
            panel.axvspan(0, min(path.warmup_time, end), color="0.93", zorder=0, label="warm-up")
        panel.set_title(wrapped(name, 70), fontsize="medium")
        panel.set_ylabel("customers")
        panel.set_ylim(0, max(1.05, panel.get_ylim()[1]))
        panel.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    figure.axes[-1].set(xlabel="time", xlim=(0, end or 1))
    entries = {
        label: handle
        for panel in figure.axes
        for handle, label in zip(*panel.get_legend_handles_labels())
    }
    figure.legend(entries.values(), entries, loc="outside lower center", ncols=5, frameon=False)
    figure.suptitle(f"{plain(result.network.name)}: sample path")
    return figure
