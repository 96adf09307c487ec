// Makes a row of each line.
#include "airlock.h"

const char *airlock_manifest =
    AL_JSON({"config_schema": {"properties": {"column": {"type": "string"}}, "required": ["column"]}});

void airlock_plan(al_json request) {
  al_makes(al_string(al_get(al_get(request, "config"), "column")), "string");
}

bool airlock_read(al_column *out) {
  al_bytes line;
  for (int rows = 0; rows < 8192; rows++) {
    if (!al_read_line(&line)) return false;
    al_add_bytes(&out[0], line.data, line.length);
  }
  return true;
}
