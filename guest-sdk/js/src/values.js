// Between Arrow's numbers and the JavaScript values of decimals, longs, dates and times.

const DAY = 86_400_000;

/** @type {(value: unknown, type: string) => never} */
export const wrong = (value, type) => {
  const shown = typeof value === "string" ? JSON.stringify(value) : String(value);
  throw new TypeError(`${shown.slice(0, 80)} is not of type ${type}`);
};

/** @type {(unscaled: bigint, scale: number) => string} */
export function decimalText(unscaled, scale) {
  const digits = String(unscaled < 0n ? -unscaled : unscaled).padStart(scale + 1, "0");
  return (unscaled < 0n ? "-" : "") + (scale ? `${digits.slice(0, -scale)}.${digits.slice(-scale)}` : digits);
}

/** @type {(value: unknown, scale: number) => bigint} */
export function unscaled(value, scale) {
  const [, whole, fraction = ""] = /^([-+]?\d{1,38})(?:\.(\d*?)0*)?$/.exec(String(value)) ?? wrong(value, "decimal");
  if (fraction.length > scale) throw new RangeError(`${value} has more than ${scale} digits after the point`);
  const number = BigInt(whole + fraction.padEnd(scale, "0"));
  return BigInt.asIntN(128, number) === number ? number : wrong(value, "decimal");
}

/** @type {(micros: bigint) => string} */
function timestampText(micros) {
  const fraction = ((micros % 1000n) + 1000n) % 1000n;
  const text = new Date(Number((micros - fraction) / 1000n)).toISOString();
  return `${text.slice(0, -1)}${String(fraction).padStart(3, "0")}Z`;
}

/** @type {(day: string) => number} Milliseconds; NaN for a day that does not exist. */
function midnight(day) {
  const date = new Date(`${day}T00:00:00Z`);
  return date.toJSON()?.startsWith(`${day}T`) ? date.getTime() : NaN;
}

/** @type {(value: unknown) => bigint | undefined} */
function microseconds(value) {
  const text = value instanceof Date ? value.toISOString() : String(value);
  const [, day, clock, fraction = "", zone] = /^(.+)T([\d:]{8})(?:\.(\d{1,6}))?(Z|[-+]\d\d:\d\d)$/.exec(text) ?? [];
  const millis = midnight(day) + Date.parse(`1970-01-01T${clock}${zone}`);
  return Number.isNaN(millis) ? undefined : BigInt(millis) * 1000n + BigInt(fraction.padEnd(6, "0"));
}

/** @type {(value: any) => bigint} */
function long(value) {
  const fits = typeof value === "bigint" ? BigInt.asIntN(64, value) === value : Number.isSafeInteger(value);
  return fits ? BigInt(value) : wrong(value, "long");
}

/** @type {(value: unknown) => number} */
function days(value) {
  const millis = value instanceof Date ? value.getTime() : midnight(String(value));
  return Number.isNaN(millis) ? wrong(value, "date") : Math.floor(millis / DAY);
}

/** @type {(value: unknown) => number} */
const real = (value) => (typeof value === "number" ? value : wrong(value, "float or double"));

/** @type {Record<string, { View: any, store: (value: any) => number | bigint, load?: (stored: any) => unknown }>} */
export const NUMBERS = {
  integer: { View: Int32Array, store: (v) => ((Number(v) | 0) === Number(long(v)) ? Number(v) : wrong(v, "integer")) },
  long: { View: BigInt64Array, store: long },
  float: { View: Float32Array, store: real },
  double: { View: Float64Array, store: real },
  date: { View: Int32Array, store: days, load: (count) => new Date(count * DAY).toISOString().split("T")[0] },
  time: {
    View: BigInt64Array,
    store: (value) => microseconds(`1970-01-01T${value}Z`) ?? wrong(value, "time"),
    load: (micros) => timestampText(micros).slice(11, -1),
  },
  timestamp: {
    View: BigInt64Array,
    store: (value) => microseconds(value) ?? wrong(value, "timestamp (ISO 8601, with a zone)"),
    load: timestampText,
  },
};
