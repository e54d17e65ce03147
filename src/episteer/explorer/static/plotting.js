// The look that all charts share, and the calls to plotly.js.

export const MARGIN = { l: 50, r: 14, t: 6, b: 24 };
export const DASHES = { solid: "solid", dashed: "7px,4px", dotted: "2px,3px", dashdot: "8px,3px,2px,3px" };
export const PIN_DASHES = ["dashed", "dotted", "dashdot"];

const page = getComputedStyle(document.documentElement);
export const colour = (name) => page.getPropertyValue(`--${name}`).trim();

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

const resizing = new ResizeObserver((entries) => {
  for (const { target } of entries) {
    if (target.data && target.clientWidth && target.clientWidth !== target.layout.width) {
      Plotly.relayout(target, { width: target.clientWidth, height: target.clientHeight });
    }
  }
});

export function plot(element, traces, layout) {
  const font = { family: page.fontFamily, size: 11, color: colour("muted") };
  Plotly.react(element, traces, {
    width: element.clientWidth,
    height: element.clientHeight,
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
  resizing.observe(element);
}

export function discard(element) {
  resizing.unobserve(element);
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
