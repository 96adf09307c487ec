// The WIT's exports, around a component's definition.
import { decode, encode } from "./buffers.js";
import { InputFile, OutputFile } from "./files.js";
import { own, state } from "./host.js";
import { Failure, Reject } from "./index.js";
import { parse } from "./types.js";

/** @typedef {{ name: string, type: import("./types.js").Type }[]} Fields */
/** @typedef {Record<string, any>} Row */

const ROWS_A_BATCH = 8192;

/** @type {(schema: any) => Fields} */
const typed = (schema) => (schema?.fields ?? []).map((/** @type {Row} */ f) => ({ name: f.name, type: parse(f.type) }));

/** @type {(spec: Row) => object} */
function configSchema(spec) {
  const property = (/** @type {string} */ type) =>
    ["duration", "size"].includes(type) ? { type: "integer", format: type } : { type };
  const entries = Object.entries(spec);
  return {
    type: "object",
    properties: Object.fromEntries(entries.map(([key, t]) => [key, t.replace ? property(t.replace("?", "")) : t])),
    required: entries.filter(([, type]) => typeof type === "string" && !type.endsWith("?")).map(([key]) => key),
  };
}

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

/** @type {(calls: Record<string, Function>) => Record<string, Function>} */
function guarded(calls) {
  const guard =
    (/** @type {Function} */ call) =>
    (/** @type {unknown[]} */ ...parameters) => {
      try {
        return call(...parameters);
      } catch (error) {
        if (!(error instanceof Failure)) state.host.report.abort(traceback(error).toWellFormed());
        const { message, retryable } = /** @type {Failure} */ (error);
        throw { message, retryable };
      }
    };
  return Object.fromEntries(Object.entries(calls).map(([name, call]) => [name, guard(call)]));
}

/** @type {(makes: Fields, columns: Row, parents: number[], count?: number) => void} */
function emit(makes, columns, parents, count = 0) {
  const names = makes.map(({ name }) => name);
  if (Object.keys(columns ?? {}).length !== names.length || !names.every((name) => Array.isArray(columns[name]))) {
    throw new Failure(`it must return an object with an array for each of ${JSON.stringify(names)}, and no more`);
  }
  const rows = names.length ? columns[names[0]].length : count;
  /** @type {[import("./buffers.js").Node[], Uint8Array[]]} */
  const [nodes, buffers] = [[], []];
  for (const { name, type } of makes) {
    try {
      if (columns[name].length !== rows) throw new RangeError(`${columns[name].length} values for ${rows} rows`);
      encode(type, columns[name], nodes, buffers);
    } catch (error) {
      throw new Failure(`column \`${name}\`: ${error}`);
    }
  }
  state.host.buffers.emitBuffers(rows, nodes, buffers, Uint32Array.from(parents));
}

/** @type {(makes: Fields, rows: Row[], parents: number[]) => void} */
function emitRows(makes, rows, parents) {
  emit(makes, Object.fromEntries(makes.map(({ name }) => [name, rows.map((row) => row[name])])), parents, rows.length);
}

/** @type {(makes: Fields, batch: Row, count: number, transform: (row: Row) => any) => void} */
function eachRow(makes, batch, count, transform) {
  const columns = Object.entries(batch);
  /** @type {[Row[], number[]]} */
  const [made, parents] = [[], []];
  for (let index = 0; index < count; index++) {
    try {
      const result = transform(Object.fromEntries(columns.map(([name, values]) => [name, values[index]])));
      for (const row of result == null ? [] : Symbol.iterator in result ? [...result] : [result]) {
        made.push(row);
        parents.push(index);
      }
    } catch (error) {
      if (!(error instanceof Reject)) throw error;
      state.host.rows.reject(index, error.message);
    }
    if (made.length >= ROWS_A_BATCH) emitRows(makes, made.splice(0), parents.splice(0));
  }
  emitRows(makes, made, parents);
}

/** @type {(component: Row, config: Row) => object} */
function plan(component, config) {
  /** @type {(key: string, otherwise: any) => any} */
  const planned = (key, otherwise) =>
    (component[key] instanceof Function ? component[key](config) : component[key]) ?? otherwise;
  const [keys, inputs] = [planned("keys", []), [planned("reads", {}), ...planned("sideInputs", [])]];
  return {
    shape: component.shape,
    run: keys.length ? "keyed" : component.single || component.kind === "sink" ? "single" : "stateless",
    reads: inputs.flatMap((reads, input) => Object.entries(reads).map(([name, type]) => ({ name, type, input }))),
    makes: Object.entries(planned("makes", {})).map(([name, type]) => (type.like ? { name, ...type } : { name, type })),
    drops: planned("drops", []),
    keys,
    order_by: Object.entries(planned("orderBy", {})).map(([column, way]) => ({
      column,
      descending: way === "descending",
    })),
  };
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
  /** @type {{ config: Row, reads: Fields[], makes: Fields, rows?: Iterator<Row> }} */
  const run = { config: {}, reads: [], makes: [] };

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
      [run.reads, run.makes] = [(request.reads ?? []).map(typed), typed(request.makes)];
      state.sides = run.reads.map((fields) => Object.fromEntries(fields.map(({ name }) => [name, []])));
      if (component.start) call("start");
    },
    finish() {
      const last = component.finish && call("finish");
      if (files.length) files[0].flush();
      else if (last) emit(run.makes, last, []);
    },
  });
  const processor = guarded({
    process(/** @type {number} */ input, /** @type {Uint8Array} */ message) {
      const { rows, nodes, spans } = state.host.buffers.locate();
      const buffer = ({ offset, length } = spans.shift()) => own(message).slice(offset, offset + length);
      const columns = run.reads[input].map(({ name, type }) => [name, decode(type, () => nodes.shift(), buffer)]);
      const batch = Object.fromEntries(columns);
      if (input)
        Object.entries(batch).forEach(
          ([name, values]) => (state.sides[input][name] = state.sides[input][name].concat(values)),
        );
      else if (files.length) call("write", batch);
      else if (component.shape === "rows") eachRow(run.makes, batch, rows, (row) => call("transform", row));
      else {
        const made = call("transform", batch);
        if (made || component.shape === "columns") emit(run.makes, made ?? {}, [], rows);
      }
    },
  });
  const reader = guarded({
    begin(/** @type {string} */ text) {
      run.rows = call("read", new InputFile(JSON.parse(text)))[Symbol.iterator]();
    },
    read() {
      const rows = [];
      for (let next; rows.length < ROWS_A_BATCH && (next = run.rows?.next()) && !next.done;) rows.push(next.value);
      emitRows(run.makes, rows, []);
      return rows.length === ROWS_A_BATCH;
    },
  });
  const listener = guarded({ notify: (/** @type {string} */ event) => void call("notify", JSON.parse(event)) });
  return { lifecycle, processor, reader, listener };
}
