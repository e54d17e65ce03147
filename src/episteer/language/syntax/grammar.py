"""The grammar of one statement, in Lark's notation. `automaton` has the table made from it."""

GRAMMAR = r"""
?start: "title" TEXT                                            -> setting
    | "until" any                                               -> setting
    | "time" NAME (label ("step" any)? first?)?                 -> setting
    | "group" NAME "=" items note?                              -> group
    | _kind reference "=" any bounds? note?                     -> declaration
    | ("deriv" | "next") assignment note?                       -> equation
    | "flow" header? sides "=" any first? note?                 -> flow
    | "stay" reference "=" any "in" any ("stages" | "stage") first? note?  -> stay
    | "function" call "=" any note?                             -> function
    | "drift" assignment note?                                  -> drift
    | "observe" label "=" any over? note?                       -> observation
    | ("clamp" | "infected") items                              -> marking
    | "keep" each? items note?                                  -> limit
    | _moment _option* ":" assignments note?                    -> event

_kind: "param" | "input" | "state" | "let" | "output"
_moment: ("at" | "when") each? items | "every" each? items first? last?
_option: later | early | wait | fleeting | priority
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
first: "from" any
last: "to" any
over: "over" any
wait: "wait" any
fleeting: "while" "true"
priority: "priority" any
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
?atom: NUMBER | NUMBERS | DATE | TEXT | list | reference | call
    | call "[" items "]"                                        -> element
    | "(" any ")"                                               -> bracketed
?reference: NAME | NAME "[" items "]"                           -> element
call: NAME "(" items ")"
list: "[" items "]"

%declare NAME NUMBER NUMBERS DATE TEXT
"""
