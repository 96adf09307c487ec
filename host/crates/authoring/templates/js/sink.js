// Writes a line for each value of a column.
import { sink } from "airlock";

export default sink({
  config: { column: "string" },
  reads: (config) => ({ [config.column]: "string" }),
  write(batch, file, config) {
    for (const word of batch[config.column]) {
      if (word !== null) file.write(`${word}\n`);
    }
  },
});
