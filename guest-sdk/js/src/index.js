// What a component imports from "airlock". index.d.ts has the documentation.
import { checkDefinition } from "./definition.js";
import { hostFor, isRecord, own, refuseUnknown, state, wrongType } from "./host.js";

const LEVELS = ["debug", "info", "warn", "error"];

/** @type {(kind: string, shape: string) => (definition: object) => object} */
const declare = (kind, shape) => (definition) => {
  checkDefinition(kind, definition);
  return { ...definition, kind, shape };
};

export const columns = declare("transformation", "columns");
export const rows = declare("transformation", "rows");
export const table = declare("transformation", "table");
export const source = declare("source", "table");
export const sink = declare("sink", "table");
export const hook = declare("hook", "table");

export class Failure extends Error {
  /**
   * @param {string} message
   * @param {{ retryable?: boolean }} options
   */
  constructor(message, options = {}) {
    super(message);
    refuseUnknown("Failure", Object.keys(options), ["retryable", "cause"]);
    this.retryable = options.retryable ?? false;
  }
}

export class Reject extends Error {}

// The bindings crash on a value of the wrong type, so each is checked first.
/** @type {(name: string, value: unknown) => string} */
const text = (name, value) => (typeof value === "string" ? value.toWellFormed() : wrongType(name, "a string", value));

/** @type {(row: number, reason: string) => void} */
export function reject(row, reason) {
  if (row >>> 0 !== row) wrongType("the row", "its index in the batch", row);
  hostFor("reject").rows.reject(row, String(reason).toWellFormed());
}

/** @type {(message: unknown, level?: string) => void} */
export function log(message, level = "info") {
  if (!LEVELS.includes(level)) wrongType("the level", `one of ${LEVELS.join(", ")}`, level);
  hostFor("log").report.log(level, String(message).toWellFormed());
}

/** @type {(path: string) => Uint8Array} */
export function readFile(path) {
  const bytes = hostFor("readFile").files.read(text("the path", path));
  if (bytes) return own(bytes);
  throw new Error(`it carries no file ${JSON.stringify(path)}; list it under \`files\` in component.conf`);
}

export const inputSchema = (number = 0) => state.schemas[number];

export const sideInput = (number = 1) => state.sides[number];

/** @type {(headers: unknown) => string[][]} */
function headerPairs(headers) {
  if (!isRecord(headers)) wrongType("`headers`", "an object", headers);
  return Object.entries(headers).map(([name, value]) => [name.toWellFormed(), text(`the header ${name}`, value)]);
}

/** @type {(url: string | URL, request?: { method?: string, headers?: object, body?: string | Uint8Array }) => object} */
export function fetch(url, request = {}) {
  if (!isRecord(request)) wrongType("the request", "an object", request);
  refuseUnknown("fetch", Object.keys(request), ["method", "headers", "body"]);
  const body = request.body ?? "";
  const bytes = typeof body === "string" ? new TextEncoder().encode(body) : body;
  if (!(bytes instanceof Uint8Array)) wrongType("`body`", "a string or a Uint8Array", body);
  const checked = {
    method: text("`method`", request.method ?? "GET"),
    url: url instanceof URL ? url.href : text("the URL", url),
    headers: headerPairs(request.headers ?? {}),
    body: bytes,
  };
  state.hasFetched = true;
  try {
    const response = hostFor("fetch").http.fetch(checked);
    return { ...response, body: own(response.body) };
  } catch (/** @type {any} */ error) {
    throw typeof error?.payload === "string" ? new Failure(error.payload, { retryable: true }) : error;
  }
}
