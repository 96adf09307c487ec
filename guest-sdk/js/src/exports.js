// The WIT's exports, around a component's definition.
import { decode } from "./buffers.js";
import { configSchema, optionOf, plan } from "./definition.js";
import { InputFile, OutputFile } from "./files.js";
import { own, state } from "./host.js";
import { Failure, Reject, reject } from "./index.js";
import { Emitter, blame } from "./output.js";
import { parse } from "./types.js";

/** @typedef {import("./output.js").Fields} Fields */
/** @typedef {Record<string, any>} Row */

const ROWS_A_BATCH = 8192;
const ROWS_BETWEEN_LOOKS_AT_THE_TIME = 64;
/** Libraries ask any object for these. */
const PROBED_KEYS = ["length", "then", "toJSON"];

/** @type {(schema: any) => Fields} */
const typed = (schema) => (schema?.fields ?? []).map((/** @type {Row} */ f) => ({ name: f.name, type: parse(f.type) }));

/**
 * The build appends a table from the bundle's lines to the author's.
 * @type {(error: any) => string}
 */
function traceback(error) {
  const origins = /** @type {any} */ (globalThis).airlockOrigins ?? [];
  const frames = [...String(error?.stack).matchAll(/^([^@\n]*)@.*:(\d+):\d+$/gm)];
  const own = frames.filter(([, , line]) => origins[line]);
  return [String(error), ...own.map(([, name, line]) => `    at ${name || "<anonymous>"} (${origins[line]})`)].join(
    "\n",
  );
}

/** @type {(error: unknown) => string} */
const hint = (error) =>
  error instanceof Reject ? "\nhint: only `rows` throws a Reject; a source yields it, and others call `reject`" : "";

/** @type {(calls: Record<string, Function>) => Record<string, Function>} */
function guarded(calls) {
  const guard =
    (/** @type {Function} */ call) =>
    (/** @type {unknown[]} */ ...parameters) => {
      try {
        return call(...parameters);
      } catch (error) {
        if (!(error instanceof Failure)) state.host.report.abort((traceback(error) + hint(error)).toWellFormed());
        const { message, retryable } = /** @type {Failure} */ (error);
        throw { message: message.toWellFormed(), retryable: Boolean(retryable) };
      }
    };
  return Object.fromEntries(Object.entries(calls).map(([name, call]) => [name, guard(call)]));
}

/**
 * The prototype of rows and batches. An input column that is not read throws, where it would be undefined.
 * @type {(read: Fields) => object}
 */
function prototypeFor(read) {
  const unread = Object.keys(state.schemas[0] ?? {}).filter(
    (name) => !read.some((field) => field.name === name) && !(name in {}) && !PROBED_KEYS.includes(name),
  );
  const prototype = unread.length ? {} : Object.prototype;
  for (const name of unread) {
    Object.defineProperty(prototype, name, {
      get() {
        throw new TypeError(`the input has a column \`${name}\`, but it is not in \`reads\``);
      },
      set(value) {
        Object.defineProperty(this, name, { value, writable: true, enumerable: true, configurable: true });
      },
    });
  }
  return prototype;
}

/** @type {(fields: Fields, message: Uint8Array, layout: { nodes: any[], spans: any[] }) => Row} */
function decodeBatch(fields, message, layout) {
  const nodes = [...layout.nodes];
  const spans = [...layout.spans];
  const buffer = ({ offset, length } = spans.shift()) => own(message).slice(offset, offset + length);
  return Object.fromEntries(fields.map(({ name, type }) => [name, decode(type, () => nodes.shift(), buffer)]));
}

/**
 * A generator runs to its end, so that it may still reject the row.
 * @type {(emitter: Emitter, result: any) => Iterable<unknown>}
 */
function rowsOf(emitter, result) {
  if (result == null) return [];
  if (typeof result !== "object" || !(Symbol.iterator in result)) return [result];
  return Array.from(result, (row) => emitter.snapshot(row));
}

/** @type {(emitter: Emitter, originals: Row, count: number, transform: (index: number) => unknown) => void} */
function eachRow(emitter, originals, count, transform) {
  for (let index = 0; index < count; index++) {
    try {
      for (const row of rowsOf(emitter, transform(index))) {
        emitter.addRow(row, index);
        emitter.checkOtherKeys(/** @type {Row} */ (row), originals, index);
      }
    } catch (error) {
      if (!(error instanceof Reject)) {
        blame(index);
        throw error;
      }
      reject(index, error.message);
    }
    if (emitter.rowCount >= ROWS_A_BATCH) emitter.flushRows(true);
  }
  emitter.flushRows(true);
}

/** @type {(records: number) => boolean} Asks the host after the first records, after a request, and now and then. */
function isDue(records) {
  const isTime = records < ROWS_BETWEEN_LOOKS_AT_THE_TIME || records % ROWS_BETWEEN_LOOKS_AT_THE_TIME === 0;
  if (!isTime && !state.hasFetched) return false;
  state.hasFetched = false;
  return state.host.progress.isDue();
}

/** A source's place in its file. */
class Records {
  #seen = 0;
  #iterator;

  /** @param {any} records */
  constructor(records) {
    if (!records?.[Symbol.iterator]) throw new Failure("`read` must yield its rows or return an array, synchronously");
    this.#iterator = records[Symbol.iterator]();
  }

  /** @type {(emitter: Emitter) => boolean} Adds the next rows. Tells whether there may be more. */
  gather(emitter) {
    for (let count = 1; ; count++) {
      const { done, value } = this.#iterator.next();
      if (done) return false;
      this.#seen++;
      if (value instanceof Reject) reject(this.#seen, value.message);
      else emitter.addRow(value, emitter.rowCount);
      if (emitter.rowCount === ROWS_A_BATCH || isDue(count)) return true;
    }
  }
}

/** @type {(component: Row, identity: Row, host: object) => Record<string, object>} */
export function exported(component, identity, host) {
  if (component?.kind !== identity.kind) {
    throw new TypeError(`component.conf says \`kind: ${identity.kind}\`, but the default export is not one`);
  }
  state.host = host;
  const { powers, examples } = component;
  const manifest = JSON.stringify({
    ...identity,
    config_schema: configSchema(component.config ?? {}),
    powers,
    examples,
  });
  const files = component.kind === "sink" ? [new OutputFile()] : [];
  /** @type {{ config: Row, reads: Fields[], emitter: Emitter, prototype: object, records: Records }} */
  const run = { config: {}, reads: [], emitter: new Emitter([], []), prototype: {}, records: new Records([]) };

  /** @type {(name: string, ...parameters: unknown[]) => any} */
  function call(name, ...parameters) {
    const result = component[name](...parameters, ...files, run.config);
    if (result instanceof Promise) throw new Failure(`\`${name}\` returned a promise; it must be synchronous`);
    return result;
  }

  /** @type {(text: string) => Row} */
  function accept(text) {
    const request = JSON.parse(text);
    const pairs = (/** @type {{ fields: Row[] }} */ schema) => schema.fields.map(({ name, type }) => [name, type]);
    state.schemas = (request.inputs ?? []).map(pairs).map(Object.fromEntries);
    run.config = request.config;
    return request;
  }

  const lifecycle = guarded({
    describe: () => manifest,
    plan: (/** @type {string} */ text) => JSON.stringify(plan(component, accept(text).config)),
    open(/** @type {string} */ text) {
      const request = accept(text);
      run.reads = (request.reads ?? []).map(typed);
      run.emitter = new Emitter(typed(request.makes), optionOf(component, "drops", run.config) ?? []);
      run.prototype = prototypeFor(run.reads[0] ?? []);
      state.sides = run.reads.map((fields) => Object.fromEntries(fields.map(({ name }) => [name, []])));
      if (component.start) call("start");
    },
    finish() {
      const last = component.finish && call("finish");
      if (files.length) files[0].flush();
      else if (last) run.emitter.columns(last, 0, false);
    },
  });
  const processor = guarded({
    process(/** @type {number} */ input, /** @type {Uint8Array} */ message) {
      const layout = state.host.buffers.locate();
      const fields = run.reads[input];
      const batch = decodeBatch(fields, message, layout);
      if (input) {
        for (const { name } of fields) state.sides[input][name] = state.sides[input][name].concat(batch[name]);
        return;
      }
      if (component.shape === "rows") {
        // An array or an object can be changed in place, which only a second copy shows.
        const isMutable = fields.some(({ type }) => type.children.length || type.name === "binary");
        const originals = isMutable ? decodeBatch(fields, message, layout) : batch;
        eachRow(run.emitter, originals, layout.rows, (index) => {
          const row = Object.fromEntries(fields.map(({ name }) => [name, batch[name][index]]));
          return call("transform", Object.setPrototypeOf(row, run.prototype));
        });
        return;
      }
      const made = call(files.length ? "write" : "transform", Object.setPrototypeOf(batch, run.prototype));
      if (component.shape === "columns") run.emitter.columns(made ?? {}, layout.rows, true);
      else if (made && !files.length) run.emitter.columns(made, layout.rows, false);
    },
  });
  const reader = guarded({
    begin(/** @type {string} */ text) {
      run.records = new Records(call("read", new InputFile(JSON.parse(text))));
    },
    read() {
      let hasMore;
      try {
        hasMore = run.records.gather(run.emitter);
      } catch (error) {
        blame(run.emitter.rowCount);
        throw error;
      }
      run.emitter.flushRows(false);
      return hasMore;
    },
  });
  const listener = guarded({ notify: (/** @type {string} */ event) => void call("notify", JSON.parse(event)) });
  return { lifecycle, processor, reader, listener };
}
