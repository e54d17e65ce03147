// Fit, forecast, plan and report. A step first runs those that it rests on, unless they still hold.

import { Job, Problem, save } from "../api.js";
import { byId, commandBox, el, fill, note } from "../dom.js";
import { change, emit, on, request, session } from "../session.js";
import { choose } from "../sources.js";
import { goToTab } from "../tabs.js";
import { drawn, live, markup, refresh, refusal, warningList, when } from "./fields.js";
import { fitting, fixedValues } from "./matching.js";
import { canAct, forecasting, planning, reportsPlan } from "./planning.js";
import { reading, settled, takeExampleTable } from "./table.js";
import { work } from "./work.js";

const STALE = "Out of date: the model, the table or a choice has changed since this result.";
const steps = [];

/** The table's id stands for its content. */
const keyOf = (sent) => JSON.stringify({ ...sent, table: sent.table?.id });

function ofTheFit() {
  const { source, text, inputs, edited, opened } = request();
  const data = { table: work.table, reading: reading(), fitting: fitting() };
  return { source, text, inputs, edited, opened, values: fixedValues(), ...data };
}

class Step {
  /** The result that is shown, and the request that it answers. */
  answer = null;
  sent = null;

  /** `request()` is what to send now, `needs()` the earlier steps, and `extras(answer)` more to show. */
  constructor(name, parts) {
    Object.assign(this, { name, task: name, needs: () => [], forms: [], ...parts });
    for (const part of ["form", "problem", "result"]) this[part] = byId(`${name}-${part}`);
    this.job = new Job(byId(`${name}-job`));
    this.form.addEventListener("submit", (event) => {
      event.preventDefault();
      this.run();
    });
    live(byId(`${name}-step`), () => {
      const stale = Boolean(this.sent) && !this.holds();
      byId(`${name}-step`).classList.toggle("stale", stale);
      byId(`${name}-stale`).textContent = stale ? STALE : "";
      byId(`${name}-link`).dataset.state = stale ? "out of date" : this.sent ? "done" : "";
    });
    steps.push(this);
  }

  holds() {
    return Boolean(this.sent) && keyOf(this.sent) === keyOf(this.request());
  }

  /** Progress shows under the button that was pressed. All requests are of that moment. */
  async run() {
    await settled();
    const due = [...this.needs().filter((step) => !step.holds()), this];
    const forms = due.flatMap((step) => [...step.forms, step.form]);
    if (!forms.every((form) => form.reportValidity())) return;
    for (const [step, sent] of due.map((step) => [step, structuredClone(step.request())])) {
      const answer = await this.#ask(step, step.title, step.task, sent);
      if (!answer) return;
      Object.assign(step, { answer, sent });
      step.show(answer);
      refresh();
    }
    byId("data-status").textContent = `${this.title}: done.`;
    this.result.scrollIntoView({ block: "nearest" });
  }

  /** One job at a time, as one worker keeps the fit. A refusal leaves the last result in place. */
  async #ask(step, title, task, sent) {
    steps.forEach(({ job }) => job.cancel());
    byId("data-status").textContent = "";
    fill(step.problem);
    try {
      return await this.job.run(title, task, sent);
    } catch (problem) {
      if (!(problem instanceof Problem)) throw problem;
      fill(step.problem, refusal(problem));
      step.problem.scrollIntoView({ block: "center" });
      return null;
    }
  }

  show(answer) {
    const { html, warnings, inherited, ok, command } = answer;
    const also = inherited && el("p", { class: "inherited" }, el("a", { href: "#fit-step" },
      `The fit’s ${inherited > 1 ? `${inherited} warnings hold` : "warning holds"} here too.`));
    const failed = ok === false && el("p", { class: "verdict broken" }, "This plan does not meet the risk.");
    fill(this.result, failed, warningList(warnings), also, markup(html),
      el("div", { class: "actions" }, this.extras(answer)), this.repeat(command));
  }

  repeat(command) {
    const first = this.sent.edited ? "download the model, and " : "";
    return [note(`To repeat this, ${first}type in a terminal in the folder of your files:`), commandBox(command)];
  }

  /** A file of the result that is shown, even if that is out of date. */
  download(words, what) {
    const onclick = async () => {
      const file = await this.#ask(this, "Making the file", "export", { ...this.sent, what });
      if (file) save(file);
    };
    return el("button", { onclick }, words);
  }

  clear() {
    this.job.cancel();
    this.sent = null;
    [this.problem, this.result].forEach((box) => fill(box));
  }
}

function toSliders({ values, undetermined, drifting }) {
  const said = el("p", { class: "note", role: "status" });
  const onclick = () => {
    const [known, unknown] = [true, false].map((wanted) =>
      Object.keys(values).filter((name) => session.model.elements.has(name) === wanted));
    const isInput = (name) => session.model.elements.get(name).variable.kind === "input";
    const moved = known.filter((name) => !isInput(name));
    const left = [...unknown, ...known.filter(isInput)];
    change({ values: { ...session.view.values, ...Object.fromEntries(moved.map((name) => [name, values[name]])) } });
    fill(said, moved.length && `The sliders now have ${moved.join(", ")}. `,
      undetermined.length && `The data do not determine ${undetermined.join(", ")}, so other values fit as well. `,
      drifting.length && `Their curves leave out the drift of ${drifting.join(", ")}. `,
      left.length && `They do not have ${left.join(", ")}, so their curves are not the fit’s; the fitted model has all. `,
      el("button", { class: "quiet", onclick: () => goToTab("numbers") }, "See the curves"));
  };
  return Object.keys(values).length ? [el("button", { onclick }, "Put the estimates on the sliders"), said] : [];
}

const fit = new Step("fit", {
  title: "Fitting",
  forms: [byId("reading"), byId("matching")],
  request: ofTheFit,
  extras: (answer) => toSliders(answer).toSpliced(1, 0, fit.download("Download the fitted model", "fitted")),
});

const forecast = new Step("forecast", {
  title: "Forecasting",
  needs: () => [fit],
  request: () => ({ ...ofTheFit(), forecasting: forecasting() }),
  extras: () => forecast.download("Download the forecast as a table", "forecast"),
});

const advise = new Step("advise", {
  title: "Planning",
  needs: () => [fit],
  request: () => ({ ...ofTheFit(), planning: planning() }),
  extras: () => advise.download("Download the plan as a table", "plan"),
});

const report = new Step("report", {
  title: "Making the report",
  task: "export",
  needs: () => (reportsPlan() ? [fit, forecast, advise] : [fit, forecast]),
  request: () => ({
    ...forecast.request(), what: "report", ...(reportsPlan() && { planning: planning(), live: work.choices.live }),
  }),
  show(file) {
    save(file);
    fill(this.result, el("p", { class: "verdict kept" }, `${file.name} is among your downloads. It opens with:`),
      el("ul", { class: "findings" }, file.findings.map((text) => el("li", {}, text))), this.repeat(file.command));
  },
});

async function tryTheExample() {
  try {
    await choose({ kind: "example", name: "outbreak" });
    await takeExampleTable();
  } catch (problem) {
    return fill(byId("table-note"), refusal(problem));
  }
  await settled();
  work.choices.matched = true;
  work.choices.matches = [{ column: "cases", what: "new(onset)", factor: "share" }, { column: "in_hospital", what: "H" }];
  emit("chosen");
}

for (const form of ["reading", "matching"]) byId(form).addEventListener("submit", (event) => event.preventDefault());
for (const part of document.querySelectorAll("#data .with-table")) when(() => work.table, part);
for (const part of document.querySelectorAll("#data .with-model")) when(() => work.table && session.model, part);
// A plan's risk is no better than the same model's forecasts have been.
drawn(byId("distrust"), () => (advise.sent && forecast.holds() ? forecast.answer.distrust : []), (sentences) =>
  sentences.map((text) => el("p", { class: "caution" }, text)));
when(canAct, byId("advise-form"));
when(() => !canAct(), byId("no-advice"));
byId("try-example").addEventListener("click", tryTheExample);
byId("data-report").addEventListener("click", () => (work.table && session.model ? report.run() : byId("choose-table").focus()));

on("opened", () => steps.forEach((step) => step.clear()));
on("failed ran", (problem) => fill(byId("model-problem"), problem && session.model?.text !== session.view?.text && refusal(problem)));
// Nothing here is in sight while a slider moves.
on("table seen chosen opened described changed tab", () => byId("data").hidden || refresh());
emit("table");
