// Writes a Markdown table.
import { sink } from "airlock";

export default sink({
  reads: { path: "string", outcome: "string", score: "double" },
  start: (file) => file.write("| path | outcome | score |\n| --- | --- | --- |\n"),
  write({ path, outcome, score }, file) {
    path.forEach((text, row) => file.write(`| ${text.replaceAll("|", "\\|")} | ${outcome[row]} | ${score[row]} |\n`));
  },
});
