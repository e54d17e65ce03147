"""The grammar's LALR table. Lark builds it, which takes longer than a whole simulation.

So a copy is kept in `automaton.json`. After a change to the grammar, write that again with
`python -m episteer.language.syntax.automaton`; until then Lark builds the table on every start.
"""

from __future__ import annotations

import json
import zlib
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from episteer.language.syntax.grammar import GRAMMAR

STORED = Path(__file__).with_suffix(".json")
END = "$END"


class Rule(NamedTuple):
    """`size` symbols make one `symbol`. `kind` names its node, and is empty if it has none."""

    symbol: str
    size: int
    kind: str
    only_if_several: bool


class Automaton(NamedTuple):
    """Each state maps a symbol to the next state, or to `~n` to apply rule `n`. 0 is the first.

    A keyword or a sign is the symbol of its text in quotes.
    """

    states: list[dict[str, int]]
    rules: list[Rule]


def _checksum() -> int:
    return zlib.crc32(GRAMMAR.encode())


@cache
def automaton() -> Automaton:
    table = json.loads(STORED.read_bytes())
    if table["grammar"] != _checksum():
        table = build()
    states = [
        {symbol: action for action, symbols in state for symbol in symbols.split()}
        for state in table["states"]
    ]
    return Automaton(states, [Rule(*rule) for rule in table["rules"]])


def build() -> dict[str, Any]:
    """The table as it is stored, with states and rules numbered in the order they are reached."""
    from lark import Lark

    lark = Lark(GRAMMAR, parser="lalr", lexer="basic", keep_all_tokens=True)
    start = lark.parse_interactive("").parser_state.parse_conf
    spelt = {terminal.name: f"'{terminal.pattern.value}'" for terminal in lark.terminals}
    reached, rules, states = [start.start_state], {}, []  # type: ignore[var-annotated]
    for state in reached:
        actions: dict[int, list[str]] = {}
        named = {spelt.get(name, str(name)): to for name, (_, to) in start.states[state].items()}
        for symbol, to in sorted(named.items()):
            if isinstance(to, int):
                reached += [to] * (to not in reached)
                action = reached.index(to)
            else:
                action = ~rules.setdefault(_rule(to), len(rules))
            actions.setdefault(action, []).append(symbol)
        states.append([[action, " ".join(symbols)] for action, symbols in actions.items()])
    return {"grammar": _checksum(), "rules": [list(rule) for rule in rules], "states": states}


def _rule(rule: Any) -> Rule:
    symbol = str(rule.origin.name)
    kind = "" if symbol.startswith("_") else str(rule.alias or symbol)
    return Rule(symbol, len(rule.expansion), kind, rule.options.expand1 and not rule.alias)


if __name__ == "__main__":
    STORED.write_text(json.dumps(build(), separators=(",", ":")) + "\n", encoding="utf-8")
