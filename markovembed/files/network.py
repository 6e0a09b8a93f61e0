"""Networks as TOML files."""

import dataclasses
import math
import re
import tomllib
from collections.abc import Iterable, Mapping
from itertools import chain
from pathlib import Path, PurePosixPath, PureWindowsPath
from typing import Any

import tomli_w

from markovembed.errors import FileError, ModelError, ParameterError, TooLargeError
from markovembed.files.samples import read_samples
from markovembed.files.text import InputFile, plain_lines, quoted
from markovembed.modeling.model import Model
from markovembed.networks import laws
from markovembed.networks.definition import located
from markovembed.networks.laws import Law, checked_number
from markovembed.networks.network import CustomerClass, Network, Station, require_network
from markovembed.networks.schedules import Schedule, Shifts
from markovembed.networks.scipy_law import ScipyLaw
from markovembed.support.atomic import PathLike, write_text
from markovembed.support.checks import unknown_name, warn_all
from markovembed.support.names import fold
from markovembed.support.notices import reworded
from markovembed.support.numerals import to_float, with_point

MAX_BYTES = 256 * 2**20

# Each law, and the sets of keys by which it can be given.
LAWS: dict[str, tuple[type[Law], list[tuple[str, ...]]]] = {
    "exponential": (laws.Exponential, [("rate",), ("mean",)]),
    "erlang": (laws.Erlang, [("shape", "mean")]),
    "hyperexponential": (
        laws.Hyperexponential,
        [("probabilities", "rates"), ("probabilities", "means")],
    ),
    "uniform": (laws.Uniform, [("low", "high")]),
    "constant": (laws.Constant, [("value",), ("mean",)]),
    "lognormal": (laws.Lognormal, [("mean", "sd"), ("mu", "sigma")]),
    "empirical": (laws.Empirical, [("samples",), ("file",)]),
    "gamma": (
        laws.Gamma,
        [("shape", "mean"), ("shape", "scale"), ("shape", "rate"), ("mean", "sd")],
    ),
    "weibull": (laws.Weibull, [("shape", "scale"), ("shape", "mean")]),
    "triangular": (laws.Triangular, [("low", "mode", "high")]),
    "pareto": (laws.Pareto, [("shape", "scale"), ("shape", "mean")]),
    "coxian": (laws.Coxian, [("rates", "onward")]),
    "hyper-erlang": (laws.HyperErlang, [("probabilities", "shapes", "means")]),
    "phase-type": (laws.PhaseType, [("start", "generator")]),
    "scipy": (ScipyLaw, [("name", "arguments"), ("name", "arguments", "factor")]),
    "schedule": (Schedule, [("rates", "every")]),
}
_LAW_NAMES = {build: name for name, (build, _) in LAWS.items()}
# The keys of each table, in the order in which they are written.
_STATION_KEYS = ("servers", "capacity", "discipline", "when_full", "uptime", "downtime")
_CLASS_KEYS = (
    *("station", "population", "arrival", "batch", "service", "patience", "next"),
    *("shortest", "sample"),
)
_LAW_KEYS = ("arrival", "service", "patience", "uptime", "downtime")
FILE_KEYS = ("column", "encoding", "separator", "decimal", "sheet")
_SYNONYMS = {
    "deterministic": "constant",
    "fifo": "fcfs",
    "lifo": "lcfs",
    "siro": "random",
    "processorsharing": "ps",
    "sjf": "spt",
    "whenfull": "when_full",
    "phasetype": "phase-type",
    "hypererlang": "hyper-erlang",
    "min": "low",
    "max": "high",
    "std": "sd",
}
_TYPOGRAPHY = str.maketrans(
    dict.fromkeys("“”„", '"')
    | dict.fromkeys("‘’", "'")
    | dict.fromkeys("\u00a0\u202f\u3000", " ")
    | {"\u2212": "-", "\u200b": ""}
)
# What a word processor or a hasty hand leaves, outside TOML's own strings and comments.
_SLIPS = re.compile(
    r"""(?P<kept>\"{3}[\s\S]*?\"{3}|'{3}[\s\S]*?'{3}|"(?:\\.|[^"\\\n])*+"|'[^'\n]*+'|#.*)"""
    r"""|[“”„][^"“”„\n]*+["“”]|[‘’][^'‘’\n]*+['‘’]|[^\0-\x7f]"""
    r"|(?i:\b(?P<bare>capacity|servers)\s*=\s*unlimited\b)"
    r"|(?<![\w.+-])(?P<percentage>[0-9]++(?:\.[0-9]++)? ?%)"
)


def read_network(
    path: PathLike,
    *,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Network:
    """Read a network from a TOML file. Files of samples are looked for in its folder.

    The options describe those files, where a law does not itself. `encoding` is this file's too.

    >>> import tempfile
    >>> queue = Network({"A": Station(servers=2)}, {"job": CustomerClass("A", 4, arrival=6)})
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write_network(queue, f"{folder}/queue.toml")
    ...     read_network(f"{folder}/queue.toml").loads
    {'A': 0.75}
    """
    file = InputFile(Path(path), MAX_BYTES, encoding, separator, decimal, sheet)
    with located(str(path)):
        network = _network(load_toml(file.text, str(path)), file, file.path.stem)
    warn_all(map(_in_keys, file.warnings))
    return network


def read_model(path: PathLike, **options: Any) -> Model:
    """Return a network file's model, named after the file."""
    return dataclasses.replace(read_network(path, **options).to_model(), name=Path(path).stem)


def parse_network(text: str, *, name: str = "network") -> Network:
    """Read a network from TOML text. It never opens a file, so samples must be written inline.

    >>> parse_network('''
    ... [stations.A]
    ... [classes.job]
    ... station = "A"
    ... arrival = 3
    ... service = { law = "constant", value = 0.25 }
    ... ''').loads
    {'A': 0.75}
    """
    if len(text) > MAX_BYTES:
        raise TooLargeError(f"A network may have {MAX_BYTES:,} characters at most.")
    return _network(load_toml(plain_lines(text), name), None, name)


def parse_law(text: str) -> Any:
    """Read a law that is written as in a network file.

    >>> parse_law('{ law = "uniform", low = 1, high = 3 }')
    Uniform(low=1.0, high=3.0)
    """
    return read_law("the law", load_toml(f"law = {text.strip()}", "The law")["law"], None)


def write_network(network: Network, path: PathLike) -> None:
    """Save a network as a TOML file that `read_network` reads back unchanged."""
    write_text(path, network_to_toml(network))


def network_to_toml(network: Network) -> str:
    """Return a network as TOML text.

    >>> print(network_to_toml(Network({"A": Station()}, {"job": CustomerClass("A", 4, 3)})))
    [stations.A]
    <BLANKLINE>
    [classes.job]
    station = "A"
    arrival = 3.0
    service = 4.0
    <BLANKLINE>
    """
    network = require_network(network)
    usual = vars(Station())
    tables: dict[str, dict[str, Any]] = {}
    for name, station in network.stations.items():
        changed = {key: value for key, value in vars(station).items() if value != usual[key]}
        tables[f"stations.{toml_key(name)}"] = changed
    for name, kind in network.classes.items():
        keys = {key: getattr(kind, key) for key in _CLASS_KEYS}
        if kind.sample == len(kind.shortest):
            del keys["sample"]
        tables[f"classes.{toml_key(name)}"] = {key: value for key, value in keys.items() if value}
    return "\n".join(
        f"[{title}]\n" + "".join(f"{key} = {inline_toml(value)}\n" for key, value in keys.items())
        for title, keys in tables.items()
    )


def toml_key(name: str) -> str:
    """Write a name as a key, in quotes if it needs them."""
    return tomli_w.dumps({name: 0}).removesuffix(" = 0\n")


def inline_toml(value: Any) -> str:
    """Write a value on one line; tomli_w would give every law a table of its own.

    >>> inline_toml(laws.Erlang(2, 0.5))
    '{ law = "erlang", shape = 2, mean = 0.5 }'
    """
    if isinstance(value, laws.Exponential):
        value = value.rate
    elif isinstance(value, Law | Shifts):
        value = _as_table(value)
    if isinstance(value, Mapping):
        return f"{{ {', '.join(f'{toml_key(k)} = {inline_toml(v)}' for k, v in value.items())} }}"
    if isinstance(value, tuple):
        return f"[{', '.join(repr(x) if type(x) is float else inline_toml(x) for x in value)}]"
    value = "unlimited" if value == math.inf else value
    return tomli_w.dumps({"v": value}).removeprefix("v = ").rstrip("\n")


def _as_table(value: Any) -> dict[str, Any]:
    if isinstance(value, Shifts):
        return dataclasses.asdict(value)
    if type(value) not in _LAW_NAMES or getattr(value, "family", None):
        raise ModelError(f"A network file cannot hold the law {value!r}. Fit one to it instead.")
    keys = (item.name for item in dataclasses.fields(value) if item.name != "family")
    return {"law": _LAW_NAMES[type(value)], **{key: getattr(value, key) for key in keys}}


def mended(text: str) -> str:
    """Return TOML with its slips put right.

    >>> mended("next = { “a” = 20% }")
    'next = { "a" = "20%" }'
    """
    return _SLIPS.sub(_mended, text)


def _mended(slip: re.Match[str]) -> str:
    if slip["bare"]:
        return f'{slip["bare"]} = "unlimited"'
    if slip["percentage"]:
        return f'"{slip["percentage"]}"'
    return slip["kept"] or slip[0].translate(_TYPOGRAPHY)


def load_toml(text: str, source: str) -> dict[str, Any]:
    """Return the tables of a text as they are written, or say where it is not TOML."""
    try:
        return tomllib.loads(mended(text))
    except ValueError as error:
        problem = str(error)
    except RecursionError:
        problem = "brackets are nested too deeply"
    place = re.search(r"at line (\d+)", problem)
    line = text.split("\n")[int(place[1]) - 1].strip() if place else ""
    hint = ""
    if re.search(r"=\s*\d+,\d|=\s*\.\d|\d\s*[/%]", line):
        hint = ' Write numbers as 0.5, or in quotes as "1/2".'
    elif re.search(r"=\s*[^\W\d]", line):
        hint = ' Put words in quotes, as in station = "A".'
    shown = f", in {quoted(line)}" if line else ""
    raise FileError(f"{source} is not valid TOML: {problem}{shown}.{hint}")


def _network(document: dict[str, Any], origin: InputFile | None, name: str) -> Network:
    document = _keys(document, ("stations", "classes", "name"), kind="table")
    station_tables, class_tables = _tables(document, "stations"), _tables(document, "classes")
    stations = {title: read_station(title, keys, origin) for title, keys in station_tables.items()}
    classes = {
        title: read_class(title, keys, stations, class_tables, origin)
        for title, keys in class_tables.items()
    }
    return Network(stations, classes, name=str(document.get("name", name)))


def read_station(name: str, table: dict[str, Any], origin: InputFile | None = None) -> Station:
    """Read one station's table."""
    with located(f"[stations.{name}]"):
        return Station(**_values(table, _STATION_KEYS, origin))


def read_class(
    name: str,
    table: dict[str, Any],
    stations: Mapping[str, Any],
    classes: Mapping[str, Any],
    origin: InputFile | None = None,
) -> CustomerClass:
    """Read one class's table, spelling the names in it as `stations` and `classes` do."""
    with located(f"[classes.{name}]"):
        keys = _values(table, _CLASS_KEYS, origin)
        for key, example in (("station", f'"{next(iter(stations), "A")}"'), ("service", "2.5")):
            if key not in keys and "shortest" not in keys:
                raise ModelError(f"{key} is missing. Add a line such as {key} = {example}.")
        keys["station"] = spelling(keys.get("station"), stations)
        keys["next"] = _routes(keys.get("next"), classes)
        if isinstance(keys.get("shortest"), list):
            keys["shortest"] = [spelling(each, classes) for each in keys["shortest"]]
        return CustomerClass(**keys)


def _values(
    table: dict[str, Any], known: Iterable[str], origin: InputFile | None
) -> dict[str, Any]:
    """Read a table's laws, words and numbers. Names are left as they are."""
    keys = _keys(table, known)
    for key, value in keys.items():
        if key in _LAW_KEYS:
            keys[key] = read_law(key, value, origin)
        elif key in ("discipline", "when_full"):
            keys[key] = plain_word(value)
        elif key == "servers" and isinstance(value, dict):
            keys[key] = _shifts(value)
        elif key not in ("station", "next", "shortest"):
            keys[key] = _number(value)
    return keys


def _shifts(table: dict[str, Any]) -> Shifts:
    with located("servers"):
        keys = _keys(table, ("shifts", "every"))
        if len(keys) < 2:
            raise ModelError("give both keys, as in { shifts = [3, 8, 5], every = 4.0 }.")
        return Shifts(_number(keys["shifts"]), _number(keys["every"]))


def _tables(document: dict[str, Any], kind: str) -> dict[str, dict[str, Any]]:
    tables = document.get(kind)
    if not isinstance(tables, dict) or not tables:
        raise ModelError(f"A network needs one or more tables headed [{kind}.NAME].")
    for name, table in tables.items():
        if not name.isprintable():
            raise ModelError(f"[{kind}] {quoted(name)}: a name must be printable text.")
        if not isinstance(table, dict):
            raise ModelError(f"[{kind}] {name}: put each entry in a table headed [{kind}.NAME].")
    return tables


def plain_word(value: Any) -> str:
    """Return a key or a word as it is documented, however it is spelled."""
    word = re.sub(r"[-_ ]", "", fold(str(value)))
    return _SYNONYMS.get(word, word)


def _keys(table: dict[str, Any], known: Iterable[str], kind: str = "key") -> dict[str, Any]:
    """Return a table with its keys as they are documented, whatever their letter case."""
    keys: dict[str, Any] = {}
    for key, value in table.items():
        word = plain_word(key)
        if word not in known:
            raise ModelError(unknown_name(kind, key, known))
        if word in keys:
            raise ModelError(f"{word} is given twice, in different spellings.")
        keys[word] = value
    return keys


def spelling(name: Any, declared: Mapping[str, Any]) -> Any:
    """Return a name as it was declared, if it differs from exactly one in letter case alone."""
    if type(name) is int:
        name = str(name)
    if not isinstance(name, str) or name in declared:
        return name
    alike = [other for other in declared if fold(other) == fold(name)]
    return alike[0] if len(alike) == 1 else name


def _number(value: Any) -> Any:
    """Read numbers in quotes, such as "1/3" and "25%". What is left is refused by its key."""
    if isinstance(value, list):
        return [_number(item) if isinstance(item, str | list) else item for item in value]
    if not isinstance(value, str):
        return value
    number = to_float(with_point(value))
    return value if number is None else number


def _routes(routes: Any, classes: Mapping[str, Any]) -> Any:
    if isinstance(routes, str):
        routes = {routes: 1.0}
    if not isinstance(routes, dict):
        return routes
    spelled = {spelling(name, classes): _number(share) for name, share in routes.items()}
    if len(spelled) < len(routes):
        raise ModelError("next: a class is given twice, in different spellings.")
    return spelled


def read_law(key: str, value: Any, origin: InputFile | None = None) -> Any:
    """Return the law that a table gives. Anything else is left for its owner to check."""
    if not isinstance(value, dict):
        return _number(value)
    with located(key):
        named = [given for given in value if plain_word(given) == "law"]
        if not named:
            raise ModelError('law is missing, as in { law = "erlang", shape = 2, mean = 0.5 }.')
        name = plain_word(value[named[0]])
        if name not in LAWS:
            raise ModelError(unknown_name("law", value[named[0]], LAWS))
        build, forms = LAWS[name]
        known = chain(["law"], *forms, FILE_KEYS if name == "empirical" else ())
        keys = _keys(value, list(dict.fromkeys(known)))
        del keys["law"]
        about_file = {key: keys.pop(key) for key in FILE_KEYS if key in keys and "file" in keys}
        if set(keys) not in map(set, forms):
            choices = ", or ".join(" and ".join(form) for form in forms)
            raise ModelError(f"the {name} law takes {choices}; it has {', '.join(keys) or 'none'}.")
        if "file" in keys:
            return laws.Empirical(tuple(_samples(keys["file"], about_file, origin)))
        return build(**_own_terms(name, {key: _number(item) for key, item in keys.items()}))


def _own_terms(law: str, keys: dict[str, Any]) -> dict[str, Any]:
    """Turn a law's other way of being given into the arguments of its class."""
    if law == "exponential" and "mean" in keys:
        return {"rate": 1 / checked_number("mean", keys["mean"])}
    if law == "constant" and "mean" in keys:
        return {"value": keys["mean"]}
    if law == "gamma":
        return _gamma_terms({key: checked_number(key, value) for key, value in keys.items()})
    if law in ("weibull", "pareto") and "mean" in keys:
        unit = (laws.Weibull if law == "weibull" else laws.Pareto)(keys["shape"], 1)
        return {"shape": unit.shape, "scale": checked_number("mean", keys["mean"]) / unit.mean}
    if law == "hyperexponential" and "means" in keys:
        rates = [1 / mean for mean in laws.checked_list("means", keys["means"])]
        return {"probabilities": keys["probabilities"], "rates": rates}
    if "mu" in keys:
        mu, sigma = keys["mu"], checked_number("sigma", keys["sigma"])
        if type(mu) not in (int, float) or not abs(mu) <= 100 or sigma > 10:
            raise ModelError("mu must be a number from -100 to 100, and sigma at most 10.")
        mean = math.exp(mu + sigma**2 / 2)
        return {"mean": mean, "sd": mean * math.sqrt(math.expm1(sigma**2))}
    return keys


def _gamma_terms(keys: dict[str, float]) -> dict[str, float]:
    if "sd" in keys:
        return {"shape": (keys["mean"] / keys["sd"]) ** 2, "mean": keys["mean"]}
    shape = keys["shape"]
    mean = keys.get("mean") or shape * keys.get("scale", 1) / keys.get("rate", 1)
    return {"shape": shape, "mean": mean}


def _samples(file: Any, about: dict[str, Any], origin: InputFile | None) -> list[float]:
    if origin is None:
        raise ModelError("file: text alone cannot name a file. Write samples = [...] in its place.")
    if not isinstance(file, str) or not file.isprintable():
        raise ModelError(f"file must be a file's name in quotes, not {file!r}.")
    relative = PurePosixPath(file.replace("\\", "/"))
    if PureWindowsPath(file).anchor or ".." in relative.parts:
        raise ModelError(f"file: {quoted(file)} must be in the network's folder, or one below it.")
    try:
        column, said = about.pop("column", None), {key: str(text) for key, text in about.items()}
        beside = origin.beside(origin.path.parent / relative)
        return read_samples(dataclasses.replace(beside, **said), column)  # type: ignore[arg-type]
    except (FileError, ParameterError) as error:
        raise ModelError(f"file: {_in_keys(str(error))}") from None


def _in_keys(message: str) -> str:
    """Word the options for a file of samples as the keys beside it."""

    def spelled(key: str, *value: Any) -> str | None:
        return f"{key} = {inline_toml(value[0])}" if value else None

    return reworded(message, spelled)
