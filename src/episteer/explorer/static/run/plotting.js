// The look that all charts share, and the calls to plotly.js.

export const MARGIN = { l: 56, r: 14, t: 6, b: 24 };
export const DASHES = { solid: "solid", dashed: "7px,4px", dotted: "2px,3px", dashdot: "8px,3px,2px,3px" };
export const PIN_DASHES = ["dashed", "dotted", "dashdot"];

// Asking for a style makes the browser work out the whole page's, so each is asked for once.
const styles = {};
const styled = (name) =>
  (styles[name] ??= getComputedStyle(document.documentElement).getPropertyValue(name).trim());
export const colour = (name) => styled(`--${name}`);

/** plotly.js reads tags and links in its texts. */
export const literal = (text) => text.replace(/[&<>]/g, (sign) => `&#${sign.charCodeAt(0)};`);

export function axis(settings = {}) {
  return {
    fixedrange: true,
    gridcolor: colour("grid"),
    zerolinecolor: colour("line"),
    exponentformat: "e",
    minexponent: 5,
    separatethousands: true,
    hoverformat: ",.5~g",
    ticklabelstandoff: 3,
    ...settings,
  };
}

/** Millions are written as 2.5M, so that the labels fit beside the axis. */
export const labelsUpTo = (size) => (size >= 1e6 && size < 1e15 ? { exponentformat: "B", minexponent: 3 } : {});

// For each chart: its size, whether it is in view, and what it should show. Drawing takes most of
// the time of a slider's move, so a chart out of view waits for a pause.
const PAUSE = 150;
const charts = new WeakMap();
const watch = (Observer, read) => new Observer((entries) => {
  for (const entry of entries) {
    Object.assign(charts.get(entry.target), read(entry));
    draw(entry.target);
  }
});
const observers = [
  watch(ResizeObserver, ({ contentRect: { width, height } }) => ({ width, height, stale: true })),
  watch(IntersectionObserver, ({ isIntersecting }) => ({ inView: isIntersecting })),
];

function draw(element, evenUnseen = false) {
  const chart = charts.get(element);
  const { traces, layout, width, height, stale, inView } = chart;
  clearTimeout(chart.timer);
  if (!stale || !width || !element.isConnected) return;
  if (!inView && !evenUnseen) {
    chart.timer = setTimeout(() => draw(element, true), PAUSE);
    return;
  }
  chart.stale = false;
  const font = { family: styled("font-family"), size: 11, color: colour("muted") };
  Plotly.react(element, traces, {
    width,
    height,
    margin: { ...MARGIN },
    font,
    showlegend: false,
    dragmode: false,
    hovermode: "x unified",
    hoverlabel: {
      bgcolor: "white", bordercolor: colour("line"), namelength: -1,
      font: { ...font, color: colour("ink") },
    },
    ...layout,
  }, { displayModeBar: false, doubleClick: false });
}

export function plot(element, traces, layout) {
  if (!charts.has(element)) observers.forEach((observer) => observer.observe(element));
  charts.set(element, { ...charts.get(element), traces, layout, stale: true });
  draw(element);
}

export function discard(element) {
  observers.forEach((observer) => observer.unobserve(element));
  Plotly.purge(element);
}

/** A curve as a trace. `pin` is the place of the pinned run that it belongs to, if any. */
export function trace(curve, pin = null, line = {}) {
  const pinned = pin !== null;
  return {
    x: curve.x,
    y: curve.y,
    name: literal(curve.name),
    mode: "lines",
    opacity: pinned ? 0.7 : 1,
    hoverinfo: pinned ? "skip" : "x+y+name",
    line: {
      color: curve.colour,
      width: pinned ? 1.5 : 2.2,
      dash: DASHES[pinned ? PIN_DASHES[pin] : curve.dashes],
      simplify: false,
      ...line,
    },
  };
}

/** A short piece of a line, for a legend. */
export function swatch(stroke, dashes) {
  const drawn = (tag, attributes) => {
    const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
    for (const [key, value] of Object.entries(attributes)) element.setAttribute(key, value);
    return element;
  };
  const picture = drawn("svg", { width: 22, height: 8, "aria-hidden": true });
  const pattern = dashes === "solid" ? "none" : DASHES[dashes];
  picture.append(drawn("path", { d: "M0 4H22", stroke, "stroke-width": 3, "stroke-dasharray": pattern }));
  return picture;
}

/** Call `draw` at most once a frame, however often the result is called. */
export function onceAFrame(draw) {
  let waiting = false;
  return () => {
    if (waiting) return;
    waiting = true;
    requestAnimationFrame(() => {
      waiting = false;
      draw();
    });
  };
}

/** Dates along an axis of the model's time, if it has a calendar. */
export function dateTicks(run) {
  const [tickvals, labels] = run?.dates ?? [];
  return tickvals?.length ? { tickvals, ticktext: labels.map((label) => label.replace("\n", " ")) } : {};
}
