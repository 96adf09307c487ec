// Logs each event.
import { hook, log } from "airlock";

export default hook({
  notify: (event) => log(`heard ${event.event}`),
});
