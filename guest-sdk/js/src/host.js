// What the SDK knows of its host.

/**
 * Filled in by exports.js. A request takes time, so after one a source asks whether its rows are due.
 * @type {{ host: any, schemas: Record<string, string>[], sides: Record<string, any[]>[], hasFetched: boolean }}
 */
export const state = { host: undefined, schemas: [], sides: [], hasFetched: false };

/** The tables of unicode_tables.js, which the build puts before the bundle. @type {Record<string, any>} */
export const unicode = /** @type {any} */ (globalThis).airlockUnicode;

/** @type {(name: string) => any} The host's interfaces, for the SDK's function `name`. */
export function hostFor(name) {
  if (state.host) return state.host;
  throw new Error(`${name} cannot be called at the top of a file, which runs in the build; call it in \`start\``);
}

/** @type {(prototype: object, name: string, value: Function) => void} */
export function replaceMethod(prototype, name, value) {
  Object.defineProperty(prototype, name, { value, writable: true, configurable: true });
}

/** @type {(name: string, wanted: string, value: unknown) => never} */
export function wrongType(name, wanted, value) {
  const isPlain = typeof value === "string" || (typeof value === "object" && !(value instanceof Map));
  const shown = isPlain ? JSON.stringify(value, (_, each) => (typeof each === "bigint" ? `${each}` : each)) : value;
  throw new TypeError(`${name} must be ${wanted}, not ${String(shown).slice(0, 80)}`);
}

/** @type {(value: unknown) => value is Record<string, any>} An object whose keys are all that it holds. */
export const isRecord = (value) => Object.prototype.toString.call(value) === "[object Object]";

/** @type {(subject: string, keys: string[], known: string[]) => void} */
export function refuseUnknown(subject, keys, known) {
  const unknown = keys.find((key) => !known.includes(key));
  if (unknown) throw new TypeError(`${subject} has no option \`${unknown}\`; there are ${known.join(", ")}`);
}

/**
 * The bindings' arrays are of another realm, in which `instanceof Uint8Array` fails.
 * @type {(bytes: Uint8Array) => Uint8Array}
 */
export const own = (bytes) => new Uint8Array(bytes.buffer, bytes.byteOffset, bytes.length);
