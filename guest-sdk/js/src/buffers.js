// Between Arrow's buffers and arrays of JavaScript values.
import { NUMBERS, decimalText, unscaled, wrong } from "./values.js";

/** @typedef {import("./types.js").Type} Type */
/** @typedef {{ length: number, nullCount: number }} Node */

const decoder = new TextDecoder("utf-8", { ignoreBOM: true });
const encoder = new TextEncoder();

/** @type {(bits: Uint8Array, index: number) => boolean} */
const bit = (bits, index) => ((bits[index >> 3] >> (index & 7)) & 1) === 1;

/** @type {(flags: unknown[]) => Uint8Array} */
function packed(flags) {
  const bits = new Uint8Array((flags.length + 7) >> 3);
  flags.forEach((flag, index) => (bits[index >> 3] |= (flag ? 1 : 0) << (index & 7)));
  return bits;
}

/** @type {(parts: Uint8Array[]) => Uint8Array} */
export function joined(parts) {
  const whole = new Uint8Array(parts.reduce((sum, part) => sum + part.length, 0));
  parts.reduce((at, part) => (whole.set(part, at), at + part.length), 0);
  return whole;
}

/** @type {(entries: any[]) => Map<unknown, unknown>} */
function asMap(entries) {
  const map = new Map(entries.map((entry) => [entry.key, entry.value]));
  if (map.size < entries.length) throw new RangeError("a map has the same key twice, which a Map cannot hold");
  return map;
}

/** @type {(type: Type, node: () => Node, buffer: () => Uint8Array) => (row: number) => unknown} */
function accessor(type, node, buffer) {
  if (type.name === "struct") {
    const fields = type.children.map(([name, child]) => ({ name, values: decode(child, node, buffer) }));
    return (row) => Object.fromEntries(fields.map(({ name, values }) => [name, values[row]]));
  }
  const first = buffer();
  if (type.name === "boolean") return (row) => bit(first, row);
  if (type.name === "decimal") {
    const halves = new BigInt64Array(first.buffer);
    return (row) => decimalText((halves[row * 2 + 1] << 64n) + BigInt.asUintN(64, halves[row * 2]), type.scale);
  }
  if (type.name in NUMBERS) {
    const { View, load } = NUMBERS[type.name];
    const numbers = new View(first.buffer);
    return load ? (row) => load(numbers[row]) : (row) => numbers[row];
  }
  const offsets = new Int32Array(first.buffer);
  if (type.children.length) {
    const items = decode(type.children[0][1], node, buffer);
    const slice = (/** @type {number} */ row) => items.slice(offsets[row], offsets[row + 1]);
    return type.name === "map" ? (row) => asMap(slice(row)) : slice;
  }
  const data = buffer();
  if (type.name === "binary") return (row) => data.slice(offsets[row], offsets[row + 1]);
  const text = decoder.decode(data);
  const isAscii = text.length === data.length && !text.includes("\ufffd");
  if (isAscii) return (row) => text.slice(offsets[row], offsets[row + 1]);
  return (row) => decoder.decode(data.subarray(offsets[row], offsets[row + 1]));
}

/**
 * Takes one column's nodes and buffers. Each buffer is a copy of its own, and so aligned.
 * @type {(type: Type, node: () => Node, buffer: () => Uint8Array) => any[]}
 */
export function decode(type, node, buffer) {
  const [{ length, nullCount }, validity] = [node(), buffer()];
  const at = accessor(type, node, buffer);
  return Array.from({ length }, (_, row) => (nullCount && !bit(validity, row) ? null : at(row)));
}

/** @type {Record<string, (value: any) => any>} The bytes or items of a value; undefined for one of another type. */
const PARTS = {
  string: (value) => (typeof value === "string" && value.isWellFormed() ? encoder.encode(value) : undefined),
  binary: (value) => (value instanceof Uint8Array ? value : undefined),
  array: (value) => (Array.isArray(value) ? value : undefined),
  map(map) {
    const entries = map instanceof Map ? [...map] : map.constructor === Object ? Object.entries(map) : undefined;
    return entries?.map(([key, value]) => ({ key, value }));
  },
};

/**
 * Appends one column's nodes and buffers.
 * @type {(type: Type, values: any[], nodes: Node[], buffers: Uint8Array[]) => void}
 */
export function encode(type, values, nodes, buffers) {
  const valid = Array.from(values, (value) => (value === undefined ? wrong(value, type.name) : value !== null));
  const nullCount = valid.filter((present) => !present).length;
  nodes.push({ length: values.length, nullCount });
  buffers.push(nullCount ? packed(valid) : new Uint8Array());
  if (type.name === "boolean") {
    buffers.push(
      packed(values.map((value) => (typeof (value ?? false) === "boolean" ? value : wrong(value, "boolean")))),
    );
  } else if (type.name === "decimal") {
    const numbers = values.map((value) => unscaled(value ?? 0, type.scale));
    buffers.push(new Uint8Array(BigInt64Array.from(numbers.flatMap((number) => [number, number >> 64n])).buffer));
  } else if (type.name in NUMBERS) {
    const { View, store } = NUMBERS[type.name];
    const numbers = new View(values.length);
    values.forEach((value, row) => value !== null && (numbers[row] = store(value)));
    buffers.push(new Uint8Array(numbers.buffer));
  } else if (type.name === "struct") {
    for (const [name, child] of type.children) {
      const field = values.map((value) => (value === null ? null : value[name]));
      encode(child, field, nodes, buffers);
    }
  } else {
    const parts = values.map((value) => (value === null ? [] : (PARTS[type.name](value) ?? wrong(value, type.name))));
    const offsets = new Int32Array(values.length + 1);
    parts.forEach((part, row) => (offsets[row + 1] = offsets[row] + part.length));
    buffers.push(new Uint8Array(offsets.buffer));
    if (type.children.length) encode(type.children[0][1], parts.flat(), nodes, buffers);
    else buffers.push(joined(parts));
  }
}
