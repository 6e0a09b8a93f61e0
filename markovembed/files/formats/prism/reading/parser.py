"""Text to the parts in `syntax`, with the line and column of anything that is wrong."""

import functools
import math
import re
import threading
from typing import Any

from lark import Lark, Token, Tree, UnexpectedInput, UnexpectedToken
from lark.exceptions import VisitError
from lark.visitors import Transformer_NonRecursive, v_args

from markovembed.embedding.domain import LARGEST_INTEGER
from markovembed.errors import FileError
from markovembed.files.formats.prism.reading import grammar
from markovembed.files.formats.prism.reading.syntax import (
    BOOL,
    DOUBLE,
    INT,
    Assignment,
    Command,
    Declared,
    Module,
    Node,
    Place,
    Reward,
    Rewards,
    Text,
    Update,
    Variable,
    literal,
)
from markovembed.support.cache import cache_folder

_OTHER_KINDS = {
    "mdp": "a Markov decision process (MDP)",
    "nondeterministic": "a Markov decision process (MDP)",
    "ctmdp": "a continuous-time Markov decision process (CTMDP)",
    "pomdp": "a partially observable Markov decision process (POMDP)",
    "pta": "a probabilistic timed automaton (PTA)",
    "popta": "a partially observable probabilistic timed automaton (POPTA)",
    "ma": "a Markov automaton (MA)",
    "lts": "a labelled transition system (LTS)",
    "smg": "a stochastic game (SMG)",
    "csg": "a concurrent stochastic game (CSG)",
    "tptg": "a timed stochastic game (TPTG)",
}
_OTHER_OPERATORS = {"multi": "a multi-objective query", "LRA": "Storm's LRA; write S"}
_NEEDS_BRACKETS = ("=>", "^", "||", "|||")
_TERMINALS = {"NAME": "a name", "NUMBER": "a number", "STRING": "a name in quotes"}
_TERMINALS |= {"PRIMED": "a variable with a prime, as in x'", "$END": "the end"}
_MOST_EXPECTED = 5
_parsing = threading.Lock()


def other_kind(place: Place, kind: str) -> FileError:
    return place.error(f"this is {kind}. Only a DTMC or a CTMC can be read.")


@v_args(inline=True)
class _Expressions(Transformer_NonRecursive):
    """Each method is named after a rule of the grammar, and is given that rule's parts."""

    def __init__(self, source: str) -> None:
        super().__init__(visit_tokens=False)
        self.begin(source)

    def begin(self, source: str) -> None:
        self._source, self._text = source, Text()

    def _at(self, token: Any) -> Place:
        return Place(self._source, token.line, token.column)

    def start(self, *_: Any) -> Text:
        return self._text

    def number(self, token: Token) -> Node:
        value, place = float(token), self._at(token)
        if not math.isfinite(value) or (token.isdigit() and value > 2**53):
            raise place.error("this number is too large.")
        return literal(int(value) if token.isdigit() else value, place)

    def truth(self, token: Token) -> Node:
        return literal(token == "true", self._at(token))

    def name(self, token: Token) -> Node:
        return Node("name", self._at(token), value=str(token))

    def call(self, function: Token, *operands: Node) -> Node:
        return Node("call", self._at(function), *operands, value=str(function))

    def negative(self, operand: Node) -> Node:
        if operand.op == "literal" and operand.type != BOOL:
            return literal(-operand.value, operand.place)
        return Node("negative", operand.place, operand)

    def binary(self, left: Node, sign: Token, right: Node) -> Node:
        return Node("pow" if sign == "^" else str(sign), self._at(sign), left, right)

    def sum(self, first: Node, *rest: Any) -> Node:
        signs, terms = rest[::2], rest[1::2]
        signed = (self.negative(term) if sign == "-" else term for sign, term in zip(signs, terms))
        return Node("+", first.place, first, *signed)

    def logical_not(self, operand: Node) -> Node:
        return Node("!", operand.place, operand)

    def conjunction(self, *operands: Node) -> Node:
        return Node("&", operands[0].place, *operands)

    def disjunction(self, *operands: Node) -> Node:
        return Node("|", operands[0].place, *operands)

    def implies(self, left: Node, right: Node) -> Node:
        return self.disjunction(self.logical_not(left), right)

    def iff(self, left: Node, right: Node) -> Node:
        return Node("=", left.place, self.logical_not(left), self.logical_not(right))

    def conditional(self, *operands: Node) -> Node:
        return Node("?", operands[0].place, *operands)

    def constant_type(self, *words: Token) -> str:
        return {"const": INT, "int": INT, "bool": BOOL}.get(words[-1], DOUBLE)

    def constant(self, kind: str, name: Token, value: Node | None) -> None:
        self._text.constants.append(Declared(str(name), self._at(name), value, kind))

    def label(self, name: Token, value: Node) -> None:
        self._text.labels.append(Declared(name[1:-1], self._at(name), value))


@v_args(inline=True)
class _Models(_Expressions):
    def kind(self, word: Token) -> None:
        name = "ctmc" if word in ("ctmc", "stochastic") else "dtmc"
        self._text.kinds.append(Declared(name, self._at(word), None))

    def formula(self, name: Token, value: Node) -> None:
        self._text.formulas.append(Declared(str(name), self._at(name), value))

    def global_variable(self, variable: Variable) -> None:
        self._text.globals.append(variable)

    def ranged(self, name: Token, low: Node, high: Node, start: Node | None) -> Variable:
        return Variable(str(name), self._at(name), INT, low, high, start)

    def boolean(self, name: Token, start: Node | None) -> Variable:
        place = self._at(name)
        return Variable(str(name), place, BOOL, literal(0, place), literal(1, place), start)

    def unranged(self, name: Token, start: Node | None) -> Variable:
        ends = (literal(sign * LARGEST_INTEGER, self._at(name)) for sign in (-1, 1))
        return self.ranged(name, next(ends), next(ends), start)

    def module(self, name: Token, *parts: Any) -> None:
        variables = tuple(part for part in parts if isinstance(part, Variable))
        commands = tuple(part for part in parts if isinstance(part, Command))
        self._text.modules.append(Module(str(name), self._at(name), variables, commands))

    def renamed(self, name: Token, base: Token, *pairs: tuple[str, str]) -> None:
        self._text.modules.append(Module(str(name), self._at(name), base=str(base), renaming=pairs))

    def pair(self, old: Token, new: Token) -> tuple[str, str]:
        return str(old), str(new)

    def action(self, bracket: Token, name: Token | None) -> tuple[Place, str]:
        return self._at(bracket), str(name or "")

    def command(self, action: tuple[Place, str], guard: Node, *updates: Any) -> Command:
        place, name = action
        weighed = (Update(weight or literal(1, place), changes) for weight, changes in updates)
        return Command(place, name, guard, tuple(weighed))

    def sure(self, assignments: tuple) -> tuple:
        return None, assignments

    def weighted(self, weight: Node, assignments: tuple) -> tuple:
        return weight, assignments

    def interval(self, bracket: Token, *_: Any) -> None:
        raise other_kind(self._at(bracket), "an interval Markov chain (IDTMC)")

    def update(self, *parts: Any) -> tuple[Assignment, ...]:
        return tuple(part for part in parts if isinstance(part, Assignment))

    def assignment(self, primed: Token, value: Node) -> Assignment:
        return Assignment(Node("name", self._at(primed), value=primed[:-1].strip()), value)

    def rewards(self, word: Token, name: Token | None, *items: Reward) -> None:
        self._text.rewards.append(Rewards(name[1:-1] if name else "", self._at(word), items))

    def reward(self, action: tuple[Place, str] | None, guard: Node, amount: Node) -> Reward:
        return Reward(action[1] if action else None, guard, amount)

    def init(self, condition: Node) -> None:
        self._text.starts.append(condition)

    def system(self, composed: Node) -> None:
        self._text.systems.append(composed)

    def names(self, *names: Token) -> frozenset[str]:
        return frozenset(map(str, names))

    def parallel(self, *parts: Node) -> Node:
        return Node("parallel", parts[0].place, *parts)

    def interleaved(self, *parts: Node) -> Node:
        return Node("parallel", parts[0].place, *parts, value=frozenset())

    def restricted(self, left: Node, shared: frozenset[str], right: Node) -> Node:
        return Node("parallel", left.place, left, right, value=shared)

    def hidden(self, process: Node, names: frozenset[str]) -> Node:
        return self.relabelled(process, *((name, "") for name in names))

    def relabelled(self, process: Node, *pairs: tuple[str, str]) -> Node:
        return Node("relabelled", process.place, process, value=dict(pairs))


@v_args(inline=True)
class _Properties(_Expressions):
    """A path's first operands are its times, and its value has the relation of each to the time."""

    def __init__(self, source: str, text: str) -> None:
        super().__init__(source)
        self._written = text

    @v_args(meta=True)
    def property(self, meta: Any, parts: list[Any]) -> None:
        written = re.sub(r"\s*(//.*)?\n\s*", " ", self._written[meta.start_pos : meta.end_pos])
        name = parts[0][1:-1] if len(parts) == 2 else written
        self._text.properties.append(Declared(name, self._at(meta), parts[-1]))

    def quoted(self, name: Token) -> Node:
        return Node("quoted", self._at(name), value=name[1:-1])

    def any_time(self) -> dict[str, Node]:
        return {}

    def one_sided(self, sign: Token, time: Node) -> dict[str, Node]:
        return self.between(time, time) if sign == "=" else {str(sign): time}

    def between(self, first: Node, last: Node) -> dict[str, Node]:
        return {">=": first, "<=": last}

    def prefix(self, sign: Token, times: dict[str, Node], *operands: Node) -> Node:
        return Node(str(sign), self._at(sign), *times.values(), *operands, value=tuple(times))

    def infix(self, left: Node, sign: Token, times: dict[str, Node], right: Node) -> Node:
        return self.prefix(sign, times, left, right)

    def value_asked(self) -> None:
        return None

    def bound_asked(self, sign: Token, bound: Node) -> tuple[Token, Node]:
        return sign, bound

    def states(self, condition: Node, *words: Token) -> tuple[Node, str]:
        return condition, "range" if len(words) > 1 else str(words[0]) if words else "state"

    def _asked(self, node: Node, query: Any, states: tuple[Node, str] | None) -> Node:
        if query:
            node = Node("bound", node.place, node, query[1], value=str(query[0]))
        if states:
            node = Node("filter", node.place, node, states[0], value="&" if query else states[1])
        return node

    def probability(self, sign: Token, query: Any, path: Node, states: Any) -> Node:
        return self._asked(Node("P", self._at(sign), path), query, states)

    def steady(self, sign: Token, query: Any, condition: Node, states: Any) -> Node:
        return self._asked(Node("S", self._at(sign), condition), query, states)

    def structure(self, which: Node) -> Node:
        return which

    def earned(self, *parts: Any) -> tuple:
        return parts

    def reward(self, sign: Token, which: Any, query: Any, earned: tuple, states: Any) -> Node:
        node = Node(f"R[{earned[0]}]", self._at(sign), *earned[1:], value=which)
        return self._asked(node, query, states)

    def mean_time(self, sign: Token, _: Token, target: Node) -> Node:
        return Node("T", self._at(sign), target)

    def quantified(self, sign: Token, _: Node) -> None:
        raise self._at(sign).error("CTL's operators A and E are not supported. Use P>=1 or P>0.")

    def filter(self, word: Token, name: Token, operand: Node, states: Node | None) -> Node:
        place = self._at(word)
        return Node("filter", place, operand, states or literal(True, place), value=str(name))


def parse_model(text: str, source: str) -> Text:
    """Read a model file.

    >>> parse_model("dtmc module coin up : bool; endmodule", "coin.pm").modules[0].name
    'coin'
    """
    with _parsing:
        parser, builder = _model_parser()
        builder.begin(source)
        return _parsed(parser, text, source)


def parse_properties(text: str, source: str) -> Text:
    """Read a property file, or one property."""
    tree: Tree = _parsed(_property_parser(), text, source)
    try:
        return _Properties(source, text).transform(tree)
    except VisitError as error:
        raise error.orig_exc from None


@functools.cache
def _model_parser() -> tuple[Lark, _Models]:
    """It builds the parts while it parses, since the tree of a large file would fill the memory."""
    builder = _Models("")
    return _parser("models", grammar.MODEL, transformer=builder), builder


@functools.cache
def _property_parser() -> Lark:
    return _parser("properties", grammar.PROPERTIES, propagate_positions=True)


def _parser(name: str, rules: str, **options: Any) -> Lark:
    """Its tables take longer to make than most files to read, so Lark keeps them on disk."""
    folder = cache_folder("grammars")
    return Lark(rules, parser="lalr", cache=bool(folder) and f"{folder}/{name}.lark", **options)


def _parsed(parser: Lark, text: str, source: str) -> Any:
    try:
        return parser.parse(text)
    except UnexpectedInput as error:
        raise _syntax_error(parser, error, text, source) from None


def _syntax_error(parser: Lark, error: Any, text: str, source: str) -> FileError:
    place, start = Place(source, error.line, error.column), error.pos_in_stream or 0
    is_token = isinstance(error, UnexpectedToken)
    word = str(error.token) if is_token else text[start]
    if word in _OTHER_KINDS:
        return other_kind(place, _OTHER_KINDS[word])
    for name, what in _OTHER_OPERATORS.items():
        if re.search(rf"\b{name}\b", text[max(start - 20, 0) : start + len(word)]):
            return place.error(f"this is {what}, which is not supported.")
    if not word:
        lines = text.rstrip().split("\n")
        place = Place(source, len(lines), len(lines[-1]) + 1)
    found = f"{word[:40]!r} is not expected here" if word else "the text ends too soon"
    expected = sorted({_shown(parser, name) for name in error.accepts}) if is_token else []
    if word in _NEEDS_BRACKETS:
        found += ". If operators follow one another, put brackets round one"
    elif "';'" in expected and len(expected) > _MOST_EXPECTED:
        found += ". An operator or a ';' may be missing"
    elif 0 < len(expected) <= _MOST_EXPECTED:
        found += f". Expected {' or '.join(expected)}"
    return place.error(f"syntax error: {found}.")


def _shown(parser: Lark, terminal: str) -> str:
    return _TERMINALS.get(terminal) or repr(parser.get_terminal(terminal).pattern.value)
