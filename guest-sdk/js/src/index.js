// What a component imports from "airlock". index.d.ts has the documentation.
import { own, state } from "./host.js";

/** @type {(kind: string, shape: string) => (definition: object) => object} */
const declare = (kind, shape) => (definition) => ({ ...definition, kind, shape });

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
  constructor(message, { retryable = false } = {}) {
    super(message);
    this.retryable = retryable;
  }
}

export class Reject extends Error {}

/** @type {(row: number, reason: string) => void} */
export const reject = (row, reason) => state.host.rows.reject(row, reason);

/** @type {(message: unknown, level?: string) => void} */
export const log = (message, level = "info") => state.host.report.log(level, String(message));

export const inputSchema = (number = 0) => state.schemas[number];

export const sideInput = (number = 1) => state.sides[number];

/** @type {(url: string, request?: { method?: string, headers?: object, body?: string | Uint8Array }) => object} */
export function fetch(url, { method = "GET", headers = {}, body = "" } = {}) {
  const bytes = typeof body === "string" ? new TextEncoder().encode(body) : body;
  try {
    const response = state.host.http.fetch({ method, url, headers: Object.entries(headers), body: bytes });
    return { ...response, body: own(response.body) };
  } catch (/** @type {any} */ error) {
    throw typeof error?.payload === "string" ? new Failure(error.payload, { retryable: true }) : error;
  }
}
