"""A call of the library, and the command that does the same, from one set of options."""

import dataclasses
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import markovembed as me
from markovembed.modeling.model import Model
from markovembed.networks.definition import RATE_KEYS
from markovembed.networks.network import Network
from markovembed.support.commands import command_line
from markovembed.support.fingerprint import digest


def file_stem(name: str) -> str:
    """Return a name that is safe for a file, and that no command takes for an option.

    >>> file_stem("-my shop; v2"), file_stem("???")
    ('my_shop_v2', 'network')
    """
    return re.sub(r"[^\w-]+", "_", name).strip("_-")[:80] or "network"


@dataclass(frozen=True)
class Subject:
    """What is studied: a catalogue model with its settings, or a network with its file's text."""

    source: str
    parameters: Mapping[str, Any] = field(default_factory=dict)
    coefficients: Mapping[str, Any] = field(default_factory=dict)
    network: Network | None = None
    text: str | None = None

    @classmethod
    def of_network(cls, network: Network, text: str, name: str) -> "Subject":
        """Return a network under the name of the file that its commands read."""
        return cls(f"{file_stem(name)}.toml", network=network, text=text)

    @cached_property
    def model(self) -> Model:
        """The model that the command line makes of these."""
        if self.network is not None:
            return self.network.to_model()
        return me.load_model(self.source).with_coefficients(**self.coefficients)

    @cached_property
    def identity(self) -> str:
        """A text that changes with the subject, but not with a network's name or comments."""
        if (network := self.network) is None:
            return digest((self.source, self.parameters, self.coefficients))
        return digest([list(network.stations.items()), list(network.classes.items())])

    @property
    def movable(self) -> list[str]:
        """The parameters that can be optimised, or differentiated in."""
        return [name for name in self.model.parameters if name not in self.model.fixed]

    def is_rate(self, parameter: str) -> bool:
        """Tell whether a parameter is the rate of one of a network's laws."""
        return self.network is not None and parameter.rpartition(".")[2] in RATE_KEYS

    def without(self, names: Any) -> "Subject":
        """Return the subject with no value for these parameters."""
        kept = {name: value for name, value in self.parameters.items() if name not in names}
        return dataclasses.replace(self, parameters=kept)


@dataclass(frozen=True)
class Call:
    """A public function with its options. Those that are None are left to their defaults.

    >>> call = Call("sweep", Subject("geo-geo", {"p": 0.4}), {"vary": {"C": "1:2:1"}})
    >>> call.command
    'markovembed sweep geo-geo p=0.4 C=1:2:1'
    >>> call.run().exact("blocking").round(4).tolist()
    [0.2776, 0.1305]
    """

    function: str
    subject: Subject
    options: Mapping[str, Any]

    def run(self) -> Any:
        """Call the library."""
        given = {name: value for name, value in self.options.items() if value is not None}
        subject = self.subject
        return getattr(me, self.function)(subject.model, subject.parameters, **given)

    @property
    def command(self) -> str:
        """What to type in a POSIX shell for the same result."""
        subject, options = self.subject, dict(self.options)
        values = {**subject.parameters, **options.pop("vary", {})}
        if options.get("exact"):
            del options["exact"]
        if options.pop("path", None):
            options["plot"] = "path.png"
        if self.function == "analyze":
            options["json"] = True  # its table has only three of the measures
        flags = {k: value for k, value in options.items() if value is not False or k == "exact"}
        verb = self.function.removesuffix("_log")
        return command_line(verb, subject.source, values, {**subject.coefficients, **flags})
