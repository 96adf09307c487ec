// Contract types, read from their text.

/** @typedef {{ name: string, children: [string, Type][], scale: number }} Type A map has one child, its entry. */

const PLAIN = ["string", "binary", "integer", "long", "float", "double", "boolean", "date", "time", "timestamp"];

/**
 * Reads a type as the host writes it, such as `array<decimal(9,2)>`.
 * @param {string} text
 * @returns {Type}
 */
export function parse(text) {
  const tokens = (text.match(/`(?:[^`]|``)*`|[<>(),:]|[^<>(),:`]+/g) ?? []).map((each) => each.trim()).filter(Boolean);
  const next = () => tokens.shift() ?? ">";

  /** @returns {Type} */
  function read() {
    const name = next();
    if (PLAIN.includes(name)) return { name, children: [], scale: 0 };
    if (name === "decimal") return { name, children: [], scale: Number(tokens.splice(0, 5)[3]) };
    if (!["array", "map", "struct"].includes(name)) {
      throw new TypeError(`${text} is not a contract type; cast the column to one`);
    }
    /** @type {[string, Type][]} */
    const children = [];
    while (next() !== ">") {
      if (tokens[0] === ">") continue;
      const field = name === "struct" ? tokens.splice(0, 2)[0] : ["key", "value"][children.length];
      children.push([field.startsWith("`") ? field.slice(1, -1).replaceAll("``", "`") : field, read()]);
    }
    const entry = { name: "struct", children, scale: 0 };
    return { name, children: name === "map" ? [["entries", entry]] : children, scale: 0 };
  }

  return read();
}
