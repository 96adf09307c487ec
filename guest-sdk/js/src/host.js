// What the SDK knows of its host.

/** Filled in by exports.js. @type {{ host: any, schemas: Record<string, string>[], sides: Record<string, any[]>[] }} */
export const state = { host: undefined, schemas: [], sides: [] };

/**
 * The bindings' arrays are of another realm, in which `instanceof Uint8Array` fails.
 * @type {(bytes: Uint8Array) => Uint8Array}
 */
export const own = (bytes) => new Uint8Array(bytes.buffer, bytes.byteOffset, bytes.length);
