/**
 * Write Airlock components in JavaScript or TypeScript: the default export of `component.js` is one of `columns`,
 * `rows`, `table`, `source`, `sink` or `hook`. Functions are synchronous.
 *
 * | type | read as | may also be written as |
 * | --- | --- | --- |
 * | `integer`, `float`, `double` | number | |
 * | `long` | bigint | a safe integer |
 * | `decimal` | `"12.50"` | number, bigint |
 * | `date`, `timestamp` | `"2024-01-15"`, `"2024-01-15T10:00:00.000000Z"` | Date |
 * | `time` | `"10:00:00.000000"` | |
 * | `binary`, `array`, `struct` | Uint8Array, Array, object | |
 * | `map` | Map | object |
 *
 * A null is `null`; `undefined` is an error.
 */

export type Row = Record<string, any>;
export type Columns = Record<string, any[]>;

interface Settings {
  string: string;
  integer: number;
  number: number;
  boolean: boolean;
  /** Users write `30m`; it arrives in milliseconds. */
  duration: number;
  size: number;
}
/** Keys and their types. One that ends in `?` is optional; an object is a JSON Schema. */
export type ConfigSpec = Record<string, keyof Settings | `${keyof Settings}?` | object>;
export type Config<S> = {
  [K in keyof S]: S[K] extends keyof Settings
    ? Settings[S[K]]
    : S[K] extends `${infer T extends keyof Settings}?`
      ? Settings[T] | undefined
      : any;
};
type Planned<S, T> = T | ((config: Config<S>) => T);
/** Columns and their types; null takes any type. */
type Reads = Record<string, string | null>;

interface Described<S> {
  config?: S;
  powers?: ("read" | "write" | "http" | "clock" | "random")[];
  /** Test cases that travel with the component, in the form of `tests.conf`. */
  examples?: object[];
}
interface Making<S> extends Described<S> {
  makes?: Planned<S, Record<string, string | { like: string }>>;
  /** Runs before any data. */
  start?(config: Config<S>): void;
}
interface Reading<S> extends Described<S> {
  /** A sink that names no columns gets all. */
  reads?: Planned<S, Reads>;
  /** A batch has this many rows at most, as a sink may need for a server. */
  batchRows?: Planned<S, number>;
  orderBy?: Planned<S, Record<string, "ascending" | "descending">>;
}
interface Transforming<S> extends Making<S>, Reading<S> {
  drops?: Planned<S, string[]>;
  /** What it reads of each further input; see `sideInput`. */
  sideInputs?: Planned<S, Reads[]>;
  /** All rows of one key come to one instance, one after another. */
  keys?: Planned<S, string[]>;
  /** All rows come to one instance. */
  single?: boolean;
}

export interface InputFile {
  name: string;
  size: number;
  /** Up to `length` bytes; none means the end. */
  readAt(offset: number, length: number): Uint8Array;
  chunks(): Iterable<Uint8Array>;
  /** UTF-8 lines, without their ends. */
  lines(): Iterable<string>;
}
export interface OutputFile {
  write(data: string | Uint8Array): void;
}
export interface Component {
  kind: string;
}

/** Returns the columns that it makes, a value for each row. The host carries the rest. */
export function columns<const S extends ConfigSpec>(
  definition: Transforming<S> & { transform(batch: Columns, config: Config<S>): Columns },
): Component;
/** Returns a row, null, or several rows; it may throw `Reject`. The host carries the other columns. */
export function rows<const S extends ConfigSpec>(
  definition: Transforming<S> & { transform(row: Row, config: Config<S>): Row | Iterable<Row> | null },
): Component;
/** Returns columns of a new table, or nothing. */
export function table<const S extends ConfigSpec>(
  definition: Transforming<S> & {
    transform(batch: Columns, config: Config<S>): Columns | void;
    finish?(config: Config<S>): Columns | void;
  },
): Component;
export function source<const S extends ConfigSpec>(
  definition: Making<S> & { read(file: InputFile, config: Config<S>): Iterable<Row | Reject> },
): Component;
export function sink<const S extends ConfigSpec>(
  definition: Reading<S> & {
    start?(file: OutputFile, config: Config<S>): void;
    write(batch: Columns, file: OutputFile, config: Config<S>): void;
    finish?(file: OutputFile, config: Config<S>): void;
  },
): Component;
export function hook<const S extends ConfigSpec>(
  definition: Described<S> & { notify(event: Row, config: Config<S>): void },
): Component;

/** Fails the component with a message and no stack. */
export class Failure extends Error {
  constructor(message: string, options?: { retryable?: boolean });
  retryable: boolean;
}
/** Sets a row aside, for this reason. `rows` throws it; a source yields it. */
export class Reject extends Error {}
/** Sets a row of the current batch aside. `columns` still returns a value for it. */
export function reject(row: number, reason: string): void;
export function log(message: unknown, level?: "debug" | "info" | "warn" | "error"): void;
/** The names and types of an input's columns; 0 is the main input. */
export function inputSchema(number?: number): Record<string, string>;
/** All rows of a side input, from 1. */
export function sideInput(number?: number): Columns;
/** A file under `files` in `component.conf`, by its path in the project's folder. */
export function readFile(path: string): Uint8Array;
/** Calls an origin in `grants.http`. Needs the power `http`. */
export function fetch(
  url: string | URL,
  request?: { method?: string; headers?: Record<string, string>; body?: string | Uint8Array },
): { status: number; headers: [string, string][]; body: Uint8Array };
