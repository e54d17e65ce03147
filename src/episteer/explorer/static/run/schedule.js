// The schedule of one input: steps to drag, to move by keyboard, or to type.

import { byId, el, fill, named, option } from "../dom.js";
import { clamped, numberBox, snapped, stride, written } from "../numbers.js";
import { duration, given, horizon, on, session, set, start, valueOf } from "../session.js";
import { pinnedTraces } from "./charts.js";
import { axis, dateTicks, colour, labelsUpTo, MARGIN, onceAFrame, plot, trace } from "./plotting.js";
import { isDated, roundTime, spokenTime, timeForm, timeStride } from "./times.js";

const PADDING = 0.1;
const MOST_ROOMY_STEPS = 12;
const chooser = byId("steered");
const handles = byId("handles");
const rows = byId("step-rows");
handles.style.inset = `${MARGIN.t}px ${MARGIN.r}px ${MARGIN.b}px ${MARGIN.l}px`;

const input = () => session.model?.elements.get(chooser.value)?.variable;
/** Pairs of a time and a level, in order, the first at the start. */
const steps = () => given("inputs", chooser.value) ?? [[start(), valueOf(chooser.value)]];
const store = (list) => set("inputs", chooser.value, list);
const levelStride = () => stride(input().range[1] - input().range[0], 100);
const endOf = (at) => Math.min(steps()[at + 1]?.[0] ?? Infinity, horizon());

/** The levels at the bottom and the top of the chart. */
function extent() {
  const levels = [...input().range, ...steps().map(([, level]) => level)];
  const [low, high] = [Math.min(...levels), Math.max(...levels)];
  return [low - PADDING * (high - low), high + PADDING * (high - low)];
}

function moveLevel(at, wanted) {
  const level = clamped(snapped(wanted, levelStride()), ...input().range);
  if (level !== steps()[at][1]) store(steps().with(at, [steps()[at][0], level]));
}

function moveTime(at, wanted) {
  const gap = timeStride();
  const [earliest, latest] = [steps()[at - 1][0] + gap, endOf(at) - gap];
  const time = roundTime(clamped(wanted, earliest, latest));
  if (earliest <= latest && time !== steps()[at][0]) store(steps().with(at, [time, steps()[at][1]]));
}

/** Cut the step that holds at `wanted` in two. */
function split(wanted) {
  const time = roundTime(wanted);
  const at = steps().findLastIndex(([from]) => from <= time);
  if (at < 0 || steps()[at][0] === time || time >= horizon()) return;
  store(steps().toSpliced(at + 1, 0, [time, steps()[at][1]]));
  handles.children[at + 1].firstChild.focus();
}

function remove(at) {
  if (!at) return;
  store(steps().toSpliced(at, 1));
  handles.children[at - 1]?.firstChild.focus();
}

/** A handle for a step's time (part 0) or level (part 1). It moves by how far the pointer does. */
function handle(at, part) {
  const move = (value) => (part ? moveLevel : moveTime)(at, value);
  const element = el("div", {
    class: part ? "level" : "switch-time", role: "slider", tabindex: 0,
    "aria-orientation": part ? "vertical" : "horizontal",
  });
  element.addEventListener("pointerdown", (down) => {
    if (down.button) return;
    const { width, height } = handles.getBoundingClientRect();
    const [[bottom, top], from] = [extent(), steps()[at][part]];
    element.setPointerCapture(down.pointerId);
    element.onpointermove = ({ clientX, clientY }) => {
      const pixels = part ? down.clientY - clientY : clientX - down.clientX;
      // A mere click must not round a level that a search has found.
      if (!pixels && steps()[at][part] === from) return;
      move(from + pixels * (part ? (top - bottom) / height : duration() / width));
    };
  });
  element.addEventListener("lostpointercapture", () => (element.onpointermove = null));
  element.addEventListener("keydown", (event) => {
    const turns = { ArrowUp: 1, ArrowRight: 1, ArrowDown: -1, ArrowLeft: -1, PageUp: 10, PageDown: -10 };
    if (turns[event.key]) move(steps()[at][part] + turns[event.key] * (part ? levelStride() : timeStride()));
    else if (["Delete", "Backspace"].includes(event.key)) remove(at);
    else return;
    event.preventDefault();
  });
  return element;
}

/** Keep `count` children. They are reused, so that focus and a drag survive a change. */
function resize(box, count, make) {
  while (box.children.length > count) box.lastChild.remove();
  while (box.children.length < count) box.append(make(box.children.length));
}

function place(element, box, label, value, [low, high]) {
  for (const [side, share] of Object.entries(box)) element.style[side] = `${100 * share}%`;
  const aria = { label, valuenow: value, valuemin: low, valuemax: high };
  for (const [key, each] of Object.entries(aria)) element.setAttribute(`aria-${key}`, each);
}

function showHandles() {
  const visible = steps().filter(([time]) => time < horizon());
  const [bottom, top] = extent();
  const height = (level) => (level - bottom) / (top - bottom);
  resize(handles, visible.length, (at) => el("div", {}, handle(at, 1), at && handle(at, 0)));
  handles.classList.toggle("crowded", visible.length > MOST_ROOMY_STEPS);
  visible.forEach(([time, level], at) => {
    const [bar, dot] = handles.children[at].children;
    const [left, width] = [(time - start()) / duration(), (endOf(at) - time) / duration()];
    place(bar, { left, width, bottom: height(level) }, `Level of step ${at + 1}`, level, input().range);
    bar.dataset.text = written(Number(level.toPrecision(3)));
    bar.classList.toggle("high", height(level) > 0.72);
    bar.classList.toggle("short", width < 0.08);
    if (!dot) return;
    const middle = height((level + visible[at - 1][1]) / 2);
    place(dot, { left, bottom: middle }, `Start of step ${at + 1}`, time, [visible[at - 1][0], endOf(at)]);
    dot.dataset.text = spokenTime(time);
    dot.setAttribute("aria-valuetext", dot.dataset.text);
  });
}

function typedRow(at) {
  const form = timeForm();
  const takeTime = (time) => {
    const [before, after] = [steps()[at - 1][0], steps()[at + 1]?.[0] ?? Infinity];
    if (time <= before) return `This step must start after ${form.write(before)}.`;
    if (time >= after) return `This step must start before ${form.write(after)}.`;
    return store(steps().with(at, [time, steps()[at][1]]));
  };
  const time = numberBox(`Start of step ${at + 1}, as a ${isDated() ? "date" : "number"}`, takeTime, form);
  const level = numberBox(`Level of step ${at + 1}, as a number`, (value) =>
    store(steps().with(at, [steps()[at][0], value])));
  time.disabled = !at;
  const button = el("button", { class: "quiet", "aria-label": `Remove step ${at + 1}` }, "Remove");
  button.addEventListener("click", () => remove(at));
  return el("div", { class: "sentence" }, isDated() ? "From" : `From ${session.model.unit}`, time, "hold", level, at && button);
}

function showRows() {
  resize(rows, byId("steps").open ? steps().length : 0, typedRow);
  [...rows.children].forEach(({ children: [time, level] }, at) => {
    time.show(steps()[at][0]);
    level.show(steps()[at][1]);
  });
}

function refresh() {
  byId("schedule").hidden = !input();
  if (!input()) return;
  fill(byId("steered-name"), chooser.hidden && named(chooser.value, input().description));
  byId("clear-steps").disabled = !given("inputs", chooser.value);
  showHandles();
  showRows();
}

let drawn = "";

/** The shaded area is what the run applied, which an event in the model may have changed. */
const redraw = onceAFrame(() => {
  if (!input()) return;
  const applied = (session.run?.panels ?? [])
    .flatMap((panel) => (panel.kind === "inputs" ? panel.curves : []))
    .filter((curve) => curve.name === chooser.value)
    .map((curve) => ({ ...curve, colour: colour("input"), dashes: "solid" }));
  const areas = applied.map((curve) => ({
    ...trace(curve, null, { shape: "hv", width: 1 }), fill: "tozeroy", fillcolor: colour("input-wash"),
  }));
  const traces = [...pinnedTraces(applied, { shape: "hv" }), ...areas];
  const [low, high] = input().range;
  // Most sliders leave this chart as it is.
  const now = [horizon(), session.run?.dates, extent(), low, high, ...traces.map(({ x, y, line }) => [x, y, line.dash])].join(";");
  if (now === drawn) return;
  drawn = now;
  plot(byId("schedule-chart").firstChild, traces, {
    xaxis: axis({ range: [start(), horizon()], zeroline: false, ...dateTicks(session.run) }),
    yaxis: axis({ range: extent(), tickvals: [low, (low + high) / 2, high], ...labelsUpTo(high) }),
    hovermode: false,
  });
});

on("described", () => {
  const inputs = session.model.variables.filter((variable) => variable.kind === "input");
  const chosen = chooser.value;
  fill(chooser, inputs.map(({ elements, description }) =>
    elements.map((name) => option({ name, description }))));
  if ([...chooser.options].some((each) => each.value === chosen)) chooser.value = chosen;
  chooser.hidden = chooser.length < 2;
  // The unit or the calendar may be another.
  fill(rows);
});
on("opened described changed ran", refresh);
on("described ran pins", redraw);
chooser.addEventListener("change", () => {
  refresh();
  redraw();
});
byId("steps").addEventListener("toggle", refresh);
byId("clear-steps").addEventListener("click", () => store(undefined));
byId("add-step").addEventListener("click", () => {
  const lengths = steps().map(([time], at) => endOf(at) - time);
  const longest = lengths.indexOf(Math.max(...lengths));
  split(steps()[longest][0] + lengths[longest] / 2);
});
handles.addEventListener("dblclick", ({ clientX }) => {
  const { left, width } = handles.getBoundingClientRect();
  split(start() + ((clientX - left) / width) * duration());
});
