// The conformance component: `copies` of each row, the price a cent higher and the time a microsecond later.
import { Failure, Reject, rows } from "airlock";

const each = (config, entry) => Object.fromEntries(config.columns.map(entry));

function dearer(price) {
  const cents = BigInt(price.replace(".", "")) + 1n;
  const size = cents < 0n ? -cents : cents;
  return `${cents < 0n ? "-" : ""}${size / 100n}.${String(size % 100n).padStart(2, "0")}`;
}

const later = (at) => at.replace(/\d{6}/, (micros) => String(Number(micros) + 1).padStart(6, "0"));

export default rows({
  config: { columns: { type: "array", items: { type: "string" } } },
  reads: (config) => ({ copies: "long", price: "decimal(38,2)", at: "timestamp", ...each(config, (n) => [n, null]) }),
  makes: (config) => ({
    dearer: "decimal(38,2)",
    later: "timestamp",
    ...each(config, (n) => [`new_${n}`, { like: n }]),
  }),
  transform(row, config) {
    const copies = Number(row.copies ?? 1);
    if (copies < 0) throw new Reject("fewer than none");
    if (copies === 13) throw new RangeError("unlucky");
    if (copies === 14) throw new Failure("too many");
    const copied = each(config, (name) => [`new_${name}`, row[name]]);
    return Array(copies).fill({ dearer: row.price && dearer(row.price), later: row.at && later(row.at), ...copied });
  },
});
