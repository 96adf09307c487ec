// Ranks the rows of each team by score, from the number that a server gives plus the one in the side input.
import { fetch, rows, sideInput } from "airlock";

const seen = new Map();
const request = { method: "POST", headers: { "x-a": "b" }, body: "hi" };

export default rows({
  config: { url: "string" },
  reads: { team: "long", score: "long" },
  sideInputs: [{ bonus: "long" }],
  makes: { rank: "long" },
  keys: ["team"],
  orderBy: { score: "descending" },
  powers: ["http"],
  transform({ team }, { url }) {
    seen.set(team, (seen.get(team) ?? BigInt(new TextDecoder().decode(fetch(url, request).body))) + 1n);
    return { rank: seen.get(team) + sideInput().bonus[0] };
  },
});
