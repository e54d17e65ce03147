// The model's limits. They stand in its text, so that every download has them.

import { byId, el, fill, note, option } from "../dom.js";
import { goTo } from "./editor.js";
import { numberBox } from "../numbers.js";
import { change, on, session } from "../session.js";

const bound = numberBox("The limit");
bound.required = true;
byId("limit-bound").append(bound);

on("described", () => {
  const { text, limitLines, limitable } = session.model;
  const lines = text.split("\n");
  const entries = limitLines.map((line) => el("div", { class: "command" },
    el("code", {}, lines[line - 1].replace(/\s*#[^"]*$/, "").replace(/\s+/g, " ")),
    el("button", { class: "small", onclick: () => goTo(line) }, "Change")));
  fill(byId("limits"), entries.length ? entries : note("This model has no limit yet."));
  byId("new-limit").hidden = entries.length > 0;
  fill(byId("limit-name"), limitable.map(option));
});

byId("new-limit").addEventListener("submit", (event) => {
  event.preventDefault();
  const line = `keep ${byId("limit-name").value} ${byId("limit-side").value} ${bound.read()}`;
  change({ text: `${session.view.text.trimEnd()}\n${line}\n` });
});
