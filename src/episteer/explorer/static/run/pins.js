// Pinned runs: kept in the charts with their own dashes, to compare later runs with.

import { byId, el, fill, note, verdict } from "../dom.js";
import { written } from "../numbers.js";
import { colour, PIN_DASHES, swatch } from "./plotting.js";
import { emit, fingerprint, on, restore, session } from "../session.js";
import { timeForm } from "./times.js";

const isPinned = () => session.pins.some(({ run }) => fingerprint(run.view) === fingerprint(session.run.view));

/** How a view differs from its model's text. */
function differences({ text, original, values, inputs, until }) {
  const parts = [
    text !== original && "edited text",
    ...Object.entries(values).map(([name, value]) => `${name} = ${written(value)}`),
    ...Object.entries(inputs).map(([name, steps]) =>
      steps.length > 1 ? `${name} in ${steps.length} steps` : `${name} = ${written(steps[0][1])}`),
    until !== null && `until ${timeForm().write(until)}`,
  ];
  return parts.filter(Boolean).join(", ") || "the model’s own numbers";
}

/** Pin the run that is shown, if there is room. */
export function pin() {
  const place = [...PIN_DASHES.keys()].find((at) => session.pins.every((each) => each.place !== at));
  if (place === undefined || isPinned()) return;
  const letter = "ABC"[place];
  const label = `${letter}: ${differences(session.run.view)}`;
  keep([...session.pins, { run: session.run, place, letter, label }].sort((a, b) => a.place - b.place));
}

function keep(pins) {
  session.pins = pins;
  emit("pins");
}

function entry(pinned) {
  const { run, place, letter, label } = pinned;
  const button = (words, onclick) =>
    el("button", { class: "small", "aria-label": `${words} ${letter}`, onclick }, words);
  return el("li", {},
    el("div", { class: "chart-head" },
      swatch(colour("ink"), PIN_DASHES[place]), el("b", {}, label), el("span", { class: "spacer" }),
      button("Restore", () => restore(run)),
      button("Unpin", () => keep(session.pins.filter((each) => each !== pinned)))),
    run.verdicts.map(verdict), run.cost && note(`Cost ${run.cost.value}`));
}

function showButton() {
  const [pinned, full] = [session.run && isPinned(), session.pins.length === PIN_DASHES.length];
  byId("pin").setAttribute("aria-disabled", Boolean(!session.run || pinned || full));
  byId("pin").textContent = pinned ? "Pinned" : full ? "Unpin one first" : "Pin this run";
}

on("pins", () => {
  byId("pinned").hidden = !session.pins.length;
  fill(byId("pins"), session.pins.map(entry));
});
on("opened", () => keep([]));
on("ran pins", showButton);
byId("pin").addEventListener("click", () => session.run && pin());
