"""The flow diagram's shapes as SVG, and as a matplotlib figure for PNG and PDF."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from episteer.text import escaped
from episteer.views.diagram.shapes import Box, Drawing, Head, Point, Shape, Stroke, Text
from episteer.views.plots.style import literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_FONTS = "system-ui, 'Segoe UI', Helvetica, Arial, sans-serif"
_PIXELS_AN_INCH = 96
_POINTS_A_PIXEL = 72 / _PIXELS_AN_INCH
_OUTLINE = 1.5


def as_svg(drawing: Drawing, label: str) -> str:
    (left, top), (width, height) = drawing.corner, drawing.size
    paper = Box(drawing.corner, drawing.size, 0, "#ffffff")
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width:.0f}" height="{height:.0f}" '
        f'viewBox="{left:.1f} {top:.1f} {width:.1f} {height:.1f}" role="img" '
        f'aria-label="{escaped(label)}" font-family="{_FONTS}" text-anchor="middle">'
        f"{''.join(map(_element, [paper, *drawing.shapes]))}</svg>"
    )


def _points(points: Sequence[Point]) -> str:
    return " ".join(f"{x:.1f},{y:.1f}" for x, y in points)


def _element(shape: Shape) -> str:
    match shape:
        case Box((x, y), (width, height), radius, fill, outline):
            return (
                f'<rect x="{x:.1f}" y="{y:.1f}" width="{width:.1f}" height="{height:.1f}" '
                f'rx="{radius}" fill="{fill}" stroke="{outline or "none"}" '
                f'stroke-width="{_OUTLINE}"/>'
            )
        case Stroke(points, colour, width, dashed):
            dashes = ' stroke-dasharray="5 3"' * dashed
            return (
                f'<path d="M{_points(points[:1])} C{_points(points[1:])}" fill="none" '
                f'stroke="{colour}" stroke-width="{width}"{dashes}/>'
            )
        case Head(points, colour):
            return f'<polygon points="{_points(points)}" fill="{colour}"/>'
        case Text((x, y), text, size, colour, bold, tip):
            weight = ' font-weight="600"' * bold
            title = f"<title>{escaped(tip)}</title>" if text.endswith("…") else ""
            return (
                f'<text x="{x:.1f}" y="{y + 0.35 * size:.1f}" font-size="{size:g}" '
                f'fill="{colour}"{weight}>{escaped(text)}{title}</text>'
            )


def as_figure(drawing: Drawing) -> Figure:
    from episteer.views.plots.figure import Picture

    (left, top), (width, height) = drawing.corner, drawing.size
    figure = Picture(figsize=(width / _PIXELS_AN_INCH, height / _PIXELS_AN_INCH), facecolor="white")
    ax = figure.add_axes((0, 0, 1, 1), xlim=(left, left + width), ylim=(top + height, top))
    ax.set_axis_off()
    for shape in drawing.shapes:
        _add(ax, shape)
    return figure


def _add(ax: Axes, shape: Shape) -> None:
    from matplotlib import patches
    from matplotlib.path import Path

    match shape:
        case Box(corner, size, radius, fill, outline):
            form = f"round,pad=0,rounding_size={radius}"
            box = patches.FancyBboxPatch(corner, *size, form, fc=fill, ec=outline or "none")
            ax.add_patch(box).set_linewidth(_OUTLINE * _POINTS_A_PIXEL)
        case Stroke(points, colour, width, dashed):
            path = Path(points, [Path.MOVETO] + [Path.CURVE4] * (len(points) - 1))
            line = patches.PathPatch(path, fill=False, ec=colour, ls="--" if dashed else "-")
            ax.add_patch(line).set_linewidth(width * _POINTS_A_PIXEL)
        case Head(points, colour):
            ax.add_patch(patches.Polygon(points, fc=colour, ec="none"))
        case Text(middle, text, size, colour, bold):
            words = ax.text(*middle, literal(text), ha="center", va="center_baseline", color=colour)
            words.set(fontsize=size * _POINTS_A_PIXEL, fontweight="bold" if bold else "normal")
