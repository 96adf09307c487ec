// The hash of `std:mask`.
import { hmac } from "@noble/hashes/hmac.js";
import { sha256 } from "@noble/hashes/sha2.js";
import { bytesToHex, utf8ToBytes } from "@noble/hashes/utils.js";
import { columns } from "airlock";

export default columns({
  config: { key: "string", column: "string" },
  reads: ({ column }) => ({ [column]: "string" }),
  makes: ({ column }) => ({ [column]: "string" }),
  transform(batch, { key, column }) {
    const keyed = hmac.create(sha256, utf8ToBytes(key));
    return { [column]: batch[column].map((text) => bytesToHex(keyed.clone().update(utf8ToBytes(text)).digest())) };
  },
});
