// The engine has no locales. Its methods for them would ignore their arguments, so these refuse them.
import { replaceMethod, state } from "./host.js";
import "./properties.js";

/** Their letters have cases of their own. */
const SPECIAL_LANGUAGES = /(^|,)(az|lt|tr)\b/i;
const warned = new Set();

/** @type {(name: string) => never} */
function refuse(name) {
  throw new RangeError(`${name} cannot apply a locale, a time zone or options: a component's JavaScript has no Intl`);
}

/** @type {(prototype: any, name: string, ownParameters: number, outcome: string) => void} */
function guard(prototype, name, ownParameters, outcome) {
  const native = prototype[name];
  /** @type {(this: unknown, ...parameters: unknown[]) => unknown} */
  function guarded(...parameters) {
    if (parameters.slice(ownParameters).some((parameter) => parameter !== undefined)) refuse(name);
    if (state.host && !warned.has(name)) {
      warned.add(name);
      state.host.report.log("warn", `${name} has no locale in a component, and ${outcome}`);
    }
    return native.apply(this, parameters);
  }
  replaceMethod(prototype, name, guarded);
}

for (const name of ["toLocaleString", "toLocaleDateString", "toLocaleTimeString"]) {
  guard(Date.prototype, name, 0, "gives UTC in a form of its own");
}
for (const prototype of [Number.prototype, BigInt.prototype, Array.prototype]) {
  guard(prototype, "toLocaleString", 0, "groups no digits");
}
guard(String.prototype, "localeCompare", 1, "compares code units, so that Z comes before a");

const nativeLowerCase = String.prototype.toLowerCase;
const FINAL_SIGMA = new RegExp("(?<=\\p{Cased}\\p{Case_Ignorable}*)Σ(?!\\p{Case_Ignorable}*\\p{Cased})", "gu");

/** The engine does not know the form that sigma takes at the end of a word. @this {string} */
function toLowerCase() {
  const text = String(this);
  return nativeLowerCase.call(text.includes("Σ") ? text.replace(FINAL_SIGMA, "ς") : text);
}

/** @type {(name: string, convert: (this: string) => string) => void} */
function guardCase(name, convert) {
  /** @type {(this: string, locales?: unknown) => string} */
  function guarded(locales) {
    return SPECIAL_LANGUAGES.test(String(locales)) ? refuse(name) : convert.call(this);
  }
  replaceMethod(String.prototype, name, guarded);
}

replaceMethod(String.prototype, "toLowerCase", toLowerCase);
guardCase("toLocaleLowerCase", toLowerCase);
guardCase("toLocaleUpperCase", String.prototype.toUpperCase);
