"""What to write when another law is chosen in a form: the same mean, in that law's terms."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from markovembed.errors import MarkovEmbedError
from markovembed.files.network import LAWS, inline_toml, plain_word, read_law
from markovembed.networks import laws
from markovembed.networks.parts import as_law
from markovembed.networks.schedules import Schedule

Form = tuple[str, ...]  # the keys by which a law is given

_WITH_MEAN: dict[str, Callable[[float], laws.Law]] = {
    "exponential": lambda mean: laws.Exponential(1 / mean),
    "erlang": lambda mean: laws.Erlang(2, mean),
    "hyperexponential": lambda mean: laws.Hyperexponential((0.8, 0.2), (2 / mean, 1 / 3 / mean)),
    "uniform": lambda mean: laws.Uniform(mean / 2, 1.5 * mean),
    "constant": laws.Constant,
    "lognormal": lambda mean: laws.Lognormal(mean, mean / 2),
    "empirical": lambda mean: laws.Empirical((mean / 2, mean, 1.5 * mean)),
    "gamma": lambda mean: laws.Gamma(2.5, mean),
    "weibull": lambda mean: laws.Weibull(2, 1).with_rate(1 / mean),
    "triangular": lambda mean: laws.Triangular(mean / 2, mean, 1.5 * mean),
    "pareto": lambda mean: laws.Pareto(4, 0.75 * mean),
    "coxian": lambda mean: laws.Coxian((2 / mean, 1 / mean), (0.5,)),
    "hyper-erlang": lambda mean: laws.HyperErlang((0.5, 0.5), (3, 2), (mean / 2, 1.5 * mean)),
    "phase-type": lambda mean: laws.PhaseType((1, 0), ((-2, 1), (0, -1))).with_rate(1 / mean),
    "schedule": lambda mean: Schedule((0.5 / mean, 1.5 / mean), 60 * mean),
}
_DIGITS = 12


def law_of(written: Any) -> laws.Law | None:
    """Return the law that a value in a file stands for, or None if it is wrong or absent."""
    with suppress(MarkovEmbedError):
        return as_law("arrival", read_law("law", written))
    return None


def kind_of(written: Any) -> tuple[str | None, Form]:
    """Return the name of a law as it is written, and the form that comes nearest to its keys.

    >>> kind_of(2.5), kind_of({"Law": "Gamma", "mean": 2, "std": "?"})
    (('exponential', ('rate',)), ('gamma', ('mean', 'sd')))
    """
    if not isinstance(written, dict):
        return (None, ()) if written is None else ("exponential", ("rate",))
    keys = {plain_word(key): value for key, value in written.items()}
    name = plain_word(keys.pop("law", "?"))
    forms = LAWS[name][1] if name in LAWS else [()]
    return name, min(forms, key=lambda form: len(keys.keys() ^ form))


def usual_form(name: str) -> Form:
    """Return the form in which a law is first offered: by its mean, where it has such a form."""
    forms = LAWS[name][1]
    return next((form for form in forms if {"mean", "value"} & {*form}), forms[0])


def rewritten(written: Any, name: str, form: Form) -> str:
    """Return the TOML of a law in another form, or of another law with the same mean.

    >>> rewritten(4, "exponential", ("mean",))
    '{ law = "exponential", mean = 0.25 }'
    >>> rewritten(4, "uniform", ("low", "high"))
    '{ law = "uniform", low = 0.125, high = 0.375 }'
    """
    law = law_of(written)
    if law is None or kind_of(written)[0] != name:
        mean = law.mean if law and 1e-50 < law.mean < 1e50 else 1.0
        if name == "scipy":  # made by hand, since importing scipy.stats takes a while
            terms = {"name": "halfnorm", "arguments": (0, mean * math.sqrt(math.pi / 2))}
            return _written(name, {key: terms.get(key, 1) for key in form})
        law = _WITH_MEAN[name](mean)
    return _written(name, {key: _term(law, name, key) for key in form})


def _written(name: str, terms: dict[str, Any]) -> str:
    terms = {key: _rounded(value) for key, value in terms.items()}
    return inline_toml(terms["rate"] if [*terms] == ["rate"] else {"law": name, **terms})


def _term(law: Any, name: str, key: str) -> Any:
    if name == "gamma" and key in ("scale", "rate", "sd"):
        scale = law.mean / law.shape
        return {"scale": scale, "rate": 1 / scale, "sd": scale * math.sqrt(law.shape)}[key]
    if key in ("mu", "sigma"):
        variance = math.log1p((law.sd / law.mean) ** 2)
        return math.sqrt(variance) if key == "sigma" else math.log(law.mean) - variance / 2
    if name == "hyperexponential" and key == "means":
        return tuple(1 / rate for rate in law.rates)
    return getattr(law, key)


def _rounded(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(map(_rounded, value))
    if isinstance(value, float):
        value = float(f"{value:.{_DIGITS}g}")
        return int(value) if value.is_integer() and abs(value) < 1e15 else value
    return value
