// The byte streams that the host opens.
import { joined } from "./buffers.js";
import { own, state, wrongType } from "./host.js";

const CHUNK = 1 << 18;

export class InputFile {
  /** @param {{ name: string, size: number }} about */
  constructor({ name, size }) {
    this.name = name;
    this.size = size;
  }

  /** @type {(offset: number, length: number) => Uint8Array} */
  readAt(offset, length) {
    if (!(offset >= 0)) wrongType("the offset", "a number of bytes", offset);
    if (length >>> 0 !== length) wrongType("the length", "a number of bytes", length);
    return own(state.host.input.readAt(BigInt(offset), length));
  }

  /** @returns {Generator<Uint8Array>} */
  *chunks() {
    for (let offset = 0, chunk; (chunk = this.readAt(offset, CHUNK)).length; offset += chunk.length) yield chunk;
  }

  /** @returns {Generator<string>} */
  *lines() {
    const decoder = new TextDecoder("utf-8", { fatal: true });
    let rest = "";
    for (const chunk of this.chunks()) {
      const lines = (rest + decoder.decode(chunk, { stream: true })).split(/\r?\n/);
      rest = lines.pop() ?? "";
      yield* lines;
    }
    if ((rest += decoder.decode())) yield rest;
  }
}

export class OutputFile {
  /** @type {Uint8Array[]} */
  #pending = [];
  #size = 0;
  #encoder = new TextEncoder();

  /** @param {string | Uint8Array} data */
  write(data) {
    if (typeof data !== "string" && !(data instanceof Uint8Array)) wrongType("data", "a string or a Uint8Array", data);
    this.#pending.push(typeof data === "string" ? this.#encoder.encode(data) : data.slice());
    if ((this.#size += data.length) >= CHUNK) this.flush();
  }

  flush() {
    if (this.#size) state.host.output.append(joined(this.#pending));
    [this.#pending, this.#size] = [[], 0];
  }
}
