// The tabs of controls. On a phone they are a sheet that can be folded away.

import { byId } from "./dom.js";
import { emit } from "./session.js";

const NAMES = ["numbers", "plan", "data", "text"];

export function showTab(chosen) {
  document.body.dataset.tab = chosen;
  for (const name of NAMES) {
    byId(name).hidden = name !== chosen;
    byId(`${name}-tab`).setAttribute("aria-selected", name === chosen);
    byId(`${name}-tab`).tabIndex = name === chosen ? 0 : -1;
  }
  fold(false);
  emit("tab");
}

export function goToTab(chosen) {
  showTab(chosen);
  byId(`${chosen}-tab`).focus();
}

function fold(folded) {
  document.body.classList.toggle("folded", folded);
  byId("fold").setAttribute("aria-expanded", !folded);
  byId("fold").textContent = folded ? "Show" : "Hide";
}

NAMES.forEach((name, at) => {
  byId(`${name}-tab`).addEventListener("click", () => showTab(name));
  byId(`${name}-tab`).addEventListener("keydown", ({ key }) => {
    const step = { ArrowLeft: -1, ArrowRight: 1 }[key];
    if (step) goToTab(NAMES.at((at + step) % NAMES.length));
  });
});
byId("fold").addEventListener("click", () => fold(!document.body.classList.contains("folded")));
showTab(NAMES[0]);
