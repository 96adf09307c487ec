// Makes a row of each line.
import { source } from "airlock";

export default source({
  config: { column: "string" },
  makes: (config) => ({ [config.column]: "string" }),
  *read(file, config) {
    for (const line of file.lines()) {
      yield { [config.column]: line };
    }
  },
});
