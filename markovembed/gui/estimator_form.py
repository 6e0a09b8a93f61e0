"""The choice of an estimator, with the settings that go with it."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

from markovembed.gui.settings import Settings

STANDARD, RARE = "standard", "rare"
_RARE_PRECISION = "10%"


class EstimatorForm:
    """With a precision, a run takes the place of several of a given length."""

    fields: ClassVar[Mapping[str, str]] = {
        "estimator": "Estimator",
        "precision": "Precision",
        "importance": "Importance",
    }

    def __init__(self, settings: Settings, names: Sequence[str]) -> None:
        self._settings = settings
        self._name = settings.select("Estimator", [*names, RARE], STANDARD)
        self._precision = settings.field("Precision", "", "such as 1%")
        self._precision.input.classes("small")
        self._importance = settings.field("Importance", "", "learned")

    def show(self, choice: bool = True, precision: bool = True) -> None:
        """Show what applies. The rare estimator always takes a `precision`."""
        is_rare = choice and self._name.value == RARE
        self._name.visible, self._importance.input.visible = choice, is_rare
        self._precision.input.visible = precision or is_rare
        self._settings.suggest("Precision", _RARE_PRECISION * is_rare)

    def read(self) -> dict[str, Any]:
        """Return the options of `simulate` that are on show and given."""
        texts = {"precision": self._precision, "importance": self._importance}
        given = {
            key: field.text for key, field in texts.items() if field.input.visible and field.text
        }
        is_chosen = self._name.visible and self._name.value != STANDARD
        return {"estimator": self._name.value} | given if is_chosen else given
