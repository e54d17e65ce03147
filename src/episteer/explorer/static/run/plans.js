// "Find a plan" and "Stress this plan".

import { Job } from "../api.js";
import { byId, capitalized, commandBox, el, fill, note, option, verdict } from "../dom.js";
import { numberBox, snapped, stride } from "../numbers.js";
import { pin } from "./pins.js";
import { change, duration, fingerprint, on, request, session, valueOf } from "../session.js";

const SPREAD = 0.2;
// The library's advice names the command line's flags.
const CONTROLS = {
  "--until": "“Run for”",
  "--hold": "“Changed every”",
  "--balance": "“Take them from”",
  "--no-aftermath": "the tick box above",
};
const inPageWords = (text) => text.replace(/--[a-z-]+/g, (flag) => CONTROLS[flag] ?? flag);

/** A search, and the place of its result, which says so once it no longer fits the view. */
class Search {
  #answered = "";

  constructor(task, title) {
    Object.assign(this, { task, title, job: new Job(byId(`${task}-job`)), box: byId(`${task}-result`) });
    on("opened", () => {
      this.job.cancel();
      fill(this.box);
    });
    on("changed", () => this.#mark());
  }

  /** `take(answer)` acts on an answer that still fits the view, and returns more to show. */
  async run(settings, take) {
    fill(this.box);
    this.#answered = fingerprint(session.view);
    try {
      const answer = await this.job.run(this.title, this.task, { ...request(), ...settings });
      if (!answer) return;
      const fits = this.#answered === fingerprint(session.view);
      const more = take(answer, fits);
      if (fits) this.#answered = fingerprint(session.view);
      const [first, ...rest] = answer.findings.map(inPageWords);
      fill(this.box, verdict({ kept: answer.ok, sentence: first }), rest.map((text) => el("p", {}, text)),
        answer.warnings.map((text) => note(`${capitalized(inPageWords(text))}.`)), more,
        el("details", {}, el("summary", {}, "The command for this"), commandBox(answer.command)));
    } catch (problem) {
      fill(this.box, verdict({ kept: false, sentence: inPageWords(problem.message) }));
    }
    this.#mark();
    this.box.scrollIntoView({ block: "nearest" });
  }

  #mark() {
    this.box.classList.toggle("outdated", this.#answered !== fingerprint(session.view));
  }
}

const planning = new Search("plan", "Searching");
const stressing = new Search("stress", "Trying the cases");
let forms = [];
let ranges = [];
const balance = el("select", { id: "balance" });

function showForms() {
  const { dt, units } = session.model;
  const round = (time) => Math.max(dt ?? 0, snapped(time, dt ?? stride(time, 1)));
  const weekly = session.model.unit === "day" && duration() >= 28 && 7 % (dt ?? 1) === 0;
  const choices = [
    ["phases", "In", 3, "phases"],
    ["hold", "Changed every", weekly ? 7 : round(duration() / 20), units],
    ["window", "One stretch of", round(duration() / 4), units],
  ];
  forms = choices.map(([name, before, value, after], at) => {
    const radio = el("input", { type: "radio", name: "form", checked: !at, "aria-label": `${before} … ${after}` });
    const box = numberBox(`${before} how many ${after}`).show(value);
    for (const event of ["click", "input"]) box.addEventListener(event, () => (radio.checked = true));
    const row = el("div", { class: "sentence" }, el("label", {}, radio, before), box, after);
    return { name, radio, box, row };
  });
  fill(byId("forms"), forms.map(({ row }) => row));
}

function rangeRow(first) {
  const uncertain = session.model.variables.filter((variable) => variable.kind !== "input");
  const list = el("select", { "aria-label": first ? "The number to vary" : "A second number to vary" },
    el("option", { value: "" }, first ? "parameters by 10%" : "nothing else"),
    uncertain.map(({ elements, description }) => elements.map((name) => option({ name, description }))));
  const [low, high] = ["Lowest", "Highest"].map((end) => numberBox(`${end} value${first ? "" : " of the second"}`));
  const ends = el("div", { class: "sentence" }, "from", low, "to", high);
  let typed = false;
  const suggest = () => {
    ends.hidden = !list.value;
    if (typed || !list.value) return;
    const value = valueOf(list.value);
    const reach = SPREAD * (Math.abs(value) || session.model.elements.get(list.value).variable.range[1]);
    low.show(value && Number((value - reach).toPrecision(3)));
    high.show(Number((value + reach).toPrecision(3)));
  };
  ends.addEventListener("change", () => (typed = true));
  list.addEventListener("change", () => {
    typed = false;
    refresh();
  });
  const row = el("div", {}, el("div", { class: "sentence" }, first ? "Vary" : "and", list), ends);
  return { list, low, high, suggest, row };
}

const varied = () => ranges.filter(({ list, row }) => list.value && !row.hidden);
const isState = (name) => session.model.elements.get(name).variable.kind === "state";

function showRanges() {
  ranges = [rangeRow(true), rangeRow(false)];
  const states = [...session.model.elements.keys()].filter(isState);
  fill(balance, el("option", { value: "" }, "nowhere: the total changes"), states.map((name) => option({ name })));
  fill(byId("ranges"), ranges.map(({ row }) => row),
    el("div", { class: "sentence" }, el("label", { for: "balance" }, "Take them from"), balance));
}

function refresh() {
  if (!session.model) return;
  ranges.forEach(({ suggest }) => suggest());
  ranges[1].row.hidden = !ranges[0].list.value;
  balance.parentElement.hidden = !varied().some(({ list }) => isState(list.value));
}

function uncertainty() {
  return {
    vary: varied().map(({ list, low, high }) => ({ name: list.value, low: low.read(), high: high.read() })),
    balance: balance.parentElement.hidden ? "" : balance.value,
  };
}

function findPlan(more = {}) {
  const { name, box } = forms.find(({ radio }) => radio.checked);
  const onlyWithinRun = !byId("aftermath").checked;
  planning.run({ form: name, size: box.read(), onlyWithinRun, ...more }, ({ schedule }, fits) => {
    const draw = () => {
      const drawnByHand = Object.keys(session.view.inputs).length > 0;
      if (drawnByHand && session.run) pin();
      change({ inputs: { ...session.view.inputs, ...schedule } });
    };
    if (!fits) return el("button", { onclick: draw }, "Use this schedule anyway");
    draw();
    return null;
  });
}

function stress() {
  const cases = uncertainty();
  stressing.run(cases, ({ ok, picture }) => {
    const figure = el("div", { class: "picture" });
    // The server has escaped the model's texts in it.
    figure.innerHTML = picture;
    const mendable = !ok && cases.vary.length && !byId("find").hidden;
    return [figure, mendable && el("button", { onclick: () => findPlan(cases) }, "Find a plan for all these cases")];
  });
}

let shape = "";
on("opened", () => {
  shape = "";
  byId("plan").classList.add("unread");
});
on("described", () => {
  byId("plan").classList.remove("unread");
  const { variables, limitLines, elements, units, dt } = session.model;
  const movable = variables.some(({ kind, ranged }) => kind === "input" && ranged);
  const lack = !movable
    ? "A plan needs something to move. Add an input with a range to the model’s text, such as “input u = 0 in [0, 1]”, and use it in a flow."
    : !limitLines.length && "This needs a limit. Add one above.";
  byId("no-plan").textContent = lack || "";
  byId("no-plan").hidden = !lack;
  byId("find").hidden = Boolean(lack);
  byId("no-stress").hidden = limitLines.length > 0;
  byId("stress").hidden = !limitLines.length;
  // An edit that leaves the names alone leaves the user's choices alone too.
  const now = JSON.stringify([units, dt, [...elements.keys()]]);
  if (now !== shape) {
    showForms();
    showRanges();
  }
  shape = now;
});
on("described ran", refresh);
for (const [form, act] of [["find", findPlan], ["stress", stress]]) {
  byId(form).addEventListener("submit", (event) => {
    event.preventDefault();
    act();
  });
}
