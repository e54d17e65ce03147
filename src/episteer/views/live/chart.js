// One panel as plain SVG: the lines now, and behind them, pale, the lines of the report.

import { el, named } from "../../explorer/static/dom.js";
import { stride } from "../../explorer/static/numbers.js";
import { number } from "./words.js";

const [LEFT, RIGHT, TOP, BOTTOM] = [64, 14, 8, 20];

function shape(tag, attributes, ...children) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [key, value] of Object.entries(attributes)) element.setAttribute(key, value);
  element.append(...children);
  return element;
}

function ticks(low, high, parts) {
  const step = stride(high - low, parts);
  const first = Math.ceil(low / step - 1e-9);
  return Array.from({ length: Math.floor(high / step + 1e-9) - first + 1 }, (_, at) => (first + at) * step);
}

/** Round ends around zero and all that is finite in `lists`. */
function reach(lists) {
  let [low, high] = [0, 0];
  for (const list of lists) {
    for (const y of list) {
      if (y < low && y > -1e300) low = y;
      if (y > high && y < 1e300) high = y;
    }
  }
  if (high - low < 1e-300) return [0, 1];
  const step = stride(high - low, 8);
  return [Math.floor(low / step + 1e-6) * step, Math.ceil(high / step - 1e-6) * step];
}

/** A curve's values in an outcome. */
export function valuesOf({ line, rises }, { lines }) {
  if (!lines) return [];
  return rises ? lines[line].map((total, row, totals) => total - (totals[row - 1] ?? 0)) : lines[line];
}

/** Gives the figure, and the function that draws an outcome in it. */
export function chart({ kind, span, curves }, times, clock, original) {
  const stroke = ({ colour, dashes }) => ({ stroke: colour, "stroke-dasharray": dashes });
  const [axes, marks] = [shape("g", { class: "axes" }), shape("g", { class: "bounds" })];
  const [before, now] = ["before", "now"].map((name) =>
    shape("g", { class: name }, ...curves.map((curve) => shape("path", stroke(curve)))));
  const label = `${curves.map(({ name }) => name).join(", ")} over time`;
  const picture = shape("svg", { role: "img", "aria-label": label }, axes, before, now, marks);
  const keys = curves.map((curve) => el("span", { class: "key" },
    shape("svg", { width: 18, height: 8, "aria-hidden": true }, shape("path", { d: "M0 4H18", ...stroke(curve) })),
    named(curve.name, curve.description)));
  const figure = el("figure", { class: kind }, el("figcaption", { class: "chart-head" }, keys), picture);
  const pale = curves.map((curve) => valuesOf(curve, original));
  let [width, height, scale, shown] = [0, 0, "", original];

  function draw(outcome) {
    shown = outcome;
    if (!width) return;
    const lines = curves.map((curve) => valuesOf(curve, outcome));
    const bounds = [...new Set(curves.flatMap(({ limits }) => limits.map((at) => outcome.limits?.[at].bound)))].filter(Number.isFinite);
    const [low, high] = reach([...lines, ...pale, span ?? [], bounds.map((bound) => 1.1 * bound)]);
    const [first, last] = [times[0], times.at(-1)];
    const x = (time) => LEFT + ((time - first) / (last - first)) * (width - LEFT - RIGHT);
    const y = (value) => TOP + ((high - value) / (high - low)) * (height - TOP - BOTTOM);
    const trace = (group, all) => all.forEach((values, at) => {
      let [path, joined] = ["", false];
      values.forEach((value, row) => {
        const [across, up] = [Math.round(10 * x(times[row])) / 10, Math.round(10 * y(value)) / 10];
        const known = Math.abs(value) < 1e300;
        if (known) path += joined && kind === "inputs" ? `H${across}V${up}` : `${joined ? "L" : "M"}${across} ${up}`;
        joined = known;
      });
      group.children[at].setAttribute("d", path);
    });
    const across = (value) => shape("path", { d: `M${LEFT} ${y(value)}H${width - RIGHT}` });
    const text = (left, top, anchor, words) => shape("text", { x: left, y: top, "text-anchor": anchor }, words);
    trace(now, lines);
    marks.replaceChildren(...bounds.flatMap((bound) => [across(bound), text(width - RIGHT, y(bound) - 4, "end", `limit ${number(bound)}`)]));
    if (scale === (scale = `${width} ${height} ${low} ${high}`)) return;
    trace(before, pale);
    const dates = clock.ticks?.[Number(width > 560)];
    const along = dates?.length ? dates : ticks(first, last, width > 560 ? 4 : 2).map((time) => [time, number(time, 6)]);
    const anchor = (time) => (x(time) > width - 30 ? "end" : "middle");
    axes.replaceChildren(
      ...ticks(low, high, 2).flatMap((value) => [across(value), text(LEFT - 6, y(value) + 4, "end", tick(value))]),
      ...along.map(([time, words]) => text(x(time) + 6 * (anchor(time) === "end"), height - 5, anchor(time), words.replace("\n", " "))));
  }

  new ResizeObserver(([{ contentRect }]) => {
    ({ width, height } = contentRect);
    draw(shown);
  }).observe(picture);
  return { figure, draw };
}

/** Short enough for the margin. */
const tick = (value) => (Math.abs(value) >= 1e7 ? Number(value.toPrecision(3)).toExponential().replace("+", "") : number(value));
