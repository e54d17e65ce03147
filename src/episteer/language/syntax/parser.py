"""From a statement's tokens to its syntax tree."""

from __future__ import annotations

from episteer.language.syntax import mistakes, tokens
from episteer.language.syntax.automaton import END, Rule, automaton
from episteer.language.syntax.source import Node, Source
from episteer.model import limits
from episteer.progress import checkpoint

# Rules that hold a statement together, and so are no level of an expression's nesting.
_FRAMES = frozenset({"items", "bracketed", "assignment", "assignments", "each", "bounds"})


def parse_text(source: Source) -> list[Node]:
    return [_statement(source, statement) for statement in tokens.statements(source)]


def parse_fragment(source: Source, keyword: str) -> Node:
    """The statement that `source` makes when it follows `keyword`."""
    return _statement(source, [Node("NAME", 0, 0, keyword), *tokens.fragment(source)])


def _statement(source: Source, statement: list[Node]) -> Node:
    checkpoint()
    table, rules = automaton()
    states = [table[0]]
    values: list[list[Node]] = []
    for at, token in enumerate([*statement, Node(END, 0, 0)]):
        symbol = _symbol(token, states[-1])
        while (action := states[-1].get(symbol)) is not None and action < 0:
            rule = rules[~action]
            nodes = _reduce(source, rule, values[-rule.size :])
            if rule.symbol == "start":
                return nodes[0]
            del states[-rule.size :], values[-rule.size :]
            states.append(table[states[-1][rule.symbol]])
            values.append(nodes)
        if action is None:
            expected = {symbol.strip("'") for symbol in states[-1] if symbol[0] == "'"}
            raise mistakes.explain(source, statement, at, expected)
        states.append(table[action])
        values.append([token])
    raise AssertionError("the end of a statement is never shifted")


def _symbol(token: Node, state: dict[str, int]) -> str:
    """A word is a keyword only where the grammar expects that keyword, and else a name."""
    if token.kind == "NAME" and not token.quoted and f"'{token.text}'" in state:
        token.kind = "SIGN"
    return f"'{token.text}'" if token.kind == "SIGN" else token.kind


def _reduce(source: Source, rule: Rule, values: list[list[Node]]) -> list[Node]:
    # The first list grows in place, so that a long repetition takes linear time.
    nodes = values[0]
    for more in values[1:]:
        nodes += more
    if not rule.kind or (rule.only_if_several and len(nodes) == 1):
        return nodes
    parts = tuple([node for node in nodes if node.kind != "SIGN"])
    signs = tuple([node for node in nodes if node.kind == "SIGN"])
    depth = max([part.depth for part in parts], default=0) + (rule.kind not in _FRAMES)
    node = Node(rule.kind, nodes[0].start, nodes[-1].end, "", parts, signs, depth)
    if depth > limits.MAX_DEPTH + 2:
        raise tokens.too_deep(source, node)
    return [node]
