"""The flow diagram and its exports."""

import itertools
import pickle
import random
import re
from xml.etree import ElementTree

import pytest

import episteer as es
from episteer.language import examples
from episteer.views.diagram.diagram import diagram_figure
from episteer.views.diagram.graph import flow_graph
from episteer.views.diagram.shapes import Box, Head, Stroke, Text, draw
from episteer.views.documents.html import as_html

HOSTILE = "</text><script>alert(1)</script> \\ `x` [a](b) & {c} |;"


def arrows(text):
    return {(a.source, a.target): (a.kind, *a.labels) for a in flow_graph(es.parse(text)).arrows}


def test_arrows_are_the_flows_and_those_that_an_input_moves_stand_out():
    assert arrows(examples.text("sir")) == {
        ("S", "I"): ("steered", "force·S"),
        ("I", "R"): ("flow", "gamma·I"),
    }


def test_open_ends_counts_and_parallel_flows():
    states = "state S = 1\nstate I = 1\nstate C = 0\n"
    flows = "flow -> S = 2\nflow S + I -> 2 I = S*I\nflow S -> I = 1 - S\nflow I -> = I\n"
    assert arrows(states + flows + "flow pairing: 2 S -> C = 3") == {
        (None, "S"): ("flow", "2"),
        ("S", "I"): ("flow", "S·I", "1 − S"),
        ("I", None): ("flow", "I"),
        ("S", "pairing"): ("flow", "×2", "3"),
        ("pairing", "C"): ("flow",),
    }


def test_an_equation_draws_arrows_from_what_it_uses():
    assert set(arrows(examples.text("mass-drag"))) == {("f", "v"), ("v", "v"), ("v", "p")}


def test_dot_and_mermaid_have_the_same_arrows():
    drawn = es.diagram(es.load("sird-chain"))
    expected = [("S", "I", "infect·S"), ("I", "D", "die·I"), ("I", "R", "immune·I")]
    for text, box, arrow in (
        (drawn.to_dot(), r'(n\d) \[label="(\w)\\n', r'(n\d) -> (n\d) \[label="(.*?)"'),
        (drawn.to_mermaid(), r'(n\d)\("(\w)<br>', r'(n\d) -->(?=\|".*?"\| (n\d))\|"(.*?)"'),
    ):
        names = dict(re.findall(box, text))
        found = {(names[a], names[b], label) for a, b, label in re.findall(arrow, text)}
        assert found == {*expected, ("I", "S", "relapse·I")}


def test_users_text_stays_text_in_every_format():
    drawn = es.diagram(es.parse(f'title "><b {HOSTILE}\nstate x = 1 "{HOSTILE}"'))
    svg = ElementTree.fromstring(drawn.to_svg())
    assert {each.tag.partition("}")[2] for each in svg.iter()} <= {"svg", "rect", "text", "title"}
    assert HOSTILE in svg.attrib["aria-label"]
    assert not set("<>`\\&{|") & set(drawn.to_mermaid().replace("<br>", ""))
    assert re.search(r'label="(?:[^"\\]|\\[\\n"])*", shape', drawn.to_dot())


def random_model(seed):
    chooser = random.Random(seed)
    names = [f"x{at}" for at in range(chooser.randint(2, 9))]
    lines = [f'state {name} = 1 "{"word " * chooser.randint(0, 5)}"' for name in names]
    for _ in range(chooser.randint(1, 14)):
        tail, head = chooser.sample(["", *names], 2)
        lines.append(f"flow {tail} -> {head} = {'*'.join(chooser.choices(names, k=2))}")
    return es.parse("\n".join(lines))


def within(point, corner, size, margin=0.0):
    return all(c - margin < x < c + s + margin for x, c, s in zip(point, corner, size, strict=True))


def points_along(stroke):
    for at, t in itertools.product(range(0, len(stroke.points) - 1, 3), (0.2, 0.4, 0.6, 0.8, 1)):
        weights = ((1 - t) ** 3, 3 * t * (1 - t) ** 2, 3 * t**2 * (1 - t), t**3)
        curve = list(zip(weights, stroke.points[at : at + 4], strict=True))
        yield tuple(sum(weight * point[axis] for weight, point in curve) for axis in (0, 1))


@pytest.mark.parametrize("tall", [False, True])
def test_in_random_models_nothing_overlaps_a_box_and_each_arrow_meets_its_own(tall):
    for seed in range(40):
        graph = flow_graph(random_model(seed))
        drawing = draw(graph, tall)
        of = {kind: [s for s in drawing.shapes if type(s) is kind] for kind in (Box, Head, Stroke)}
        outlined = (box for box in of[Box] if box.outline)
        boxes = {node.key: box[:2] for node, box in zip(graph.nodes, outlined, strict=True)}
        for (a, size), (b, other) in itertools.combinations(boxes.values(), 2):
            assert any(a[x] + size[x] < b[x] or b[x] + other[x] < a[x] for x in (0, 1)), seed
        for arrow, line, head in zip(graph.arrows, of[Stroke], of[Head], strict=True):
            for end, point in ((arrow.source, line.points[0]), (arrow.target, head.points[0])):
                assert end is None or within(point, *boxes[end], margin=0.5), seed
            for point in points_along(line):
                assert within(point, drawing.corner, drawing.size), seed
                assert not any(within(point, *box, margin=-0.5) for box in boxes.values()), seed
        texts = (shape.middle for shape in drawing.shapes if isinstance(shape, Text))
        assert all(within(middle, drawing.corner, drawing.size) for middle in texts)


def test_a_diagram_too_large_to_draw_can_still_be_exported():
    drawn = es.diagram(es.parse("\n".join(f"state x{at} = 1" for at in range(61))))
    with pytest.raises(es.UsageError, match="export it as DOT"):
        drawn.to_svg()
    assert drawn.to_dict()["svg"] is None and drawn.to_dot().count("shape=box") == 61


def test_a_diagram_survives_pickling():
    drawn = es.diagram(es.load("sir-ages"))
    assert pickle.loads(pickle.dumps(drawn)).to_svg() == drawn._repr_svg_()


def test_the_caption_explains_the_names_on_the_arrows():
    assert "Here force = (1 − u)·beta·I." in as_html([diagram_figure(es.load("sir"))])


def test_an_equation_for_part_of_a_group_says_which():
    (ages,) = flow_graph(es.load("us-population")).nodes
    assert ages.equations[1] == "next x[a] = (1 − deaths[a − 1])·x[a − 1], a in 1..99"
