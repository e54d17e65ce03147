// The curves: one chart for each panel of the run, with the pinned runs behind it.

import { byId, el, fill, named } from "../dom.js";
import { clamped, written } from "../numbers.js";
import {
  axis, dateTicks, colour, DASHES, discard, labelsUpTo, literal, onceAFrame, PIN_DASHES, plot, swatch, trace,
} from "./plotting.js";
import { change, on, session } from "../session.js";

const DECADES = 8;
const MOST_TICKS = 10;

const hidden = new Set();
const logBox = el("input", { type: "checkbox", onchange: () => change({ log: logBox.checked }) });
const logSwitch = el("label", { class: "switch" }, logBox, "Log scale");
const hiddenKey = (panel, curve) => `${panel.kind}/${curve.name}`;

/** The pinned runs' curves that have the names of `curves`. */
export function pinnedTraces(curves, line = {}) {
  return session.pins.flatMap(({ run, place }) => {
    const old = new Map(run.panels.flatMap((panel) => panel.curves).map((curve) => [curve.name, curve]));
    const known = curves.filter((curve) => old.has(curve.name));
    return known.map((curve) => trace({ ...old.get(curve.name), colour: curve.colour }, place, line));
  });
}

const boundsOf = (curves) => [...new Set(curves.map((curve) => curve.bound))].filter((x) => x !== null);

function legend(head, panel) {
  const described = panel.curves.map(({ name, description, colour }) => [name, description, colour]);
  const key = JSON.stringify([panel.kind, panel.label, described, boundsOf(panel.curves)]);
  if (head.dataset.key === key) return;
  head.dataset.key = key;
  const entries = panel.curves.map((curve) => {
    const toggle = ({ currentTarget }) => {
      const shown = hidden.delete(hiddenKey(panel, curve));
      if (!shown) hidden.add(hiddenKey(panel, curve));
      currentTarget.setAttribute("aria-pressed", shown);
      redraw();
    };
    const pressed = String(!hidden.has(hiddenKey(panel, curve)));
    return el("button", { class: "key", title: "Hide or show", "aria-pressed": pressed, onclick: toggle },
      swatch(curve.colour, curve.dashes), named(curve.name, curve.description));
  });
  const limits = boundsOf(panel.curves).map((bound) =>
    el("span", { class: "key" }, swatch(colour("ink"), "dashed"), `limit ${written(bound).replace(/^\d{5,}$/, (x) => Number(x).toLocaleString("en"))}`));
  const titled = ["groups", "profile"].includes(panel.kind) || / largest of /.test(panel.label);
  fill(head, titled && el("h2", {}, panel.label), entries, limits);
}

function heightAxis(traces, bounds) {
  const { log } = session.view;
  let [low, high] = [Infinity, 0];
  for (const values of [...traces.map((each) => each.y), bounds]) {
    for (const y of values) {
      if (!Number.isFinite(y) || (log && y <= 0)) continue;
      low = Math.min(low, y);
      high = Math.max(high, Math.abs(y));
    }
  }
  if (!log) return axis({ rangemode: "tozero", ...labelsUpTo(high) });
  const top = Math.log10(high || 1);
  const bottom = Math.floor(clamped(Math.log10(low), top - DECADES, top - 1));
  const dtick = Math.ceil((top - bottom) / 4);
  return axis({ type: "log", range: [bottom, top + 0.2], dtick, exponentformat: "power" });
}

function lengthAxis({ ticks, curves, axis: other }) {
  const dates = other ? {} : dateTicks(session.run);
  const { x } = curves[0];
  if (!ticks.length) return axis({ range: [x[0], x.at(-1)], zeroline: false, ...dates });
  const every = Math.ceil(ticks.length / MOST_TICKS);
  const tickvals = [...ticks.keys()].filter((at) => at % every === 0);
  return axis({ tickvals, ticktext: tickvals.map((at) => literal(ticks[at])), automargin: true });
}

function draw(chart, panel, isFirst) {
  const [head, area, foot] = chart.children;
  legend(head, panel);
  foot.children[1].textContent = panel.axis || (session.run.dates ? "date" : session.run.model.timeLabel);
  if (isFirst) {
    fill(foot.firstChild, session.pins.map(({ place, letter }) =>
      el("span", { class: "key" }, swatch(colour("muted"), PIN_DASHES[place]), `pin ${letter}`)));
    if (!foot.contains(logSwitch)) foot.append(logSwitch);
  }
  area.setAttribute("aria-label", `Chart of ${panel.curves.map((curve) => curve.name).join(", ")}`);
  const curves = panel.curves.filter((curve) => !hidden.has(hiddenKey(panel, curve)));
  const traces = [...pinnedTraces(curves), ...curves.map((curve) => trace(curve))];
  const bounds = boundsOf(curves);
  const title = `${literal(panel.axis || session.run.model.unit)} ${panel.ticks.length ? "%{x}" : "%{x:,.5~g}"}`;
  const xaxis = { ...lengthAxis(panel), unifiedhovertitle: { text: title } };
  // A trace, unlike a shape, keeps the axis wide enough for the limit.
  const limits = bounds.map((bound) => ({
    x: xaxis.range, y: [bound, bound], mode: "lines", hoverinfo: "skip",
    line: { color: colour("ink"), width: 1.2, dash: DASHES.dashed },
  }));
  plot(area, [...traces, ...limits], { xaxis, yaxis: heightAxis(traces, bounds) });
}

function arrange(box, panels, hasFirst) {
  for (const extra of [...box.children].slice(panels.length)) {
    discard(extra.children[1]);
    extra.remove();
  }
  while (box.children.length < panels.length) {
    box.append(el("figure", { class: "chart" },
      el("div", { class: "chart-head" }), el("div", { class: "plot", role: "img" }),
      el("figcaption", {}, el("span"), el("span"))));
  }
  panels.forEach((panel, at) => draw(box.children[at], panel, hasFirst && !at));
}

const redraw = onceAFrame(() => {
  const panels = session.run?.panels.filter((panel) => panel.kind !== "inputs") ?? [];
  // These stand above the schedule, whose place then holds still while it is dragged.
  const main = panels.filter((panel, at) => !at || panel.kind === "limit");
  arrange(byId("main-charts"), main, true);
  arrange(byId("other-charts"), panels.filter((panel) => !main.includes(panel)), false);
});

on("opened", () => hidden.clear());
on("changed", () => (logBox.checked = session.view.log));
on("opened ran pins", redraw);
