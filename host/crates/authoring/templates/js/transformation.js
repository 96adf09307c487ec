// Adds the length of a text column.
import { columns } from "airlock";

export default columns({
  config: { column: "string" },
  reads: (config) => ({ [config.column]: "string" }),
  makes: { length: "long" },
  transform: (batch, config) => ({
    length: batch[config.column].map((word) => (word === null ? null : [...word].length)),
  }),
});
