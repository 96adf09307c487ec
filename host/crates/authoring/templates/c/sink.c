// Writes a line for each value of a column.
#include "airlock.h"

const char *airlock_manifest =
    AL_JSON({"config_schema": {"properties": {"column": {"type": "string"}}, "required": ["column"]}});

void airlock_plan(al_json request) {
  al_reads(al_string(al_get(al_get(request, "config"), "column")), "string");
}

void airlock_write(const al_batch *batch) {
  const al_column *words = &batch->columns[0];
  for (uint32_t row = 0; row < batch->rows; row++) {
    if (al_is_null(words, row)) continue;
    al_bytes word = al_bytes_at(words, row);
    al_write(word.data, word.length);
    al_write("\n", 1);
  }
}
