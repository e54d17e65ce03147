// A slider and a number box for each of a plan's levels and dates, and for each of the model's numbers.

import { el, named } from "../../explorer/static/dom.js";
import { clamped, numberBox, snapped, stride, written } from "../../explorer/static/numbers.js";
import { moment } from "./words.js";

const HEADINGS = { rule: "The rule", input: "Inputs", param: "Parameters", state: "Starting values" };
// Beyond so many elements or steps, one is chosen from a list.
const MOST_ROWS = 4;
const ARROWS = { ArrowLeft: -1, ArrowDown: -1, ArrowRight: 1, ArrowUp: 1 };

/** Gives the elements, and `refresh(outcome)`. `changed` is called once `setting` has been. */
export function controls({ variables, scheduled, clock, program }, setting, original, changed) {
  const refreshers = [];
  let start = [];
  const refresh = (outcome) => {
    start = outcome?.start ?? start;
    for (const each of refreshers) each();
  };

  /**
   * `current()` gives a control: its `name`, `value`, whether it is `moved`, the `within` that it
   * must keep to, `take(number)`, `undo()`, and any words to go `beside` it.
   */
  function row(label, range, current, grid = { step: stride(range[1] - range[0], 200), from: 0 }) {
    let [low, high] = range;
    const take = (value) => {
      current().take(value);
      changed();
    };
    const within = () => current().within ?? [-Infinity, Infinity];
    const slide = (value) => take(clamped(clamped(grid.from + snapped(value - grid.from, grid.step), low, high), ...within()));
    const box = numberBox("", (value) =>
      clamped(value, ...within()) === value ? take(value) : `Keep it from ${within().map(written).join(" to ")}.`);
    const slider = el("input", {
      type: "range",
      step: "any",
      oninput: () => slide(slider.valueAsNumber),
      onkeydown(event) {
        if (!(event.key in ARROWS)) return;
        event.preventDefault();
        slide(current().value + ARROWS[event.key] * grid.step);
      },
    });
    const undo = el("button", { class: "undo", title: "Back to the report’s value" }, "↺");
    undo.onclick = () => {
      current().undo();
      changed();
      slider.focus();
    };
    const words = el("span");
    let last = "";
    refreshers.push(() => {
      const { name, value, moved, beside = "" } = current();
      if (last === (last = `${name} ${value} ${moved} ${beside}`) && slider.valueAsNumber === value) return;
      if (Number.isFinite(value)) [low, high] = [Math.min(low, value), Math.max(high, value)];
      Object.assign(slider, { min: low, max: high, value, ariaLabel: name, ariaValueText: beside || written(value) });
      slider.style.setProperty("--share", (value - low) / (high - low));
      box.show(value).ariaLabel = `${name}, as a number`;
      Object.assign(undo, { disabled: !moved, ariaLabel: `Reset ${name}` });
      words.textContent = beside;
    });
    return el("div", { class: "slider" }, el("div", { class: "name" }, label, " ", words), slider, box, undo);
  }

  const list = (label, names) =>
    el("select", { "aria-label": label, onchange: () => refresh() }, names.map((name) => el("option", {}, name)));

  function valueRows({ name, description, range, elements }) {
    const control = ({ name, given, shown }) => ({
      name,
      value: start[shown],
      moved: !Object.is(setting.numbers[given], original.numbers[given]),
      take: (value) => (setting.numbers[given] = value),
      undo: () => (setting.numbers[given] = original.numbers[given]),
    });
    if (elements.length <= MOST_ROWS) return elements.map((each) => row(named(each.name, description), range, () => control(each)));
    const choice = list(`Which element of ${name}`, elements.map((each) => each.name));
    return [row([choice, " ", el("span", {}, description)], range, () => control(elements[choice.selectedIndex]))];
  }

  function scheduleRows({ name, times, levels }, place) {
    if (!times.length) return [];
    const { description, range } = scheduled[name];
    const { start: first, end, dt } = program;
    const was = original.schedules[place];
    const control = (what, numbers, before, at, within = [-Infinity, Infinity]) => ({
      name: `${name}, ${what} ${at + 1}`,
      value: numbers[at],
      moved: numbers[at] !== before[at],
      within,
      take: (value) => (numbers[at] = value),
      undo: () => (numbers[at] = clamped(before[at], ...within)),
    });
    // The steps keep their order, and one at the start or past the horizon keeps its time.
    const between = (at) => was.times[at] <= first || was.times[at] > end
      ? [times[at], times[at]]
      : [Math.max(first, times[at - 1] ?? first), Math.min(end, times[at + 1] ?? end)];
    const step = dt ? dt * Math.max(1, stride((end - first) / dt, 200)) : stride(end - first, 200);
    const date = (label, at) => row(label, [first, end], () =>
      ({ ...control("time", times, was.times, at(), between(at())), beside: moment(clock, times[at()]) }), { step, from: first });
    const level = (label, at) => row(label, range, () => control("level", levels, was.levels, at()));
    const heading = el("h3", {}, "Schedule of ", named(name, description));
    if (times.length > 2 * MOST_ROWS) {
      const choice = list(`Which step of ${name}`, times.map((_, at) => `Step ${at + 1} of ${times.length}`));
      const chosen = () => choice.selectedIndex;
      return [heading, date([choice, " begins"], chosen), level("Its level", chosen)];
    }
    return [heading, ...times.flatMap((time, at) => [
      time > first && time <= end && date(`Step ${at + 1} begins`, () => at),
      level(`Level of step ${at + 1}`, () => at),
    ])];
  }

  const groups = Object.entries(HEADINGS).flatMap(([kind, heading]) => {
    const rows = variables.filter((variable) => variable.kind === kind).flatMap(valueRows);
    return rows.length ? [el("h3", {}, heading), ...rows] : [];
  });
  return { elements: [...setting.schedules.flatMap(scheduleRows), ...groups], refresh };
}
