// Adds the length of a text column.
#include "airlock.h"

const char *airlock_manifest =
    AL_JSON({"config_schema": {"properties": {"column": {"type": "string"}}, "required": ["column"]}});

void airlock_plan(al_json request) {
  al_shape("columns");
  al_reads(al_string(al_get(al_get(request, "config"), "column")), "string");
  al_makes("length", "long");
}

void airlock_process(const al_batch *batch, al_column *out) {
  const al_column *words = &batch->columns[0];
  for (uint32_t row = 0; row < batch->rows; row++) {
    if (al_is_null(words, row)) {
      al_add_null(&out[0]);
      continue;
    }
    al_bytes word = al_bytes_at(words, row);
    int64_t characters = 0;
    for (uint32_t i = 0; i < word.length; i++) characters += (word.data[i] & 0xC0) != 0x80;
    al_add_integer(&out[0], characters);
  }
}
