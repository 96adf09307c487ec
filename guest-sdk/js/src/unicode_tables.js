// The component's engine has no Unicode data. The build reads what it needs out of Node's.

const LAST_CODE_POINT = 0x10ffff;
const HANGUL = /^[\uac00-\ud7a3]$/;
/** These are always there, for patterns that come from a config. Others have to stand in the source. */
const USUAL_PROPERTIES = `
  L Letter Lu Ll Lt Lm Lo M Mark Mn Mc Me N Number Nd Nl No P Punctuation Pc Pd Ps Pe Pi Pf Po S Symbol Sm Sc Sk So
  Z Separator Zs Zl Zp C Cc Cf Cs Co Cn ASCII Alphabetic Cased Case_Ignorable Diacritic Emoji Extended_Pictographic
  Lowercase Uppercase White_Space Script=Arabic Script=Cyrillic Script=Greek Script=Han Script=Hebrew Script=Latin`;

/** @type {(from: number, to: number) => string[]} */
const charactersIn = (from, to) => Array.from({ length: to - from + 1 }, (_, at) => String.fromCodePoint(from + at));

// The halves of surrogate pairs lie in separate texts, or the last high one would join the first low one.
const BLOCKS = [charactersIn(0, 0xdbff), charactersIn(0xdc00, LAST_CODE_POINT)];
const TEXTS = BLOCKS.map((characters) => characters.join(""));

/**
 * The first and last code point of each range, in one list. Undefined if there is no such property.
 * @type {(property: string) => number[] | undefined}
 */
function rangesOf(property) {
  let pattern;
  try {
    pattern = new RegExp(`\\p{${property}}+`, "gu");
  } catch {
    return undefined;
  }
  const runs = TEXTS.flatMap((text) => text.match(pattern) ?? []);
  const ends = runs.flatMap((run) => [run, [...run.slice(-2)].at(-1) ?? ""]);
  return ends.map((text) => text.codePointAt(0) ?? 0);
}

/** @type {(code: string) => Record<string, number[] | undefined>} */
function properties(code) {
  const named = [...code.matchAll(/\\[pP]\{([\w=]+)\}/g)].map((match) => match[1]);
  const names = new Set([...USUAL_PROPERTIES.trim().split(/\s+/), ...named]);
  return Object.fromEntries([...names].map((name) => [name, rangesOf(name)]));
}

/** @type {(first: string, second: string) => boolean} Whether `first` has the higher combining class, of two marks. */
const swaps = (first, second) => (first + second).normalize("NFD") !== first + second;

/**
 * Numbers that sort as the combining classes do. JavaScript shows the classes only by how it reorders marks.
 * @type {(undecomposed: string[]) => Record<string, number>}
 */
function combiningRanks(undecomposed) {
  // U+0345 has the highest class, and U+0334 the lowest.
  const marks = undecomposed.filter((character) => swaps("\u0345", character) || swaps(character, "\u0334"));
  const sorted = [...marks.join("").normalize("NFD")];
  /** @type {Record<string, number>} */
  const ranks = {};
  let rank = 1;
  for (const [index, mark] of sorted.entries()) {
    if (index > 0 && swaps(mark, sorted[index - 1])) rank++;
    ranks[mark] = rank;
  }
  return ranks;
}

function normalization() {
  /** @type {Record<string, Record<string, string>>} */
  const { canonical, compatible, composites } = { canonical: {}, compatible: {}, composites: {} };
  const undecomposed = [];
  for (const character of BLOCKS.flat()) {
    // Hangul is worked out by arithmetic.
    if (HANGUL.test(character)) continue;
    const parts = character.normalize("NFD");
    const looseParts = character.normalize("NFKD");
    if (looseParts !== parts) compatible[character] = looseParts;
    if (parts === character) {
      undecomposed.push(character);
      continue;
    }
    canonical[character] = parts;
    if (character.normalize("NFC") === character) {
      const before = [...parts];
      const last = before.pop();
      composites[before.join("").normalize("NFC") + last] = character;
    }
  }
  return { canonical, compatible, composites, ranks: combiningRanks(undecomposed) };
}

/**
 * What normalize.js and properties.js need for a bundle's `code`.
 * @type {(code: string) => object}
 */
export const unicodeTables = (code) => ({ ...normalization(), properties: properties(code) });
