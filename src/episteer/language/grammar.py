"""The grammar, and the parser that turns a statement's tokens into a syntax tree."""

from __future__ import annotations

from functools import cache
from typing import Any

from lark import Lark, Token, Tree, UnexpectedToken
from lark.lexer import Lexer

from episteer.language import mistakes, tokens
from episteer.language.source import Node, Source
from episteer.model import limits

GRAMMAR = r"""
?start: "title" TEXT                                            -> setting
    | "until" any                                               -> setting
    | "time" NAME (label ("step" any)?)?                        -> setting
    | "group" NAME "=" items note?                              -> group
    | _kind reference "=" any bounds? note?                     -> declaration
    | ("deriv" | "next") assignment note?                       -> equation
    | "flow" header? sides "=" any note?                        -> flow
    | ("clamp" | "infected") items                              -> marking
    | "keep" each? items note?                                  -> limit
    | _moment later? early? ":" assignments note?               -> event

_kind: "param" | "input" | "state" | "let" | "output"
_moment: ("at" | "when") each? items
?label: NAME | TEXT
note: TEXT
bounds: "in" list
each: list ":"
header: (reference | list) ":"
sides: side? "->" side?
side: term ("+" term)*
term: (NUMBER "*"?)? reference
later: "after" "start"
early: "using" "trigger" "values"
assignments: assignment ("," assignment)*
assignment: reference "=" any

items: item ("," item)*
?item: range | NAME "in" range                                  -> binder
?range: any | any ".." any

?any: all ("or" all)*
?all: negation ("and" negation)*
?negation: comparison | "not" negation
?comparison: sum (_compare sum)*
_compare: "<" | "<=" | ">" | ">=" | "==" | "!="
?sum: product (("+" | "-") product)*
?product: signed (("*" | "/") signed)*
?signed: power | ("-" | "+") signed
?power: atom | atom "^" signed
?atom: NUMBER | NUMBERS | TEXT | list | reference | call
    | call "[" items "]"                                        -> element
    | "(" any ")"                                               -> bracketed
?reference: NAME | NAME "[" items "]"                           -> element
call: NAME "(" items ")"
list: "[" items ","? "]"

%declare NAME NUMBER NUMBERS TEXT
"""

# Rules that hold a statement together, and so are no level of an expression's nesting.
_FRAMES = frozenset({"items", "bracketed", "assignment", "assignments", "each", "bounds"})


class _Fed(Lexer):
    """Stands in for Lark's lexer, since `parse_statement` feeds the tokens itself."""

    def __init__(self, configuration: Any) -> None:
        pass

    def lex(self, *state: Any) -> Any:
        return iter(())


class _TooDeep(Exception):
    pass


def _node(rule: str, children: list[Any]) -> Node | Tree[Any]:
    if rule.startswith("_"):
        return Tree(rule, children)  # Lark splices these into their parent.
    nodes = [child.value if isinstance(child, Token) else child for child in children]
    parts = tuple([node for node in nodes if node.kind != "SIGN"])
    signs = tuple([node for node in nodes if node.kind == "SIGN"])
    depth = max([part.depth for part in parts], default=0) + (rule not in _FRAMES)
    node = Node(str(rule), nodes[0].start, nodes[-1].end, "", parts, signs, depth)
    if depth > limits.MAX_DEPTH + 2:
        raise _TooDeep(node)
    return node


@cache
def _parser() -> tuple[Lark, dict[str, str]]:
    parser = Lark(GRAMMAR, parser="lalr", lexer=_Fed, keep_all_tokens=True, tree_class=_node)
    return parser, {terminal.pattern.value: terminal.name for terminal in parser.terminals}


def parse_statement(source: Source, statement: list[Node]) -> Node:
    """A word is a keyword only where the grammar expects that keyword, and else a name."""
    lark, terminals = _parser()
    parser = lark.parse_interactive()
    at = 0
    try:
        for at, token in enumerate(statement):  # noqa: B007
            word = token.kind == "NAME" and not token.quoted
            if word and terminals.get(token.text) in parser.choices():
                token.kind = "SIGN"
            fed = Token(terminals[token.text] if token.kind == "SIGN" else token.kind, "")
            fed.value = token
            parser.feed_token(fed)
        at = len(statement)
        return parser.feed_token(Token("$END", ""))
    except UnexpectedToken as error:
        expected = {text for text, name in terminals.items() if name in error.expected}
        raise mistakes.explain(source, statement, at, expected) from None
    except _TooDeep as error:
        raise tokens.too_deep(source, error.args[0]) from None


def parse_text(source: Source) -> list[Node]:
    return [parse_statement(source, statement) for statement in tokens.statements(source)]


def parse_fragment(source: Source, keyword: str) -> Node:
    """The statement that `source` makes when it follows `keyword`."""
    return parse_statement(source, [Node("NAME", 0, 0, keyword), *tokens.fragment(source)])
