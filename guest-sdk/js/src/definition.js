// A component's options, checked, as the manifest and the plan that the host reads.
import { isRecord, refuseUnknown, wrongType } from "./host.js";

/** @typedef {Record<string, any>} Row */

/** @type {Record<string, string>} */
const MAIN_FUNCTION = { source: "read", transformation: "transform", sink: "write", hook: "notify" };
const PLANNED = ["reads", "makes", "drops", "sideInputs", "keys", "single", "orderBy", "batchRows"];
const OPTIONS = ["config", ...PLANNED, "start", "finish", "powers", "examples"];
const SETTING_TYPES = ["string", "integer", "number", "boolean", "duration", "size", "array", "object"];
const IS_DESCENDING = new Map([
  ["ascending", false],
  ["asc", false],
  ["descending", true],
  ["desc", true],
]);

/** @type {(definition: Row, key: string) => boolean} A definition may keep state and helpers for its own methods. */
function isUsedThroughThis(definition, key) {
  const methods = Object.values(definition).filter((value) => typeof value === "function");
  return methods.map(String).some((code) => /\bthis\b/.test(code) && code.split(/[^\w$]+/).includes(key));
}

/** @type {(kind: string, definition: unknown) => void} */
export function checkDefinition(kind, definition) {
  if (!isRecord(definition)) wrongType(`a ${kind}'s definition`, "an object", definition);
  const main = MAIN_FUNCTION[kind];
  const keys = Object.keys(definition).filter((key) => !isUsedThroughThis(definition, key));
  refuseUnknown(`a ${kind}`, keys, [main, ...OPTIONS]);
  for (const name of [main, "start", "finish"]) {
    const value = definition[name];
    if (typeof value !== "function" && (name === main || value != null)) wrongType(`\`${name}\``, "a function", value);
    // Calling a generator function runs none of it.
    const mayYield = name === "read" || name === "transform";
    if (!mayYield && value?.[Symbol.toStringTag] === "GeneratorFunction") {
      throw new TypeError(`\`${name}\` cannot yield`);
    }
  }
}

/** @type {(key: string, setting: unknown) => object} */
function settingSchema(key, setting) {
  if (isRecord(setting)) return setting;
  const type = typeof setting === "string" ? setting.replace(/\?$/, "") : "";
  if (!SETTING_TYPES.includes(type)) wrongType(`\`config.${key}\``, `one of ${SETTING_TYPES.join(", ")}`, setting);
  return ["duration", "size"].includes(type) ? { type: "integer", format: type } : { type };
}

/** @type {(spec: unknown) => object} */
export function configSchema(spec) {
  if (!isRecord(spec)) wrongType("`config`", "an object from keys to types", spec);
  const entries = Object.entries(spec);
  return {
    type: "object",
    properties: Object.fromEntries(entries.map(([key, setting]) => [key, settingSchema(key, setting)])),
    required: entries.filter(([, type]) => typeof type === "string" && !type.endsWith("?")).map(([key]) => key),
  };
}

/** @type {(component: Row, key: string, config: Row) => any} The value of an option that may be a function. */
export const optionOf = (component, key, config) =>
  typeof component[key] === "function" ? component[key](config) : component[key];

/** @type {(option: string, value: unknown) => string[]} */
function names(option, value) {
  const isRight = Array.isArray(value) && value.every((name) => typeof name === "string");
  return isRight ? value : wrongType(`\`${option}\``, "an array of column names", value);
}

/** @type {(option: string, value: unknown, wanted: string, isRight: (member: any) => boolean) => [string, any][]} */
function byColumn(option, value, wanted, isRight) {
  if (isRecord(value) && Object.values(value).every(isRight)) return Object.entries(value);
  return wrongType(`\`${option}\``, `an object from column names to ${wanted}`, value);
}

/** @type {(option: string, value: unknown, input: number) => object[]} */
function reads(option, value, input) {
  const wanted = 'types such as "string", or null';
  const columns = byColumn(option, value, wanted, (type) => type == null || typeof type === "string");
  return columns.map(([name, type]) => ({ name, type, input }));
}

/** @type {(value: unknown) => object[]} */
function makes(value) {
  const wanted = 'types such as "string", or { like: column }';
  const columns = byColumn("makes", value, wanted, (type) => typeof (type?.like ?? type) === "string");
  return columns.map(([name, type]) => (type.like ? { name, ...type } : { name, type }));
}

/** @type {(value: unknown) => object[]} */
function order(value) {
  const wanted = '"ascending" or "descending"';
  const columns = byColumn("orderBy", value, wanted, (way) => IS_DESCENDING.has(String(way).toLowerCase()));
  return columns.map(([column, way]) => ({ column, descending: IS_DESCENDING.get(way.toLowerCase()) }));
}

/** @type {(component: Row, config: Row) => object} */
export function plan(component, config) {
  const stated = Object.fromEntries(PLANNED.map((key) => [key, optionOf(component, key, config)]));
  const sides = stated.sideInputs ?? [];
  if (!Array.isArray(sides)) wrongType("`sideInputs`", "an array", sides);
  const batchRows = stated.batchRows ?? undefined;
  if (batchRows !== undefined && !(Number.isSafeInteger(batchRows) && batchRows > 0)) {
    wrongType("`batchRows`", "a whole number of 1 or more", batchRows);
  }
  const keys = names("keys", stated.keys ?? []);
  const isSingle = stated.single || component.kind === "sink";
  return {
    shape: component.shape,
    run: keys.length ? "keyed" : isSingle ? "single" : "stateless",
    reads: [
      ...reads("reads", stated.reads ?? {}, 0),
      ...sides.flatMap((side, index) => reads("sideInputs", side, index + 1)),
    ],
    makes: makes(stated.makes ?? {}),
    drops: names("drops", stated.drops ?? []),
    keys,
    order_by: order(stated.orderBy ?? {}),
    batch_rows: batchRows,
  };
}
