// A run in words and numbers: the verdict, cost, warnings, table, diagram and command.

import { byId, capitalized, commandBox, el, fill, named, note, verdict } from "../dom.js";
import { goTo } from "./editor.js";
import { on, session, stop } from "../session.js";

const SLOW = 1000;
let slowTimer = 0;

function table({ rows, remark, cost, model }) {
  const header = ["", "Start", "End", "Peak", `Peak ${model.unit}`];
  const line = ([name, description, ...numbers]) => el("tr", {},
    el("th", { scope: "row" }, named(name, description)), numbers.map((text) => el("td", {}, text)));
  return [
    el("table", {},
      el("thead", {}, el("tr", {}, header.map((text) => el("th", { scope: "col" }, text)))),
      el("tbody", {}, rows.map(line))),
    remark && note(`${remark} The table under “Download” has them all.`),
    cost && note(`The cost is how much the inputs are used, added up over the run: ${cost.label}.`),
  ];
}

function whatToDo({ rows, model }) {
  if (!rows.length) return "There is nothing to draw yet. Add a line such as “state S = 1000” to the text.";
  const steered = model.variables.some(({ kind }) => kind === "input");
  return `Move a slider${steered ? " or drag the schedule" : ""}, and the curves follow.`;
}

function showRun() {
  const { verdicts, cost, warnings, command, view } = session.run;
  const invitation = el("p", { class: "invitation" }, whatToDo(session.run));
  fill(byId("verdicts"), verdicts.length ? verdicts.map(verdict) : invitation);
  byId("cost").hidden = !cost;
  byId("cost-value").value = cost?.value ?? "";
  fill(byId("warnings"), warnings.map((text) => el("li", {}, `${capitalized(text)}.`)));
  byId("warning-count").hidden = !warnings.length;
  byId("warning-count").textContent = `${warnings.length} warning${warnings.length > 1 ? "s" : ""}`;
  fill(byId("values"), table(session.run));
  fill(byId("command"), commandBox(command));
  const elsewhere = view.text !== view.original || view.source.kind === "upload";
  byId("command-note").textContent = elsewhere
    ? "Download the model first. Then type this in a terminal, in that folder."
    : `Type this in a terminal${view.source.kind === "file" ? ", in the model’s folder" : ""}.`;
  showProblem(null);
}

function showProblem(problem) {
  document.body.classList.toggle("failed", Boolean(problem));
  byId("problem").hidden = !problem;
  const link = problem?.line &&
    el("button", { class: "quiet", onclick: () => goTo(problem.line, problem.column) }, `Line ${problem.line}`);
  const faded = session.run && el("span", { class: "note" }, " The faded curves are from before.");
  fill(byId("problem"), problem && el("p", { class: "verdict broken" }, link, link && ": ", problem.message, faded));
}

function showBusy(busy) {
  document.body.setAttribute("aria-busy", busy);
  if (busy && slowTimer) return;
  clearTimeout(slowTimer);
  fill(byId("run-job"));
  document.body.classList.remove("slow");
  slowTimer = busy && setTimeout(() => {
    document.body.classList.add("slow");
    fill(byId("run-job"), el("div", { class: "job" }, el("span", { role: "status" }, "Running the model…"),
      el("progress", { "aria-label": "Running" }), el("button", { class: "small", onclick: stop }, "Stop")));
  }, SLOW);
}

on("opened", () => {
  document.body.classList.remove("has-run");
  showProblem(null);
  byId("scroller").scrollTo(0, 0);
});
on("described", () => {
  const { title, about, diagram } = session.model;
  document.title = `${title} · Episteer`;
  byId("about").hidden = !about;
  fill(byId("about"), el("h2", {}, title), el("p", {}, about));
  // The server has escaped the model's texts in it.
  byId("diagram").innerHTML = diagram;
});
on("ran", () => {
  document.body.classList.add("has-run");
  showRun();
  // While a slider is dragged, answers keep coming and nothing is slow.
  showBusy(false);
  showBusy(true);
});
on("failed", showProblem);
on("busy", showBusy);
byId("warning-count").addEventListener("click", (event) => {
  event.preventDefault();
  byId("warnings").scrollIntoView({ block: "center" });
  byId("warnings").focus();
});
