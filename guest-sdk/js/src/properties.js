// `\p{…}` in regular expressions, which are rewritten to ranges. The build turns such literals into `new RegExp`.
import { replaceMethod, unicode } from "./host.js";

const LAST_CODE_POINT = 0x10ffff;
const REMEMBERED_PATTERNS = 256;
const NativeRegExp = RegExp;
/** @type {Map<string, RegExp>} */
const remembered = new Map();

/** @type {(ranges: number[]) => number[]} */
function complement(ranges) {
  const edges = ranges.map((point, index) => (index % 2 ? point + 1 : point - 1));
  return [0, ...edges, LAST_CODE_POINT];
}

/** @type {(property: string, isNegated: boolean) => string} What stands between a class's brackets. */
function classOf(property, isNegated) {
  if (!Object.hasOwn(unicode.properties, property)) {
    throw new SyntaxError(`\\p{${property}} is unknown; all but the usual properties must stand in the source`);
  }
  const ranges = isNegated ? complement(unicode.properties[property]) : unicode.properties[property];
  let text = "";
  for (let at = 0; at < ranges.length; at += 2) {
    if (ranges[at] <= ranges[at + 1]) text += `\\u{${ranges[at].toString(16)}}-\\u{${ranges[at + 1].toString(16)}}`;
  }
  return text;
}

/** @type {(source: string, canNest: boolean) => string} Classes nest under the flag `v`. */
function rewritten(source, canNest) {
  let isInClass = false;
  return source.replace(/\\([pP])\{([^}]*)\}|\\[^]|[[\]]/g, (token, letter, property) => {
    if (letter === undefined) {
      if (token.length === 1) isInClass = token === "[";
      return token;
    }
    const members = classOf(property, letter === "P");
    return isInClass && !canNest ? members : `[${members}]`;
  });
}

/** @type {(parameters: any[]) => any[]} */
function withoutProperties(parameters) {
  const [pattern, flags] = parameters;
  const source = pattern instanceof NativeRegExp ? pattern.source : pattern;
  if (typeof source !== "string" || !/[uv]/.test(flags ?? "") || !/\\[pP]\{/.test(source)) return parameters;
  const key = `${flags}/${source}`;
  if (!remembered.has(key)) {
    if (remembered.size === REMEMBERED_PATTERNS) remembered.clear();
    remembered.set(key, new NativeRegExp(rewritten(source, flags.includes("v")), flags));
  }
  return [remembered.get(key), flags];
}

globalThis.RegExp = new Proxy(NativeRegExp, {
  construct: (target, parameters, subclass) => Reflect.construct(target, withoutProperties(parameters), subclass),
  apply: (target, self, parameters) => Reflect.apply(target, self, withoutProperties(parameters)),
});
replaceMethod(NativeRegExp.prototype, "constructor", globalThis.RegExp);
