"""A study on disk: one line of JSON that says what it is, then one line for each finished job.

Lines are only ever appended, so a job costs the same to save however long the study is, and a
process killed while writing spoils nothing but its own last line, which the next run skips.
"""

import json
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from markovembed.errors import FileError, TooLargeError
from markovembed.execution.earlier import Evidence, agree, evidence, has_estimates, sample
from markovembed.support.atomic import PathLike, require_writable, write_text
from markovembed.support.cache import source_hash
from markovembed.support.checks import warn_all
from markovembed.support.fingerprint import Fingerprint
from markovembed.support.seeds import resolve_seed

FORMAT = "markovembed-study"
VERSION = 1
MAX_BYTES = 2**30
_MAX_HEADER_BYTES = 2**26
_ELSEWHERE = "Give another file name"


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, Mapping):
        return dict(value)
    raise TypeError(f"A study cannot hold a {type(value).__name__}: it is not JSON.")


def _encode(value: Any) -> str:
    return json.dumps(value, default=_plain, separators=(",", ":"))


def _decode(line: bytes) -> dict[str, Any]:
    """Return the object on a line, or an empty one if the line is torn or damaged."""
    try:
        value = json.loads(line)
    except (ValueError, RecursionError):
        return {}
    return value if isinstance(value, dict) else {}


def _shown(value: Any) -> str:
    text = "not set" if value is None else json.dumps(value)
    return text if len(text) <= 60 else f"{text[:57]}..."


def _differences(name: str, saved: Any, wanted: Any) -> Iterator[str]:
    if isinstance(saved, dict) and isinstance(wanted, dict):
        for key in {**saved, **wanted}:
            yield from _differences(f"{name}.{key}".lstrip("."), saved.get(key), wanted.get(key))
    elif saved != wanted and _encode(saved) != _encode(wanted):  # NaN equals itself here
        yield f"{name or 'the settings'} was {_shown(saved)} and is now {_shown(wanted)}"


class StudyStore(Mapping[str, Any]):
    """The results of a study's finished jobs, by job key, kept in a file.

    `kind` names the sort of study, `identity` is the model's fingerprint, and `settings` holds
    whatever else the results depend on. An existing file must agree on all of them, and on the
    seed. With `seed=None` the saved seed is adopted, or a fresh one drawn: read it from `.seed`.
    Jobs that another version of markovembed saved appear only after `confirm`.

    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     study = dict(path=f"{folder}/study.jsonl", kind="sweep", identity="a1b2")
    ...     _ = StudyStore(**study, seed=7).save("C=2", {"jobs": 1.5})
    ...     resumed = StudyStore(**study)
    >>> resumed.seed, dict(resumed)
    (7, {'C=2': {'jobs': 1.5}})
    """

    def __init__(
        self,
        path: PathLike,
        *,
        kind: str,
        identity: Any,
        seed: int | None = None,
        settings: Mapping[str, Any] | None = None,
    ) -> None:
        self.path = Path(path)
        self.seed = resolve_seed(seed)
        self._study = json.loads(
            _encode({"kind": kind, "identity": identity, "settings": settings or {}})
        )
        self._fingerprints = {
            name: value
            for name, value in {"identity": identity, **(settings or {})}.items()
            if isinstance(value, Fingerprint)
        }
        if self._fingerprints:
            self._study["build"] = f"{source_hash()[:16]}-{sys.implementation.cache_tag}"
        self._results: dict[str, Any] = {}
        self._unconfirmed: dict[str, Any] = {}
        self._evidence: Evidence | None = None  # set only for a file from another version
        self._tested: list[str] = []
        self._lock = threading.Lock()
        require_writable(path)
        self._started = self._load(adopt_seed=seed is None)

    def __getitem__(self, key: str) -> Any:
        return self._results[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def __bool__(self) -> bool:
        return True  # `if store:` asks whether there is one, not whether it is empty

    def superseded(self, key: str) -> Any:
        """Return what was saved under a key that this version no longer runs, or None."""
        return self._results.get(key, self._unconfirmed.get(key))

    def save(self, key: str, result: Any) -> Any:
        """Append a job's result, and return it as a resumed study would read it back."""
        with self._lock:
            # The file starts with the first result, so a run refused early leaves nothing behind.
            # It starts again if the same study, run twice at once, has finished and removed it.
            if not (self._started and self.path.exists() or self._load(adopt_seed=False)):
                header = {"format": FORMAT, "version": VERSION, "seed": self.seed, **self._study}
                write_text(self.path, _encode(header) + "\n")
            self._started = True
            # Under another version's first line, a job says for itself which model it is of.
            own = {"fingerprints": self._fingerprints} if self._evidence else {}
            line = _encode({"job": key, "result": result, **own})
            self._append(line.encode() + b"\n")
            self._results[key] = json.loads(line)["result"]
            return self._results[key]

    def confirm(self, keys: Iterable[str], run: Callable[[list[str]], dict[str, Any]]) -> None:
        """Test those of these jobs that another version saved, by `run`ning some of them again."""
        saved = {key: self._unconfirmed[key] for key in keys if key in self._unconfirmed}
        testable = [key for key in saved if has_estimates(saved[key])]

        def rerun(chosen: list[str]) -> dict[str, Any]:
            fresh = json.loads(_encode(run(chosen)))
            if differing := [key for key in chosen if not agree(saved[key], fresh[key])]:
                self._contradicted(differing[0])
            self._tested += chosen
            return fresh

        if self._evidence is Evidence.SAME:
            rerun([] if self._tested else testable[:1])
            self._results |= saved
        elif self._evidence is Evidence.BUILT_IN:
            rerun(sample(testable, self._tested))
            self._results |= {key: saved[key] for key in testable}
        else:
            fresh = rerun(sample(testable))  # first, since most edits show there
            fresh |= rerun([key for key in testable if key not in fresh])
            for key, result in fresh.items():
                self.save(key, result)
        for key in saved:
            del self._unconfirmed[key]

    def _contradicted(self, key: str) -> None:
        found = f"job {key!r} gives other numbers than another version of markovembed saved"
        if self._evidence is not Evidence.SAME:
            raise self._refusal([f"the model has changed, or the method has: {found}"])
        warn_all(
            [
                f"In {self.path}, {found}. The model is the same, so the saved jobs are used. "
                f"{_ELSEWHERE} to compute them all by this version's methods."
            ]
        )

    def _append(self, line: bytes) -> None:
        try:
            with self.path.open("a+b") as file:
                file.seek(-1, 2)
                file.write(line if file.read(1) == b"\n" else b"\n" + line)
        except OSError as error:
            raise FileError(f"Cannot add to {self.path}: {error.strerror or error}.") from error

    def _load(self, adopt_seed: bool) -> bool:
        """Read the file, and say whether there was a study in it."""
        try:
            size = self.path.stat().st_size if self.path.exists() else 0
            if size == 0:
                return False
            with self.path.open("rb") as file:
                self._check(_decode(file.readline(_MAX_HEADER_BYTES)), adopt_seed)
                if size > MAX_BYTES:
                    raise TooLargeError(
                        f"{self.path} has {size:,} bytes; a study may have {MAX_BYTES:,}."
                    )
                for record in map(_decode, file):
                    if isinstance(record.get("job"), str) and "result" in record:
                        self._take(record)
        except OSError as error:
            raise FileError(f"Cannot read {self.path}: {error.strerror or error}.") from error
        return True

    def _take(self, record: dict[str, Any]) -> None:
        key, result, own = record["job"], record["result"], record.get("fingerprints")
        if own == self._fingerprints or not (own or self._evidence):
            self._results[key] = result
            self._unconfirmed.pop(key, None)
        elif own is None:
            self._unconfirmed[key] = result
        elif self._evidence is Evidence.BUILT_IN:  # the model differs from one that passed
            self._evidence = Evidence.NONE

    def _check(self, header: dict[str, Any], adopt_seed: bool) -> None:
        if header.get("format") != FORMAT:
            raise FileError(
                f"{self.path} exists and is not a saved study, so it is left as it is. "
                f"{_ELSEWHERE}."
            )
        if header.get("version") != VERSION:
            raise FileError(
                f"{self.path} is a study in format version {_shown(header.get('version'))}, and "
                f"this markovembed reads version {VERSION}. {_ELSEWHERE}, or upgrade markovembed."
            )
        seed = header.get("seed")
        if type(seed) is not int or not 0 <= seed < 2**64:
            raise FileError(f"The first line of {self.path} has no valid seed. {_ELSEWHERE}.")
        if adopt_seed:
            self.seed = seed
        changes = list(_differences("the kind of study", header.get("kind"), self._study["kind"]))
        if not changes:
            changes += self._changed_contents(header)
            changes += _differences("the seed", seed, self.seed)
        if changes:
            raise self._refusal(changes)

    def _changed_contents(self, header: dict[str, Any]) -> Iterator[str]:
        settings = header["settings"] if isinstance(header.get("settings"), dict) else {}
        saved = {"identity": header.get("identity"), **settings}
        wanted = {"identity": self._study["identity"], **self._study["settings"]}
        doubts = [mark.doubt for mark in self._fingerprints.values() if mark.doubt]
        if self._fingerprints and header.get("build") != self._study["build"]:
            pairs = [(saved.pop(name, None), mark) for name, mark in self._fingerprints.items()]
            self._evidence = evidence(pairs, first_version="build" not in header)
            wanted = {name: wanted[name] for name in wanted if name not in self._fingerprints}
        elif doubts:
            raise FileError(
                f"Cannot resume {self.path}: {doubts[0]}, so there is no telling whether the "
                "model has changed. Read files and settings once, outside the model's functions, "
                f"into numbers or arrays. {_ELSEWHERE} to start a new study."
            )
        if saved.pop("identity", None) != wanted.pop("identity", None):
            yield "the model has changed since it was saved"
        yield from _differences("", saved, wanted)

    def _refusal(self, changes: list[str]) -> FileError:
        return FileError(
            f"Cannot resume {self.path}: {'; '.join(changes[:8])}. "
            f"{_ELSEWHERE} to start a new study, or repeat the run as it was."
        )
