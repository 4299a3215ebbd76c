"""JSGF grammars: rules, alternatives with weights, groups, options, repeats and tail recursion."""

import codecs
import gc
import math
import re
from pathlib import Path
from typing import NamedTuple, NoReturn

from hybrid import limits
from hybrid.errors import HybridError
from hybrid.files import read_bytes, read_text
from hybrid.language.grammar import Edge, Grammar, trimmed
from hybrid.language.text import words_of

_TOKEN = re.compile(
    r"(?P<skip>\s+|//[^\n]*|/\*.*?\*/|\{(?:\\.|[^\\}])*\}|\#JSGF[^;\n]*;?)"
    r"|(?P<rule><[^<>\s]+>)|(?P<weight>/[^/\n]*/)|(?P<sign>[=;|*+()\[\]])"
    r'|(?P<word>"(?:\\.|[^"\\\n])*"|[^\s=;|*+()\[\]<>{}/"]+)|(?P<stray>.)',
    re.DOTALL | re.IGNORECASE,
)


class _Token(NamedTuple):
    kind: str
    text: str
    line: int


class _Node(NamedTuple):
    """`kind` is word, rule, sequence, choice, "[" for an option, or "*" or "+" for a repeat."""

    kind: str
    token: _Token
    parts: tuple["_Node", ...] = ()
    weights: tuple[float, ...] = ()


def read_jsgf(path: Path, encoding: str | None = None) -> Grammar:
    """Where the file is not Unicode, the encoding that its header names is used."""
    declared = re.match(rb"\s*#JSGF[ \t]+\S+[ \t]+([\w.:-]+)", read_bytes(path), re.IGNORECASE)
    named = _python_encoding(declared[1].decode()) if declared else None
    was_collecting = gc.isenabled()
    gc.disable()  # it would scan a large grammar's million nodes again and again
    try:
        return parse_jsgf(read_text(path, encoding or named), str(path))
    finally:
        if was_collecting:
            gc.enable()


def _python_encoding(name: str) -> str | None:
    """From Java's name for it. None if there is none, or if it cannot help with other bytes."""
    known = {"jis": "iso2022_jp", "sjis": "shift_jis"}.get(name.lower(), name)
    try:
        found = codecs.lookup(re.sub(r"(?i)^(ms|x-windows-)(?=\d)", "cp", known)).name
    except LookupError:
        return None
    return None if found.startswith(("utf", "ascii")) else found


def parse_jsgf(text: str, name: str) -> Grammar:
    """The sentences of all public rules."""
    parser = _Parser(text, name)
    builder = _Builder(parser)
    sizes = dict[str, int]()
    for rule in parser.public:
        parser.check_size(rule, _least_parts(parser, _Node("rule", rule), sizes, 0))
    for rule in parser.public:
        builder.build(_Node("rule", rule), 0, 1, {}, 0)
    if not Grammar(builder.edges, 1).words:
        raise HybridError(
            f"{name} has no public rule with words; add one: public <answer> = yes | no;"
        )
    grammar = trimmed(Grammar(builder.edges, 1))
    if not grammar.words:
        raise HybridError(
            f"{name} accepts nothing: every way through it meets <VOID>, a weight of 0 or a rule "
            "that never ends; mend its public rules"
        )
    return grammar


class _Parser:
    def __init__(self, text: str, name: str) -> None:
        self.name = name
        self.tokens = []
        line = 1
        for match in _TOKEN.finditer(text):
            if match.lastgroup != "skip":
                kind = match[0] if match.lastgroup == "sign" else str(match.lastgroup)
                self.tokens.append(_Token(kind, match[0], line))
            line += match[0].count("\n")
        self.tokens.append(
            _Token("end", "the end of the file", self.tokens[-1].line if self.tokens else 1)
        )
        self.tokens.reverse()
        self.rules: dict[str, _Node] = {}
        self.public: list[_Token] = []
        self.prefixes: tuple[str, ...] = ()  # by which its rules may be named in full
        while self.tokens[-1].kind != "end":
            self._statement()

    def fail(self, token: _Token, problem: str) -> NoReturn:
        raise HybridError(f"{self.name}, line {token.line}: {problem}")

    def _expect(self, kind: str, wanted: str = "") -> _Token:
        if self.tokens[-1].kind != kind:
            self.fail(
                self.tokens[-1], f"expected {wanted or repr(kind)} before {self.tokens[-1].text}"
            )
        return self.tokens.pop()

    def _statement(self) -> None:
        keyword = self.tokens[-1].text.lower()
        if keyword == "import":
            self.fail(self.tokens[-1], "imports are not supported; copy the rules into this file")
        if keyword in ("grammar", "public"):
            self.tokens.pop()
        if keyword == "grammar":
            full = self._expect("word", "the grammar's name").text
            self.prefixes = f"<{full}.", f"<{full.rpartition('.')[2]}."
        else:
            rule = self._expect("rule", "a rule such as <name>")
            if rule.text in self.rules:
                self.fail(rule, f"{rule.text} is defined twice; rename or remove one")
            self._expect("=")
            self.rules[rule.text] = self._choice(0)
            if keyword == "public":
                self.public.append(rule)
        self._expect(";")

    def _choice(self, depth: int) -> _Node:
        first = self.tokens[-1]
        parts = []
        weights = []
        self.check_depth(first, depth)
        while True:
            weights.append(self._weight() if self.tokens[-1].kind == "weight" else 1.0)
            items = [self._item(depth)]
            while self.tokens[-1].kind in ("word", "rule", "(", "["):
                items.append(self._item(depth))
            parts.append(_Node("sequence", first, tuple(items)))
            if self.tokens[-1].kind != "|":
                return _Node("choice", first, tuple(parts), tuple(weights))
            self.tokens.pop()

    def check_depth(self, token: _Token, depth: int) -> None:
        if depth > limits.GRAMMAR_NESTING:
            self.fail(token, f"nested more than {limits.GRAMMAR_NESTING} deep; flatten the rules")

    def check_size(self, token: _Token, parts: int) -> None:
        if parts > limits.GRAMMAR_EDGES:
            self.fail(
                token, f"the grammar expands past {limits.GRAMMAR_EDGES:,} parts; simplify it"
            )

    def _weight(self) -> float:
        token = self.tokens.pop()
        if not re.fullmatch(
            r"/\s*([0-9]{1,30}(\.[0-9]{0,30})?|\.[0-9]{1,30})([eE][-+]?[0-9]{1,2})?[fFdD]?\s*/",
            token.text,
        ):
            self.fail(token, f"{token.text} is not a weight; write a number, as in /0.5/")
        return float(token.text.strip("/ \tfFdD"))

    def _item(self, depth: int) -> _Node:
        token = self.tokens.pop() if len(self.tokens) > 1 else self.tokens[-1]
        if token.kind == "rule" and token.text.startswith(self.prefixes):
            token = token._replace(text=f"<{token.text.rpartition('.')[2]}")
        if token.kind in ("word", "rule"):
            node = _Node(token.kind, token)
        elif token.kind in ("(", "["):
            node = self._choice(depth + 1)
            self._expect(")" if token.kind == "(" else "]")
            node = node if token.kind == "(" else _Node("[", token, (node,))
        else:
            self.fail(token, f"expected a word, a <rule>, ( or [ before {token.text}")
        repeats = set()
        while self.tokens[-1].kind in ("*", "+"):
            repeats.add(self.tokens.pop().kind)
        return _Node(min(repeats), token, (node,)) if repeats else node


def _least_parts(parser: _Parser, node: _Node, sizes: dict[str, int], depth: int) -> int:
    """Count without building, so that a huge grammar is refused at once."""
    parser.check_depth(node.token, depth // 4)
    name = node.token.text
    if node.kind == "word":  # quotes may hold many
        return 1 if name.isalnum() else max(len(words_of(name)), 1)
    if node.kind != "rule" or name not in parser.rules:
        return 1 + sum([_least_parts(parser, part, sizes, depth + 1) for part in node.parts])
    if name not in sizes:
        sizes[name] = 0  # a rule that refers to itself is built once
        sizes[name] = _least_parts(parser, parser.rules[name], sizes, depth + 1)
    return 1 + sizes[name]


class _Builder:
    """Thompson's construction. No piece adds an edge into its source or out of its target."""

    def __init__(self, parser: _Parser) -> None:
        self.parser = parser
        self.nodes = 2
        self.visits = 0
        self.edges: list[Edge] = []

    def _node(self) -> int:
        self.nodes += 1
        return self.nodes - 1

    def build(
        self, node: _Node, source: int, target: int, calling: dict[str, tuple[int, int]], depth: int
    ) -> None:
        self.parser.check_depth(node.token, depth // 4)
        self.visits += 1
        self.parser.check_size(node.token, self.visits)
        if node.kind == "word":
            words: list[str | None] = [*words_of(re.sub(r"\\(.)", r"\1", node.token.text))]
            words = words or [None]
            stops = [source, *(self._node() for _ in words[1:]), target]
            self.edges += map(Edge, stops, stops[1:], words)
        elif node.kind == "rule":
            self._rule(node.token, source, target, calling, depth)
        elif node.kind == "sequence":
            stops = [source, *(self._node() for _ in node.parts[1:]), target]
            for part, start, stop in zip(node.parts, stops, stops[1:], strict=False):
                self.build(part, start, stop, calling, depth + 1)
        elif node.kind == "choice":
            total = sum(node.weights)
            for part, weight in zip(node.parts, node.weights, strict=True):
                if weight > 0:
                    start = self._node()
                    self.edges.append(Edge(source, start, None, math.log(weight / total)))
                    self.build(part, start, target, calling, depth + 1)
        else:
            if node.kind != "+":
                self.edges.append(Edge(source, target, None))
            if node.kind != "[":
                start, stop = self._node(), self._node()
                self.edges += [
                    Edge(source, start, None),
                    Edge(stop, start, None),
                    Edge(stop, target, None),
                ]
                source, target = start, stop
            self.build(node.parts[0], source, target, calling, depth + 1)

    def _rule(
        self,
        token: _Token,
        source: int,
        target: int,
        calling: dict[str, tuple[int, int]],
        depth: int,
    ) -> None:
        name = token.text
        if name == "<NULL>":
            self.edges.append(Edge(source, target, None))
        elif name in calling:
            start, stop = calling[name]
            if stop != target:
                self.parser.fail(
                    token, f"{name} refers to itself before its end; use * or + to repeat"
                )
            self.edges.append(Edge(source, start, None))
        elif name in self.parser.rules:
            start = self._node()
            self.edges.append(Edge(source, start, None))
            self.build(
                self.parser.rules[name], start, target, calling | {name: (start, target)}, depth + 1
            )
        elif name != "<VOID>":
            self.parser.fail(token, f"{name} is not defined; define it, or mend its spelling")
