"""Where a piece of work shows its progress, and then its result or its refusal."""

import dataclasses
import html
import json
from collections.abc import Callable, Iterable, Sequence
from pathlib import PurePath

from nicegui import ui

from markovembed.gui.event_log import event_log
from markovembed.gui.figures import show_figure
from markovembed.gui.forms import icon_button
from markovembed.gui.jobs import Job, Work
from markovembed.gui.kept_results import Answer, Origin, keep_answer, recall_answer
from markovembed.gui.reports import Report, with_messages
from markovembed.gui.wording import worded
from markovembed.support.progress import Task
from markovembed.support.tables import Table

_POLL_SECONDS = 0.1
_DIGITS = 6
_MOST_COUNTED = 100_000  # a larger total is in a unit that means little to people
_MOST_ROWS = 1000


class Watcher:
    """Runs one job at a time, and calls `update` with it until it has ended."""

    def __init__(self, update: Callable[[Job, bool], None]) -> None:
        self._update = update
        self._job: Job | None = None
        self._timer = ui.timer(_POLL_SECONDS, self._poll, active=False)
        ui.context.client.on_delete(self.cancel)

    def start(self, work: Work) -> None:
        """Start work in place of any that is running."""
        self.cancel()
        self._job = Job(work, after=self._job)
        self._timer.activate()
        self._update(self._job, False)

    def cancel(self) -> None:
        """Stop the work, and report what it had finished."""
        if self._job is not None and not self._job.ended:
            self._job.cancel()

    def drop(self) -> None:
        """Stop the work, and report no more of it."""
        self.cancel()
        self._timer.deactivate()

    def _poll(self) -> None:
        if self._job is not None and self._timer.active:
            ended = self._job.ended  # read before the result, which is then surely the last
            self._timer.active = not ended
            self._update(self._job, ended)


def show_table(table: Table) -> None:
    """Show a table, whose HTML has all its text escaped."""
    bare = dataclasses.replace(table, rows=table.rows[:_MOST_ROWS], notes=(), digits=_DIGITS)
    ui.html(bare.to_html()).classes("table")
    if len(table.rows) > _MOST_ROWS:
        ui.label(f"The CSV file has all {len(table.rows):,} rows.").classes("note")


def show_message(kind: str, text: str) -> None:
    """Show a warning, a refusal or another kind of message."""
    ui.label(text).classes(f"message {kind}").props("role=status")


class Output:
    """Progress with Cancel; then the report, with its commands and downloads.

    A result stays until another replaces it, and is marked while the inputs are not its own. With
    a `key` the browser keeps it. `word` rewords the library's messages.
    """

    def __init__(
        self,
        name: str,
        hint: str,
        word: Callable[[str], str] = worded,
        *,
        key: str | None = None,
        draw: Callable[[Report], None] = lambda report: None,
    ) -> None:
        self._name, self._word, self._key, self._draw = name, word, key, draw
        self._answer: Answer | None = None
        self._inputs: Origin | None = None  # None while they cannot be read
        self._started = Origin("", "")
        self._running: Watcher | None = None
        self._latest: Report | None = None  # of the work that was last started
        self._ending: tuple[str, Sequence[Sequence[str]]] | None = None  # of work with no result
        self._shown: object = None
        self._doing = ""
        with ui.element("div").classes(f"output {name}") as self._box:
            with ui.element("div").classes("progress") as self._progress:
                ui.element("span")  # panels.js fills in these two
                ui.element("progress")
                cancel = ui.button("Cancel", on_click=self.cancel)
                cancel.props("flat dense no-caps color=negative")
            self._messages = ui.element("div").classes("messages")
            self.canvas = ui.element("div").classes("canvas")
            with ui.element("div").classes("body") as self._body:
                ui.label(hint).classes("hint")
        self.canvas.visible = False
        self._work, self._log = Watcher(self._show_work), Watcher(self._show_log)
        if key is not None and (answer := recall_answer(key)) is not None:
            self._show_answer(answer)
        self._refresh()

    @property
    def state(self) -> str:
        """One of empty, running, done, cancelled and refused."""
        if self._running is not None:
            return "running"
        if self._ending is not None:
            return self._ending[0]
        return "empty" if self._answer is None else self._answer.state

    def start(self, work: Work, origin: Origin) -> None:
        """Run work in place of any that is running."""
        self._log.drop()
        self._inputs = self._started = origin
        self._running, self._latest, self._ending = self._work, None, None
        self._work.start(work)

    def follow(self, origin: Origin | None) -> None:
        """Take note of what the inputs now are."""
        self._inputs, self._ending = origin, None
        self._refresh()

    def refuse(self, message: str) -> None:
        """Stop all work, and say why none can start."""
        self._work.drop()
        self._log.drop()
        self._running, self._ending = None, ("refused", [("refusal", self._word(message))])
        self._refresh()

    def cancel(self) -> None:
        """Stop all work, and keep what it had finished."""
        self._work.cancel()
        self._log.cancel()

    def _refresh(self) -> None:
        """Bring the state, the marks and the messages in line with the result and the inputs."""
        answer, inputs, state = self._answer, self._inputs, self.state
        is_outdated = answer is not None and answer.origin != inputs
        is_awaited = self._running is self._work and self._latest is None
        shown = (state, id(answer), is_outdated and inputs, is_awaited, self._ending)
        if shown == self._shown:
            return
        self._shown = shown
        self._box.props["data-state"] = state
        self._progress.visible = state == "running"
        self._box.classes(**{"add" if is_outdated or is_awaited else "remove": "faded"})
        self._box.classes(remove="unfolded")
        with self._messages.clear():
            for kind, text in self._ending[1] if self._ending else ():
                show_message(kind, text)
            if answer is not None and is_outdated and not is_awaited:
                self._show_outdated(answer)
            for kind, text in answer.report.messages if answer else ():
                with ui.element("div").classes("of-result"):
                    show_message(kind, text)

    def _show_outdated(self, answer: Answer) -> None:
        what = "earlier settings"
        if self._inputs is None:
            what = "earlier inputs"
        elif self._inputs.subject != answer.origin.subject and answer.report.text is not None:
            what = "an earlier network"
        with ui.element("div").classes("message outdated").props("role=status"):
            ui.label(f"The inputs have changed. This result is for {what}.")
            unfold = ui.button("Its notes", on_click=lambda: self._box.classes(toggle="unfolded"))
            unfold.props("flat dense no-caps")

    def _show_progress(self, job: Job) -> None:
        task = job.task
        words = "Cancelling" if job.cancelled else _doing(task)
        if words != self._doing:
            self._doing = words
            share = min(task.done / task.total, 1) if task is not None and task.total else None
            given = json.dumps([self._progress.id, words, share and float(share)])
            self._progress.client.run_javascript(f"showProgress(...{given})")

    def _show_work(self, job: Job, ended: bool) -> None:
        if job.result is not None and job.result is not self._latest:
            self._latest = job.result
            # Until its work has ended, it is a part: as if cancelled.
            self._show_answer(Answer(self._worded(job.result), self._started, "cancelled"))
        if ended:
            self._finish(job)
        else:
            self._show_progress(job)
        self._refresh()

    def _finish(self, job: Job) -> None:
        self._running = None
        state, ending = self._ending_of(job, job.warnings)
        if self._latest is not None and self._answer is not None:
            report, unrelated = self._answer.report, list(map(self._word, self._latest.unrelated))
            for kind, text in ending:
                report = with_messages(report, kind, [text] * (text not in unrelated))
            self._answer = Answer(report, self._started, state)
            if self._key is not None:
                keep_answer(self._key, self._answer)
        elif self._started == self._inputs:
            self._ending = state, ending

    def _ending_of(self, job: Job, warnings: Iterable[str] = ()) -> tuple[str, list[Sequence[str]]]:
        said: list[Sequence[str]] = [("warning", self._word(w)) for w in dict.fromkeys(warnings)]
        if job.error:
            return "refused", [*said, ("refusal", self._word(job.error))]
        if job.cancelled:
            return "cancelled", [*said, ("cancelled", "Cancelled.")]
        return "done", said

    def _worded(self, report: Report) -> Report:
        table = dataclasses.replace(report.table, notes=list(map(self._word, report.table.notes)))
        messages = [(kind, self._word(text)) for kind, text in report.messages]
        return dataclasses.replace(report, table=table, messages=messages)

    def _show_answer(self, answer: Answer) -> None:
        self._answer, self.canvas.visible, report = answer, True, answer.report
        self._draw(report)
        with self._body.clear():
            if report.verdict:
                kind, words, *findings = report.verdict
                show_message(f"judged {kind}", words)
                for finding in findings:
                    ui.label(finding).classes("finding")
            for table in report.tables:
                show_table(table)
            if report.figure:
                show_figure(report.figure)
            for table in report.folded:
                with ui.expansion(table.title).props("dense").classes("parts"):
                    show_table(dataclasses.replace(table, title=""))
            for note in filter(None, report.table.notes):
                ui.label(note).classes("note of-result")
            with ui.element("div").classes("commands"):
                for command in report.commands:
                    _show_command(command)
            self._show_downloads(report)

    def _show_downloads(self, report: Report) -> None:
        def button(label: str, clicked: Callable[[], None]) -> None:
            ui.button(label, icon="download", on_click=clicked).props("outline dense no-caps")

        source, text, logged = report.source, report.text, report.logged
        name = f"{PurePath(source).stem}-{self._name}.csv"
        with ui.element("div").classes("actions"):
            button("CSV", lambda: ui.download.content(report.table.to_csv().encode(), name))
            if text is not None:
                if logged is not None:
                    button(
                        "Event log",
                        lambda: self._start_log(lambda: event_log(source, text, logged)),
                    )
                button(source, lambda: ui.download.content(text.encode(), source))
                ui.label("The commands read this file.").classes("note")

    def _start_log(self, work: Work) -> None:
        if self._running is None:
            self._running, self._ending = self._log, None
            self._log.start(work)

    def _show_log(self, job: Job, ended: bool) -> None:
        if not ended:
            self._show_progress(job)
        else:
            if job.result is not None and not job.cancelled:
                name, content = job.result
                ui.download.content(content, name)
            job.result = None
            self._running, self._ending = None, self._ending_of(job)
        self._refresh()


def _doing(task: Task | None) -> str:
    if task is None:
        return "Working (the first run of a model compiles it)"
    if not task.total:
        return f"{task.label}: {task.done:,.0f}"
    done = min(task.done, task.total)
    is_counted = 1 < task.total <= _MOST_COUNTED and task.total % 1 == done % 1 == 0
    count = f", {done:,.0f} of {task.total:,.0f}" if is_counted else ""
    return f"{task.label}: {done / task.total:.0%}{count}"


def _show_command(command: str) -> None:
    def copy() -> None:
        ui.clipboard.write(command)
        ui.notify("Copied.")

    with ui.element("div"):
        words = (f"<span>{html.escape(word)}</span>" for word in command.split(" "))
        ui.html(" ".join(words)).classes("command")  # so that no line ends inside an option
        icon_button("content_copy", "Copy the command", copy).props("size=sm color=white")
