// Building elements. Text given here stays text.

export const byId = (id) => document.getElementById(id);

/** An element. A key that starts with "on" is a listener, and any other is an attribute. */
export function el(tag, attributes = {}, ...children) {
  const element = document.createElement(tag);
  for (const [key, value] of Object.entries(attributes)) {
    if (key.startsWith("on")) element.addEventListener(key.slice(2), value);
    else if (value !== false) element.setAttribute(key, value === true ? "" : value);
  }
  fill(element, ...children);
  return element;
}

/** Replace the children. Lists are flattened, and what is false or empty is left out. */
export function fill(element, ...children) {
  element.replaceChildren(...children.flat(2).filter(Boolean));
}

export const note = (text) => el("p", { class: "note" }, text);

export const capitalized = (text) => text.replace(/^[a-z]+(?=[ ,]|$)/, (word) =>
  word[0].toUpperCase() + word.slice(1));

/** A name from the model, and its description if it has one. */
export function named(name, description) {
  return [el("b", {}, name), description && " ", description && el("span", {}, description)];
}

export function option({ name, description }) {
  return el("option", { value: name }, description ? `${name}: ${description}` : name);
}

/** A sentence on a limit, with a sign that does not rely on colour. */
export function verdict({ kept, sentence }) {
  return el("p", { class: `verdict ${kept ? "kept" : "broken"}` }, sentence);
}

/** `parts` in a row, such that a line ends only between them. */
export const unbroken = (parts, between) => parts.map((part, at) => [at && between, el("span", {}, part)]);

export function commandBox(command) {
  const code = el("code", {}, unbroken(command.split(" "), " "));
  const copy = async ({ target }) => {
    getSelection().selectAllChildren(code);
    await navigator.clipboard.writeText(command);
    target.textContent = "Copied";
  };
  return el("div", { class: "command" }, code, el("button", { class: "small", onclick: copy }, "Copy"));
}

/** Show `lines` in a corner until they are dismissed. */
export function notify(...lines) {
  const box = byId("notice");
  const close = el("button", { class: "small", onclick: () => fill(box) }, "Close");
  fill(box, lines.length && [el("div", {}, lines.map((line) => el("p", {}, line))), close]);
}
