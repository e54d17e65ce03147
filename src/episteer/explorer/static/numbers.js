// Numbers as people type them, and boxes to type them in.

import { DECIMAL_COMMA } from "./decimal-comma.js";
import { el } from "./dom.js";

const DECIMAL = /^[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?$/i;

/** A decimal or a fraction such as 1/14. Anything else is NaN. */
export function readNumber(text) {
  const parts = text.replaceAll("−", "-").split("/").map((part) => {
    const plain = DECIMAL_COMMA.test(part.trim()) ? part.trim().replace(",", ".") : part.trim();
    return DECIMAL.test(plain) ? Number(plain) : NaN;
  });
  const value = parts.length === 2 ? parts[0] / parts[1] : parts[0];
  return parts.length <= 2 && Number.isFinite(value) ? value : NaN;
}

/** Six digits, or all those before the point. */
export function written(value) {
  if (!Number.isFinite(value)) return "";
  const size = Math.abs(value);
  if (size >= 1e6 && size < 1e15) return String(Math.round(value));
  return String(Number(value.toPrecision(6)));
}

/** The 1, 2 or 5 times a power of ten that cuts `span` into at least `parts`. */
export function stride(span, parts) {
  const [digits, exponent] = (span / parts).toExponential().split("e").map(Number);
  return Number(`${[5, 2, 1].find((round) => round <= digits)}e${exponent}`);
}

export const snapped = (value, step) => Number((Math.round(value / step) * step).toPrecision(12));
export const clamped = (value, low, high) => Math.min(Math.max(value, low), high);

/** A number that is cut off would read as another number. */
export const widen = (box) =>
  (box.style.minWidth = `calc(${Math.min((box.value || box.placeholder).length, 19)}ch + 1.1em)`);

export const NUMBERS = {
  read: readNumber,
  write: written,
  advice: "Type a number such as 0.25, 1500 or 1/14, with no thousands marks.",
};

/** A box that passes each number to `take`, which may return a reason to refuse it. */
export function numberBox(label, take = () => "", { read, write, advice } = NUMBERS) {
  const box = el("input", { class: "number", "aria-label": label, autocomplete: "off" });
  const complain = (reason) => {
    box.setCustomValidity(reason);
    box.setAttribute("aria-invalid", Boolean(reason));
  };
  let typing = false;
  let exact = NaN;
  box.addEventListener("input", () => {
    typing = true;
    widen(box);
    complain("");
  });
  box.addEventListener("change", () => {
    typing = false;
    exact = read(box.value);
    complain(Number.isNaN(exact) ? advice : take(exact) || "");
    box.reportValidity();
  });
  box.addEventListener("blur", () => (typing = false));
  return Object.assign(box, {
    /** What the user is typing stays, and so does a refused entry until the number changes. */
    show(value) {
      const refused = !box.validity.valid && value === box.shown;
      box.shown = value;
      if (typing || refused || value === exact) return box;
      exact = value;
      box.value = write(value);
      widen(box);
      complain("");
      return box;
    },
    read: () => exact,
  });
}
