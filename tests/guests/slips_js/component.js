// Evaluates the expression in its config for each row, and takes its plan's options from there too.
import * as airlock from "airlock";

const optionOf = (name, otherwise) => (config) => JSON.parse(config.options ?? "{}")[name] ?? otherwise;

// The build has to see these literals.
const PATTERNS = [
  /\p{Lu}\p{Ll}+/gu,
  /[^\p{L}\p{Nd}]+/gu,
  /[\P{ASCII}x]/gu,
  /\p{Script=Thai}+|\\p/gu,
  /[\p{L}--[a-z]]+/gv,
  /é\p{M}*/giu,
];

export default airlock.rows({
  config: { code: "string", options: "string?" },
  reads: optionOf("reads", { v: null }),
  makes: { made: "string" },
  drops: optionOf("drops"),
  orderBy: optionOf("orderBy"),
  single: true,
  transform(row, config) {
    this.compiled ??= new Function("row", "airlock", "PATTERNS", `return ${config.code}`);
    return this.compiled(row, airlock, PATTERNS);
  },
  compiled: undefined,
});
