"""What the queue and the network editor share: the diagram, and the questions below it."""

from collections.abc import Callable

from nicegui import events, ui

from markovembed.errors import MarkovEmbedError
from markovembed.gui import workbench
from markovembed.gui.calls import Subject
from markovembed.gui.diagram import MAX_DRAWN, network_svg
from markovembed.gui.effort import RunForm
from markovembed.gui.jobs import Job
from markovembed.gui.output import Watcher
from markovembed.gui.questions.every import OF_NETWORKS
from markovembed.networks.network import Network
from markovembed.networks.theory.stability import stability

_MAX_STATES = 200_000
_MOST_IN_FULL = 8  # the diagram of more stations scrolls, so that the questions stay in reach
_TOO_MANY = f"A network of more than {MAX_DRAWN} stations or classes is not drawn."


class NetworkView:
    """A screen with `editor` on the left for the caller to fill. `read` returns its network."""

    def __init__(self, key: str, read: Callable[[], Subject]) -> None:
        self._key, self._read = key, read
        self._subject: Subject | None = None
        self._drawn: Network | None = None  # the last that had no error
        self._width = 800.0
        with ui.element("div").classes("side card"):
            self.editor = ui.element("div").classes("editor")
            self._run = RunForm(key, ["customers", "time", "steps"], _MAX_STATES, self._check_run)
        with ui.element("div").classes("main"):
            with ui.element("div").classes("card preview"):
                with ui.element("div").classes("measured"):
                    self._diagram = ui.html().classes("diagram")
                    ui.element("q-resize-observer").on("resize", self._resized, ["width"])
                self._verdict = ui.label().props("role=status")
            with ui.element("div").classes("card"):
                self._questions = workbench.add_questions(
                    workbench.Tabs(ui.tabs()), key, self._run.read, *OF_NETWORKS
                )
        self._stability = Watcher(self._show_stability)

    def refresh(self) -> None:
        """Read the editor again, and show its network or what is wrong with it."""
        try:
            self._subject = self._read()
            self._subject.model.at()  # what the commands would refuse is refused here
        except MarkovEmbedError as error:
            self._subject = None
            self._stability.drop()
            self._diagram.classes("faded")
            self._say(str(error), "invalid")
        else:
            network = self._drawn = self._subject.network
            assert network is not None
            self._draw()
            self._diagram.classes(remove="faded")
            self._stability.start(lambda: [stability(network)])
        self._check_run()

    def renamed(self, table: str, old: str, new: str) -> None:
        """Tell the questions that one of the "stations" or "classes" has a new name."""
        for question in self._questions:
            question.renamed(table, old, new)

    def _resized(self, event: events.GenericEventArguments) -> None:
        if (width := event.args["width"]) and width != self._width:
            self._width = width
            self._draw()

    def _draw(self) -> None:
        if (network := self._drawn) is not None:
            drawn = max(len(network.classes), len(network.stations)) <= MAX_DRAWN
            svg = network_svg(network, self._key, self._width) if drawn else _TOO_MANY
            self._diagram.content = svg
            is_large = len(network.stations) > _MOST_IN_FULL
            self._diagram.classes(**{"add" if is_large else "remove": "large"})

    def _check_run(self) -> None:
        subject = self._subject
        try:
            self._run.read()
        except MarkovEmbedError:
            subject = None
        for question in self._questions:
            question.follow(subject)

    def _say(self, text: str, kind: str) -> None:
        self._verdict.text = text
        self._verdict.classes(replace=f"verdict {kind}")

    def _show_stability(self, job: Job, ended: bool) -> None:
        found = job.result
        if not ended:
            self._say("Checking stability.", "pending")
        elif found is None:
            self._say(job.error or "", "unknown")
        else:
            kind = "invalid" if found.refused else found.verdict
            self._say(f"Stability: {found.verdict}. {found.reason}", kind)
