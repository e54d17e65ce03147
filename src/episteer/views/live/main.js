// Puts the sliders, the verdicts and the charts together, out of reach of the report's styles.

import { byId, el, fill, named, note } from "../../explorer/static/dom.js";
import { chart, valuesOf } from "./chart.js";
import { controls } from "./controls.js";
import { load } from "./solver.js";
import { doubted, failed, judged, moment, noted, number } from "./words.js";

const MOST_VERDICTS = 3;
const [BUSY_MS, REST_MS] = [40, 250];
const STATES = ["broken", "unknown", "kept"];

const data = JSON.parse(byId("live-data").textContent);
const { clock } = data;
const host = byId("live");
const root = host.attachShadow({ mode: "open" });
const curves = data.panels.flatMap((panel) => panel.curves);
const watched = curves.filter(({ peak }) => peak !== null);

const verdict = ({ state, sentence }) => el("p", { class: `verdict ${state}` }, sentence);

/** Of many limits, the worst few. */
function verdicts(outcome) {
  if (outcome.failure) return [verdict({ state: "unknown", sentence: failed(clock, outcome.failure) })];
  const all = outcome.limits.map((limit, at) => judged(data, data.limits[at], limit, outcome.laterFailure));
  if (all.length <= MOST_VERDICTS) return all.map(verdict);
  const nearness = ({ bound, during, overall }) => (overall.excess ?? during.excess) / (Math.abs(bound) || 1);
  const ranked = all.map((each, at) => ({ ...each, near: nearness(outcome.limits[at]) }))
    .sort((a, b) => STATES.indexOf(a.state) - STATES.indexOf(b.state) || b.near - a.near);
  const kept = all.filter(({ state }) => state === "kept").length;
  return [...ranked.slice(0, MOST_VERDICTS - 1).map(verdict), note(`${kept} of the ${all.length} limits hold.`)];
}

function outOfRange(setting, { start = [] }) {
  const levels = [
    ...data.variables.flatMap(({ allowed, elements }) => elements.map(({ name, shown }) => [name, allowed, [start[shown]]])),
    ...setting.schedules.map(({ name, levels }) => [name, data.scheduled[name]?.allowed ?? [], levels]),
  ];
  return levels
    .filter(([, [low, high], values]) => values.some((value) => value < (low ?? value) || value > (high ?? value)))
    .map(([name]) => `The input ${name} is outside its range.`);
}

function peakRows(outcome) {
  return outcome.failure ? [] : watched.map((curve) => {
    const { value, time } = outcome.peak(curve.peak);
    const cells = [number(value), moment(clock, time).replace(/^\w+ /, ""), number(valuesOf(curve, outcome).at(-1))];
    return el("tr", {}, el("th", { scope: "row" }, named(curve.name)), cells.map((cell) => el("td", {}, cell)));
  });
}

let pending;

/** Takes `steps` to their end without holding up the page, unless newer work replaces them. */
function work(steps, finish, wait = () => {}) {
  clearTimeout(pending);
  const until = performance.now() + BUSY_MS;
  let step;
  try {
    do step = steps.next();
    while (!step.done && performance.now() < until);
  } catch (error) {
    step = { done: true, value: { failure: { status: "BROWSER", time: null, message: error.message } } };
  }
  if (step.done) return finish(step.value);
  wait(step.value);
  pending = setTimeout(() => work(steps, finish));
}

async function build(solver) {
  const [setting, original] = [solver.fresh(), solver.fresh()];
  const first = await new Promise((finish) => work(solver.solve(original), finish));
  const charts = data.panels.map((panel) => chart(panel, solver.times, clock, first));
  const said = el("div", { id: "verdicts", role: "status" });
  const [cost, warnings, peaks] = [el("output"), el("ul", { id: "warnings" }), el("tbody")];
  const warn = (text) => warnings.append(el("li", {}, text));
  const panel = controls(data, setting, original, () => work(solver.solve(setting), show, wait));

  /** What is on show belongs to other settings. */
  function wait(start) {
    host.ariaBusy = "true";
    panel.refresh({ start });
    fill(said, verdict({ state: "unknown", sentence: "Computing…" }));
    cost.value = "–";
  }

  function show(outcome) {
    host.ariaBusy = null;
    panel.refresh(outcome);
    fill(said, verdicts(outcome));
    cost.value = outcome.failure ? "–" : number(outcome.cost);
    fill(warnings);
    [...outOfRange(setting, outcome), ...(outcome.notes ?? []).map((each) => noted(clock, each))].forEach(warn);
    fill(peaks, peakRows(outcome));
    for (const each of charts) each.draw(outcome);
    clearTimeout(pending);
    const second = solver.doubt(setting, outcome, watched.map(({ line }) => line));
    if (!outcome.failure) pending = setTimeout(work, REST_MS, second, (time) => Number.isFinite(time) && warn(doubted(clock, time)));
    // For those who check the page against `simulate`.
    host.shown = { ...outcome, times: solver.times, curves: curves.map((curve) => [curve.name, valuesOf(curve, outcome)]) };
  }

  function reset() {
    setting.numbers.set(original.numbers);
    setting.schedules.forEach(({ times, levels }, at) => {
      Object.assign(times, original.schedules[at].times);
      Object.assign(levels, original.schedules[at].levels);
    });
    show(first);
  }

  const headings = ["", "Peak", "When", "At the end"].map((text) => el("th", { scope: "col" }, text));
  root.append(
    note(["Only this part follows the sliders. Pale lines show the report’s own numbers.", ...data.notes].join(" ")),
    el("div", { id: "board" },
      el("div", { id: "controls" }, panel.elements, el("button", { id: "reset", onclick: reset }, "Reset all")),
      el("div", { id: "outcome" },
        el("div", { id: "status" }, said, data.cost && el("div", { id: "cost", title: data.cost }, el("span", {}, data.costName), cost)),
        warnings,
        charts.map(({ figure }) => figure),
        clock.heading && el("p", { class: "note along" }, clock.heading),
        watched.length && el("table", {}, el("thead", {}, el("tr", {}, headings)), peaks))));
  show(first);
}

root.append(el("style", {}, data.css), el("h2", {}, "Try it yourself"));
load(data.program)
  .then(build)
  .catch((error) => root.append(note(`This browser cannot run the sliders (${error.message}). The rest of the report is whole.`)))
  .finally(() => (host.hidden = false));
