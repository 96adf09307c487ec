// `String.prototype.normalize` by Unicode's annex 15, from the tables that the build has made.
import { replaceMethod, unicode } from "./host.js";

const FORMS = ["NFC", "NFD", "NFKC", "NFKD"];
// A Hangul syllable is a lead, a vowel, and perhaps a tail. Tail 0 is none.
const SYLLABLE = { first: 0xac00, count: 11172 };
const LEAD = { first: 0x1100, count: 19 };
const VOWEL = { first: 0x1161, count: 21 };
const TAIL = { first: 0x11a7, count: 28 };

/** @type {(character: string, block: { first: number, count: number }) => number} Negative outside the block. */
function indexIn(character, block) {
  const index = character.charCodeAt(0) - block.first;
  return index < block.count ? index : -1;
}

/** @type {(character: string) => number} 0 for a character that starts a cluster. */
const rankOf = (character) => unicode.ranks[character] ?? 0;

/** @type {(character: string, isLoose: boolean) => string} */
function partsOf(character, isLoose) {
  const syllable = indexIn(character, SYLLABLE);
  if (syllable < 0) return (isLoose && unicode.compatible[character]) || unicode.canonical[character] || character;
  const lead = LEAD.first + Math.floor(syllable / (VOWEL.count * TAIL.count));
  const vowel = VOWEL.first + (Math.floor(syllable / TAIL.count) % VOWEL.count);
  const tail = syllable % TAIL.count;
  return String.fromCharCode(lead, vowel) + (tail ? String.fromCharCode(TAIL.first + tail) : "");
}

/** @type {(text: string, isLoose: boolean) => string[]} */
function decomposed(text, isLoose) {
  /** @type {string[]} */
  const parts = [];
  for (const character of text) {
    for (const part of partsOf(character, isLoose)) {
      const rank = rankOf(part);
      let place = parts.length;
      while (rank > 0 && place > 0 && rankOf(parts[place - 1]) > rank) place--;
      parts.splice(place, 0, part);
    }
  }
  return parts;
}

/** @type {(first: string, second: string) => string | undefined} */
function compositeOf(first, second) {
  const lead = indexIn(first, LEAD);
  const vowel = indexIn(second, VOWEL);
  if (lead >= 0 && vowel >= 0) return String.fromCharCode(SYLLABLE.first + (lead * VOWEL.count + vowel) * TAIL.count);
  const syllable = indexIn(first, SYLLABLE);
  const tail = indexIn(second, TAIL);
  if (syllable >= 0 && syllable % TAIL.count === 0 && tail > 0) return String.fromCharCode(first.charCodeAt(0) + tail);
  return unicode.composites[first + second];
}

/** @type {(parts: string[]) => string[]} */
function composed(parts) {
  /** @type {string[]} */
  const result = [];
  let starter = -1;
  for (const part of parts) {
    const rank = rankOf(part);
    // A mark of the same class or a higher one in between keeps the two apart.
    const last = result.length - 1;
    const isReachable = starter >= 0 && (starter === last || rankOf(result[last]) < rank);
    const composite = isReachable ? compositeOf(result[starter], part) : undefined;
    if (composite !== undefined) {
      result[starter] = composite;
      continue;
    }
    if (rank === 0) starter = result.length;
    result.push(part);
  }
  return result;
}

/** @this {string} */
function normalize(form = "NFC") {
  if (!FORMS.includes(form)) throw new RangeError(`the form must be one of ${FORMS.join(", ")}`);
  const text = String(this);
  if (!/[\x80-\uffff]/.test(text)) return text;
  const parts = decomposed(text, form.startsWith("NFK"));
  return (form.endsWith("C") ? composed(parts) : parts).join("");
}

replaceMethod(String.prototype, "normalize", normalize);
