// A slider and a number box for each param, input and starting value, and for the horizon.

import { byId, el, fill, named, note } from "../dom.js";
import { clamped, numberBox, snapped, stride, written } from "../numbers.js";
import { change, duration, given, on, reset, session, set, start, valueOf } from "../session.js";

const HEADINGS = { param: "Parameters", input: "Inputs", state: "Starting values" };
// A larger group has one slider, and a list to choose its element from.
const MOST_ROWS_OF_A_GROUP = 4;

let refreshers = [];

/**
 * `control` has `name()`, `value()`, `isSet()`, `take(number or undefined)` and `range`.
 * A value of null stands for a schedule, which no one number describes.
 */
function row(label, control) {
  let [low, high] = control.range;
  const step = control.step ?? stride(high - low, 200);
  const slider = el("input", { type: "range", step: "any" });
  const box = numberBox("", control.take);
  const undo = el("button", { class: "undo", title: "Back to the model’s value" }, "↺");
  const slide = (value) => control.take(clamped(snapped(value, step), low, high));
  slider.addEventListener("input", () => slide(slider.valueAsNumber));
  slider.addEventListener("keydown", (event) => {
    const steps = { ArrowLeft: -1, ArrowDown: -1, ArrowRight: 1, ArrowUp: 1 }[event.key];
    if (!steps) return;
    event.preventDefault();
    slide(control.value() + steps * step);
  });
  undo.addEventListener("click", () => {
    control.take(undefined);
    slider.focus();
  });
  refreshers.push(() => {
    const [name, value] = [control.name(), control.value()];
    [low, high] = [Math.min(low, value ?? low), Math.max(high, value ?? high)];
    Object.assign(slider, { min: low, max: high, value: value ?? low, disabled: value === null });
    slider.title = `${written(low)} to ${written(high)}`;
    slider.style.setProperty("--share", (slider.valueAsNumber - low) / (high - low));
    slider.setAttribute("aria-label", name);
    box.setAttribute("aria-label", `${name}, as a number`);
    undo.setAttribute("aria-label", `Reset ${name}`);
    Object.assign(box.show(value), { disabled: value === null, placeholder: value === null ? "varies" : "" });
    undo.disabled = !control.isSet();
  });
  return el("div", { class: "slider" }, el("div", { class: "name" }, label), undo, slider, box);
}

function controlOf(variable, name) {
  const table = variable.kind === "input" ? "inputs" : "values";
  const isSet = () => given(table, name()) !== undefined;
  if (table === "values") {
    const take = (value) => set(table, name(), value);
    return { name, isSet, take, range: variable.range, value: () => valueOf(name()) };
  }
  const take = (level) => set(table, name(), level === undefined ? level : [[start(), level]]);
  const value = () => {
    const steps = given(table, name()) ?? [[start(), valueOf(name())]];
    return steps.length === 1 ? steps[0][1] : null;
  };
  return { name, isSet, take, range: variable.range, value };
}

function rowsOf(variable) {
  const { elements, description } = variable;
  if (elements.length <= MOST_ROWS_OF_A_GROUP) {
    return elements.map((name) => row(named(name, description), controlOf(variable, () => name)));
  }
  const list = el("select", { "aria-label": `Which element of ${variable.name}`, onchange: refresh },
    elements.map((name) => el("option", { value: name }, name)));
  const control = controlOf(variable, () => list.value);
  refreshers.push(() => {
    for (const each of list.options) {
      const text = each.value + (controlOf(variable, () => each.value).isSet() ? " •" : "");
      if (each.text !== text) each.text = text;
    }
  });
  return [row([list, " ", el("span", {}, description)], control)];
}

function horizonRow({ until, dt, units }) {
  const top = 3 * (until - start());
  const step = dt ? dt * Math.max(1, stride(top / dt, 200)) : stride(top, 100);
  return row(named("Run for", units), {
    name: () => "Length of the run",
    value: duration,
    isSet: () => session.view.until !== null,
    take: (value) => (value <= 0 ? "The run must be longer than 0." : change({ until: value == null ? null : start() + value })),
    range: [step, top],
    step,
  });
}

function build() {
  const { variables, leftOut } = session.model;
  refreshers = [];
  const groups = Object.entries(HEADINGS).map(([kind, heading]) => {
    const rows = variables.filter((variable) => variable.kind === kind).flatMap(rowsOf);
    return rows.length ? [el("h2", {}, heading), ...rows] : [];
  });
  const more = leftOut.length > 8 ? ` and ${leftOut.length - 8} more` : "";
  fill(byId("sliders"), groups, el("h2", {}, "Time"), horizonRow(session.model), leftOut.length &&
    note(`Too many numbers for sliders: change ${leftOut.slice(0, 8).join(", ")}${more} in the text.`));
  refresh();
}

function refresh() {
  refreshers.forEach((each) => each());
  const { values, inputs, until } = session.view;
  byId("reset").disabled = !Object.keys({ ...values, ...inputs }).length && until === null;
}

on("opened", () => {
  refreshers = [];
  fill(byId("sliders"));
});
on("described", build);
on("changed ran", refresh);
byId("reset").addEventListener("click", reset);
