"""A control for each parameter of a model, and for the coefficients of one."""

from contextlib import suppress
from typing import Any

from nicegui import ui

from markovembed.embedding.coefficients import Coefficients
from markovembed.errors import MarkovEmbedError
from markovembed.gui.forms import Section, heading, icon_button
from markovembed.gui.settings import Settings
from markovembed.modeling.parameters import UNLIMITED, Choice, Real
from markovembed.support.numerals import show_value

_SCALES = {"skew": (-5.0, 5.0, 0.1), "spread": (0.2, 4.0, 0.1)}
_STENCILS = [2, 4, 6, 8]


class _Track(ui.slider):
    # The browser moves the handle itself. An echo from a busy server would pull it back.
    LOOPBACK = False


class Slider(Section):
    """A slider with a field beside it, which also takes values that are past the slider's ends.

    A coefficient names the parameter that it is `of`. None may be 0, so that is no stop.
    """

    def __init__(
        self,
        settings: Settings,
        name: str,
        kind: Any,
        value: float,
        scale: tuple[float, ...],
        of: str = "",
    ) -> None:
        super().__init__()
        self._kind, self._echo = kind, False
        low, self._high, step = scale
        self._gap = step if of and low < 0 else 0.0  # the stops below 0 stand for one step less
        with self.box, ui.element("div").classes("slider") as line:
            line.props["data-name"] = name
            ui.label(name)
            self._slider = _Track(min=low + self._gap, max=self._high, step=step, value=low)
            self._field = settings.field(f"{name} of {of}" if of else name, show_value(value))
            if getattr(kind, "unlimited", False):
                icon_button("all_inclusive", f"No limit on {name}", self._lift).props("size=sm")
        self._typed()
        self._slider.on_value_change(self._slid)
        self._field.input.on_value_change(self._typed)

    def _lift(self) -> None:
        self._field.input.value = show_value(UNLIMITED)

    def _slid(self) -> None:
        if not self._echo:
            self._echo, stop = True, self._slider.value
            self._field.input.value = f"{stop - self._gap * (stop < self._gap / 2):.10g}"
            self._echo = False

    def _typed(self) -> None:
        if not self._echo:
            self._echo = True
            with suppress(MarkovEmbedError):  # the screen reads it again, and shows why
                value = self.value
                self._slider.value = min(value + self._gap * (value < 0), self._high)
            self._echo = False

    @property
    def value(self) -> float:
        """The number in the field. Unlike `read`, it shows no problem."""
        return self._field.read(self._kind.parse)

    def _read(self) -> float:
        return self.value


class CoefficientSliders(Section):
    """The skew, spread and stencil of an integer parameter."""

    def __init__(self, settings: Settings, name: str, usual: Coefficients) -> None:
        with ui.element("div") as self._whole:
            super().__init__()
        self._usual = usual
        with self.box.classes("coefficients"):
            with ui.element("div").classes("title"):
                heading(f"How {name} is drawn between integers")
                self._stencil = settings.select(f"stencil of {name}", _STENCILS, usual.stencil)
                self._stencil.label = "stencil"
            self._sliders = [
                Slider(settings, key, Real(1), getattr(usual, key), scale, of=name)
                for key, scale in _SCALES.items()
            ]

    def show(self, always: bool) -> None:
        """Show the sliders if they are wanted, or if they differ from the model's own."""
        is_usual = False
        with suppress(MarkovEmbedError):
            is_usual = not self._read()
        self._whole.visible = always or not is_usual

    def _read(self) -> dict[str, Any]:
        chosen: dict[str, Any] = dict(zip(_SCALES, (each.value for each in self._sliders))) | {
            "stencil": self._stencil.value
        }
        Coefficients(**chosen)
        return {key: value for key, value in chosen.items() if value != getattr(self._usual, key)}


class Options:
    """A choice between a model's variants."""

    def __init__(self, settings: Settings, name: str, kind: Choice) -> None:
        self._select = settings.select(name, list(kind.options), kind.default)

    def read(self) -> str:
        """Return the option."""
        return self._select.value
