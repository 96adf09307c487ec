// Hands what a function has made to the host, and sees that none of it is lost.
import { encode } from "./buffers.js";
import { state } from "./host.js";
import { Failure } from "./index.js";

/** @typedef {import("./types.js").Type} Type */
/** @typedef {{ name: string, type: Type }[]} Fields */
/** @typedef {Record<string, any>} Row */

/** @type {(row: number) => void} Names the row at which the current call is about to fail. */
export const blame = (row) => state.host.progress.blameRow(row);

/** @type {(type: Type, values: unknown[]) => number} Negative if each value is right. */
function firstBad(type, values) {
  return values.findIndex((value) => {
    try {
      encode(type, [value], [], []);
      return false;
    } catch {
      return true;
    }
  });
}

/** @type {(made: any, read: any) => boolean} */
function isSame(made, read) {
  if (Object.is(made, read)) return true;
  if (typeof made !== "object" || typeof read !== "object" || made === null || read === null) return false;
  const mine = made instanceof Map ? [...made] : made;
  const theirs = read instanceof Map ? [...read] : read;
  const keys = Object.keys(theirs);
  return Object.keys(mine).length === keys.length && keys.every((key) => isSame(mine[key], theirs[key]));
}

/**
 * A copy that later changes to `value` do not reach. A value of another type stays, for encoding to name.
 * @type {(type: Type, value: any) => unknown}
 */
function detached(type, value) {
  if (typeof value !== "object" || value === null) return value;
  if (value instanceof Date) return new Date(value);
  if (type.name === "binary") return value instanceof Uint8Array ? Uint8Array.from(value) : value;
  if (type.name === "array") {
    return Array.isArray(value) ? value.map((item) => detached(type.children[0][1], item)) : value;
  }
  if (type.name === "map" && (value instanceof Map || value.constructor === Object)) {
    const [[, keyType], [, itemType]] = type.children[0][1].children;
    const entries = value instanceof Map ? [...value] : Object.entries(value);
    return new Map(entries.map(([key, item]) => [detached(keyType, key), detached(itemType, item)]));
  }
  if (type.name !== "struct") return value;
  return Object.fromEntries(type.children.map(([name, child]) => [name, detached(child, value[name])]));
}

export class Emitter {
  /** The values of the rows that were added, by column. @type {unknown[][]} */
  #values;
  /** For each of those rows, the index to blame. @type {number[]} */
  #origins = [];

  /**
   * @param {Fields} makes
   * @param {string[]} drops
   */
  constructor(makes, drops) {
    this.makes = makes;
    this.names = makes.map(({ name }) => name);
    // Keys of a row that need no look: they are made, are dropped, or have been warned of.
    this.settled = new Set([...this.names, ...drops]);
    this.#values = makes.map(() => []);
  }

  get rowCount() {
    return this.#origins.length;
  }

  /** @type {(row: any) => unknown} The row as it is now, to be added later. */
  snapshot(row) {
    if (typeof row !== "object" || row === null) return row;
    const made = this.makes.map(({ name, type }) => [name, detached(type, row[name])]);
    return { ...row, ...Object.fromEntries(made) };
  }

  /**
   * Takes the values at once, as a generator may yield one object again and again, changed.
   * @type {(row: any, origin: number) => void}
   */
  addRow(row, origin) {
    if (typeof row !== "object" || row === null) throw new Failure(`a row must be an object, not ${String(row)}`);
    this.makes.forEach(({ name, type }, column) => this.#values[column].push(detached(type, row[name])));
    this.#origins.push(origin);
  }

  /**
   * The host would carry the original of an input column that is not in `makes`, and drop any other key.
   * @type {(row: Row, read: Row, index: number) => void}
   */
  checkOtherKeys(row, read, index) {
    for (const name in row) {
      if (this.settled.has(name) || (Object.hasOwn(read, name) && isSame(row[name], read[name][index]))) continue;
      if (Object.hasOwn(state.schemas[0], name)) {
        throw new Failure(`it changed the column \`${name}\`, which is not in \`makes\`; add it there`);
      }
      const warning = `a row that it made has \`${name}\`, which is not in \`makes\` and is left out`;
      state.host.report.log("warn", warning.toWellFormed());
      this.settled.add(name);
    }
  }

  /** @param {boolean} haveParents A source's rows have none. */
  flushRows(haveParents) {
    const origins = this.#origins.splice(0);
    const columns = this.#values.map((values) => values.splice(0));
    this.#emit(columns, origins.length, haveParents ? origins : [], (index) => origins[index]);
  }

  /**
   * If they `areAligned`, each value belongs to the input row of its index.
   * @type {(columns: any, count: number, areAligned: boolean) => void}
   */
  columns(columns, count, areAligned) {
    const returned = Object.keys(columns);
    if (returned.length !== this.names.length || !this.names.every((name) => Array.isArray(columns[name]))) {
      const wanted = `an object with an array for each column of \`makes\`, ${JSON.stringify(this.names)}, and no more`;
      throw new Failure(`it must return ${wanted}; it returned ${JSON.stringify(returned.slice(0, 20))}`);
    }
    const ordered = this.names.map((name) => columns[name]);
    this.#emit(ordered, ordered[0]?.length ?? count, [], (index) => (areAligned ? index : undefined));
  }

  /** @type {(columns: unknown[][], rows: number, parents: number[], originOf: (index: number) => number | undefined) => void} */
  #emit(columns, rows, parents, originOf) {
    /** @type {import("./buffers.js").Node[]} */
    const nodes = [];
    /** @type {Uint8Array[]} */
    const buffers = [];
    for (const [column, { name, type }] of this.makes.entries()) {
      const values = columns[column];
      if (values.length !== rows) throw new Failure(`column \`${name}\` has ${values.length} values for ${rows} rows`);
      try {
        encode(type, values, nodes, buffers);
      } catch (error) {
        const origin = originOf(firstBad(type, values)) ?? -1;
        if (origin >= 0) blame(origin);
        throw new Failure(`column \`${name}\`: ${error}`);
      }
    }
    state.host.buffers.emitBuffers(rows, nodes, buffers, Uint32Array.from(parents));
  }
}
