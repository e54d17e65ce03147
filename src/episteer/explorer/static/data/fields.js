// Controls that are bound to the user's choices, and the library's words beside them.
// A control is made once and then refreshed, so that focus and half-typed text survive an answer.

import { byId, el, fill } from "../dom.js";
import { NUMBERS, readNumber, widen } from "../numbers.js";
import { goTo } from "../run/editor.js";
import { emit, session } from "../session.js";

/** Where a choice is kept. `holder()` may be another object each time. */
export const at = (holder, key) => ({ get: () => holder()[key], set: (value) => (holder()[key] = value) });

/** `update()` runs whenever anything may have changed. */
export function live(element, update) {
  (element.updates ??= []).push(update);
  return element;
}

export function refresh(element = byId("data")) {
  element.updates?.forEach((update) => update());
  if (!element.matches("select, .outcome")) [...element.children].forEach((child) => refresh(child));
}

export function when(test, element) {
  (element.updates ??= []).unshift(() => (element.hidden = !test()));
  return element;
}

/** Fill `element` anew, but only when `state()` has changed. */
export function drawn(element, state, children) {
  let shown = null;
  return live(element, () => {
    const now = state();
    if (shown !== (shown = JSON.stringify(now))) fill(element, children(now));
  });
}

function choose(place, value) {
  place.set(value);
  emit("chosen");
}

/** `options()` are [value, words, group]. A choice that is no longer on offer stays in sight. */
export function select(place, options, attributes = {}) {
  const box = el("select", { ...attributes, onchange: () => choose(place, box.value) });
  const value = () => place.get() ?? "";
  const offered = () => {
    const all = options();
    return all.some(([each]) => each === value()) ? all : [...all, [value()]];
  };
  drawn(box, offered, (all) => [...new Set(all.map(([, , group]) => group))].map((label) => {
    const own = all.filter(([, , group]) => group === label).map(([value, words]) => el("option", { value }, words ?? value));
    return label ? el("optgroup", { label }, own) : own;
  }));
  return live(box, () => (box.value = value()));
}

/** Text is kept as it is typed. `numberOf` reads that of a box with the class "number". */
export function textBox(place, attributes = {}) {
  const box = el("input", { class: "text", autocomplete: "off", spellcheck: "false", ...attributes });
  box.addEventListener("input", () => choose(place, box.value.trim()));
  return live(box, () => {
    if (box.value.trim() !== (place.get() ?? "")) box.value = place.get() ?? "";
    const isNumber = box.matches(".number");
    const wrong = isNumber && box.value.trim() !== "" && Number.isNaN(readNumber(box.value));
    if (isNumber) widen(box);
    // A box that is out of sight must not hold up its form.
    box.disabled = Boolean(box.closest("[hidden]:not(#data)"));
    box.setCustomValidity(wrong ? NUMBERS.advice : "");
    box.setAttribute("aria-invalid", wrong);
  });
}

export const numberOf = (text) => (text ? readNumber(text) : undefined);

/** `words` are the control's name, and `more` what follows that. */
export function tick(words, place, flag = false, more = "") {
  const box = el("input", { type: "checkbox", onchange: () => choose(place, box.checked) });
  live(box, () => (box.checked = Boolean(place.get())));
  return el("label", { class: "choice", "data-flag": flag }, box, el("span", {}, el("span", { class: "words" }, words), more));
}

/** A tick for each of `names()`, and for what else is in the list `chosen()`. */
export function ticks(chosen, names) {
  const member = (name) => ({
    get: () => chosen().includes(name),
    set: (wanted) => (wanted ? chosen().push(name) : chosen().splice(chosen().indexOf(name), 1)),
  });
  return drawn(el("div", { class: "ticks" }), () => [...new Set([...names(), ...chosen()])],
    (all) => all.map((name) => tick(name, member(name))));
}

/** A row for each item of `list()`, and buttons to add and remove one. */
export function rows(list, what, blank, row) {
  const box = el("div", { class: "rows" });
  const add = el("button", { type: "button", class: "small" }, `Add a ${what}`);
  const changed = (focused) => {
    box.dispatchEvent(new Event("change", { bubbles: true }));
    emit("chosen");
    focused().focus();
  };
  add.addEventListener("click", () => {
    list().push(blank());
    changed(() => box.lastChild.querySelector("select, input"));
  });
  const line = (_, place) => {
    const remove = () => {
      list().splice(place, 1);
      changed(() => add);
    };
    return el("div", { class: "row" }, row(() => list()[place], place + 1),
      el("button", { type: "button", class: "quiet", "aria-label": `Remove ${what} ${place + 1}`, onclick: remove }, "Remove"));
  };
  return el("div", {}, drawn(box, () => list().length, () => list().map(line)), add);
}

/** `flag` is the command line's name for it, which the library's messages use. */
export const field = (words, flag, control) =>
  el("label", { class: "field", "data-flag": flag }, el("span", { class: "words" }, words), control);

export const group = (words, flag, ...controls) =>
  el("fieldset", { class: "field", "data-flag": flag }, el("legend", { class: "words" }, words), controls);

export const folded = (words, ...controls) => el("details", {}, el("summary", {}, words), controls);

function reveal(control) {
  for (let part = control; (part = part.parentElement.closest("details")); ) part.open = true;
  control.focus();
}
byId("data").addEventListener("invalid", ({ target }) => reveal(target), true);

const FLAG = /(?<![\w-])(--[a-z-]+)(?: (?:DATE|COLUMN=VALUE|COLUMN)\b)?/g;

/** The library's advice, with each flag as a link to the control that does the same. */
export function linked(text) {
  const parts = [];
  let done = 0;
  for (const { 0: whole, 1: flag, index } of text.matchAll(FLAG)) {
    const place = byId("data").querySelector(`[data-flag~="${flag}"]`);
    if (!place) continue;
    const onclick = () => reveal(place.querySelector("select:not([hidden]), input:enabled, button"));
    const words = `“${place.querySelector(".words").textContent}”`;
    parts.push(text.slice(done, index), el("button", { type: "button", class: "quiet", onclick }, words));
    done = index + whole.length;
  }
  return [...parts, text.slice(done)];
}

/** Markup from the server, which has escaped the users' texts in it. */
export function markup(html) {
  const box = el("div", { class: "blocks" });
  box.innerHTML = html;
  for (const line of box.querySelectorAll("p")) fill(line, linked(line.textContent));
  for (const wide of box.querySelectorAll(".scroll, pre")) wide.tabIndex = 0;
  return box;
}

export const warningList = (warnings) =>
  warnings.length && el("ul", { class: "warnings" }, warnings.map((text) => el("li", {}, linked(`${text}.`))));

export function refusal({ message, file, line, column }) {
  const inModel = line && file === session.view?.source.name;
  const link = inModel && el("button", { class: "quiet", onclick: () => goTo(line, column) }, `Line ${line} of the model`);
  return el("p", { class: "verdict broken" }, link, link && ": ", linked(message));
}
