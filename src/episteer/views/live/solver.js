// Runs the model's kernel, and judges the limits as the report does. No number is solved for here.

const PAGE = 65536;
const STACK = 1 << 20;
const MOST_MEMORY = 1 << 29;
// Two runs agree to within this share of a line's largest value.
const AGREEMENT = 1e-4;
const [FINISHED, NEEDS_STIFF] = [1n, 2n];

const bytes = (text) => Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
const reals = (text) => new Float64Array(bytes(text).buffer);
const integers = (text) => new BigInt64Array(bytes(text).buffer);

/** Memory that is handed out from the bottom up, and taken back all at once. */
class Heap {
  constructor(reserved) {
    this.memory = new WebAssembly.Memory({ initial: Math.ceil(reserved / PAGE) });
    this.top = reserved;
    this.sizes = new Map();
  }

  /** The address of so many zeros, or 0 if there is no room. */
  take(size) {
    const at = Math.ceil(this.top / 64) * 64;
    const missing = at + size - this.memory.buffer.byteLength;
    if (at + size > MOST_MEMORY) return 0;
    if (missing > 0) this.memory.grow(Math.ceil(missing / PAGE));
    this.top = at + size;
    this.sizes.set(at, size);
    new Uint8Array(this.memory.buffer, at, size).fill(0);
    return at;
  }

  copy(to, from, size) {
    new Uint8Array(this.memory.buffer).copyWithin(to, from, from + size);
    return to;
  }

  resize(old, size) {
    const at = this.take(size);
    return at && old ? this.copy(at, old, this.sizes.get(old)) : at;
  }

  /** The address of `count` numbers, the first of which are `numbers`. */
  put(numbers, count = numbers.length, Kind = Float64Array) {
    const at = this.take(8 * count + 8);
    if (!at) throw new RangeError("The run needs too much memory.");
    new Kind(this.memory.buffer, at, count).set(numbers);
    return at;
  }

  view(at, count) {
    return new Float64Array(this.memory.buffer, at, count);
  }
}

function imports(heap, stackTop) {
  return {
    ...Object.fromEntries(Object.getOwnPropertyNames(Math).map((name) => [name, Math[name]])),
    // As in C, where these are 1 and not NaN.
    pow: (x, y) => (x === 1 || (x === -1 && Math.abs(y) === Infinity) ? 1 : x ** y),
    realloc: (old, size) => heap.resize(old, Number(size)),
    memcpy: (to, from, size) => heap.copy(to, from, Number(size)),
    free() {},
    __linear_memory: heap.memory,
    __stack_pointer: new WebAssembly.Global({ value: "i32", mutable: true }, stackTop),
    __indirect_function_table: new WebAssembly.Table({ element: "anyfunc", initial: 1 }),
  };
}

/**
 * A setting has `numbers`, in which a slider's value is NaN until it is given, and `schedules`.
 * `solve` and `doubt` are generators, which yield the starting values between slices of work.
 * They share one memory, so only the newest may go on.
 */
export async function load(program) {
  const { sizes, columns, fields, rows } = program;
  const stackTop = Math.ceil(program.reserved / 16) * 16 + STACK;
  const heap = new Heap(stackTop);
  const env = imports(heap, stackTop);
  const { instance } = await WebAssembly.instantiate(bytes(program.binary), { env });
  const { advance, stiff_step: stiffStep = null } = instance.exports;
  const stiffAddress = env.__indirect_function_table.grow(1, stiffStep);
  const times = reals(program.times);
  const series = program.series.map((each) => ({ ...each, times: reals(each.times), levels: reals(each.levels) }));

  function job(wholes, numbers) {
    const count = Object.keys(fields).length;
    const at = heap.put([], count);
    const whole = new BigInt64Array(heap.memory.buffer, at, count);
    for (const [name, value] of Object.entries(wholes)) whole[fields[name]] = BigInt(value);
    for (const [name, value] of Object.entries(numbers)) heap.view(at, count)[fields[name]] = value;
    return at;
  }

  /** The kernel's slots at the start, and after them all else that follows from the sliders. */
  function begin({ numbers, schedules }) {
    heap.top = stackTop;
    const workspace = heap.put(numbers, sizes.begin);
    for (const { given, times, levels } of schedules) {
      const passed = times.filter((time) => time <= program.due).length;
      if (passed) heap.view(workspace, sizes.begin)[given] = levels[passed - 1];
    }
    const base = heap.put([], sizes.answers);
    instance.exports.begin(job({ base }, { start: program.start }), workspace, 0n);
    return heap.view(base, sizes.answers).slice();
  }

  /** Gives the price of a stiff step. The kernel does without one whose price is infinite. */
  function linkStiff(workspace) {
    const { places, price = Infinity, size = 0, tables = [] } = program.stiff;
    const point = (within, place, address) => new BigInt64Array(heap.memory.buffer, within + 8 * place, 1).fill(BigInt(address));
    const memory = heap.put([], size);
    for (const [place, table] of tables) point(memory, place, heap.put(integers(table), undefined, BigInt64Array));
    point(workspace, places.memory, memory);
    point(workspace, places.step, stiffAddress);
    heap.view(workspace, sizes.workspace)[places.price] = price;
    return stiffStep ? price : 1;
  }

  function* run(start, schedules, end, count, rtol) {
    heap.top = stackTop;
    const used = [...schedules, ...series].filter((each) => each.slot !== null && each.times.length);
    const table = used.flatMap((each) => [each.slot, each.times.length, heap.put(each.times), 0, heap.put(each.levels), 0]);
    const [results, trajectory] = [sizes.results, sizes.carried * count].map((size) => heap.put([], size));
    const at = job({
      runs: 1, picked: 1, chunk: 1, rows: count, schedules: used.length, results, trajectory,
      patience: Math.ceil(program.steps / 10), budget: program.steps,
      claimed: heap.put([0]), base: heap.put(start), times: heap.put(times.subarray(rows - count)),
      schedule_table: heap.put(table.map(BigInt), table.length, BigInt64Array),
    }, { start: program.start, end, rtol, atol: -1 });
    const workspace = heap.put([], sizes.workspace);
    let [outcome, price] = [0n, 1];
    for (let spent = 0; outcome !== FINISHED && spent < 2 * program.steps; spent += program.slice) {
      yield start;
      outcome = advance(at, workspace, BigInt(Math.ceil(program.slice / price)));
      if (outcome === NEEDS_STIFF) price = linkStiff(workspace);
    }
    const finished = outcome === FINISHED;
    const found = heap.view(results, sizes.results).slice();
    const status = finished ? program.statuses[found[columns.status]] : "SLOW";
    if (status !== "DONE") return { failure: { status, time: finished ? found[columns.time] : null } };
    const recorded = heap.view(trajectory, sizes.carried * count);
    const line = (slot) => program.dt === null
      ? recorded.slice(slot * count, (slot + 1) * count)
      : new Float64Array(count).map((_, row) => recorded[row * sizes.carried + slot]);
    const peak = (number) => ({ value: found[columns.measures[2 * number]], time: found[columns.measures[2 * number + 1]] });
    const terms = program.terms.map((_, at) => found[columns.measures.at(at - program.terms.length)]);
    const notes = Object.entries(columns.notes)
      .filter(([, column]) => found[column] >= 0)
      .map(([kind, column]) => ({ kind, state: program.states[found[column]], time: found[column + 1] }));
    return { lines: program.lines.map(line), peak, notes, terms };
  }

  /** Each input that has been moved is back at its default after the horizon. */
  function released({ numbers, schedules }, start) {
    return schedules.map((each) => {
      const moved = each.times.length || numbers.subarray(...each.set).some((value) => !Number.isNaN(value));
      if (each.default === null || !moved) return each;
      const time = Math.max(program.end, each.times.at(-1) ?? program.end);
      return { ...each, times: [...each.times, time], levels: [...each.levels, start[each.default]] };
    });
  }

  /** `kept` is null where there is no number to judge. */
  function judge(number, bound, { peak }) {
    const { value, time } = peak(number);
    const sign = program.limits[number].upper ? 1 : -1;
    const excess = value - sign * bound;
    const kept = Number.isNaN(excess) ? null : excess <= program.slack * Math.abs(bound) + 1e-12 * (bound === 0);
    return { worst: sign * value + 0, time, excess, kept };
  }

  function* solve(setting) {
    const start = begin(setting);
    const tooShort = ({ means, least }) => start.subarray(...means).some((mean) => !(mean > 0 && mean >= least * (1 - 1e-12)));
    const stay = program.stays.find(tooShort);
    if (stay) return { start, failure: { status: "STAY", time: null, ...stay } };
    const during = yield* run(start, setting.schedules, program.end, rows, program.rtol);
    if (during.failure) return { start, ...during };
    const after = program.after > program.end ? yield* run(start, released(setting, start), program.after, 0, program.rtol) : null;
    const limits = program.limits.map((limit, number) => {
      const bound = start[limit.bound];
      const first = judge(number, bound, during);
      if (limit.closing) return { ...limit, bound, during: first, overall: first };
      const later = !after || after.failure ? { kept: null } : judge(number, bound, after);
      // The two runs take different steps, so up to the horizon the first one counts.
      const worse = later.kept === null || (later.time >= program.end && later.excess > first.excess);
      return { ...limit, bound, during: first, overall: worse ? later : first };
    });
    // A peak counts also if it comes in the aftermath.
    const term = ({ weight, lasts }, at) =>
      weight * (lasts && program.aftermath ? Math.max(during.terms[at], after?.terms?.[at]) : during.terms[at]);
    return {
      start,
      limits,
      lines: during.lines,
      peak: (number) => during.peak(limits.length + number),
      cost: program.terms.map(term).reduce((sum, each) => sum + each, 0),
      notes: [...during.notes, ...(after?.notes ?? []).filter(({ kind, time }) => time > program.end && ["ROUGH", "REGREW"].includes(kind))],
      laterFailure: after?.failure,
    };
  }

  /** The second route: the first time at which a run at another tolerance differs, or Infinity. */
  function* doubt(setting, { start, lines }, smooth) {
    const other = program.dt === null && (yield* run(start, setting.schedules, program.end, rows, program.looseRtol)).lines;
    if (!other) return Infinity;
    return Math.min(...smooth.map((number) => {
      const allowed = AGREEMENT * lines[number].reduce((most, y) => Math.max(most, Math.abs(y)), 0);
      const apart = (row) => Math.abs(lines[number][row] - other[number][row]) > allowed;
      // A row at the very time of an event can fall on either side of it.
      return times.subarray(0, rows).find((_, row) => apart(row) && (row === rows - 1 || apart(row + 1))) ?? Infinity;
    }));
  }

  const fresh = () => ({ numbers: reals(program.numbers), schedules: structuredClone(program.schedules) });
  return { times: times.subarray(0, rows), fresh, solve, doubt };
}
