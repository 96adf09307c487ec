// The conformance component: `copies` of each row, the price a cent higher and the time a microsecond later.
#include <stdio.h>

#include "airlock.h"

void airlock_plan(al_json request) {
  al_shape("rows");
  al_reads("copies", "long");
  al_reads("price", "decimal(38,2)");
  al_reads("at", "timestamp");
  al_makes("dearer", "decimal(38,2)");
  al_makes("later", "timestamp");
  char *name, made[100];
  for (size_t i = 0; (name = al_string(al_item(al_get(al_get(request, "config"), "columns"), i))); i++) {
    snprintf(made, sizeof made, "new_%s", name);
    al_reads(name, NULL);
    al_makes_like(made, name);
  }
}

void airlock_process(const al_batch *batch, al_column *out) {
  const al_column *in = batch->columns;
  for (uint32_t row = 0; row < batch->rows; row++) {
    al_at_row(row);
    int64_t copies = al_is_null(&in[0], row) ? 1 : al_integer_at(&in[0], row);
    if (copies < 0) al_reject(row, "fewer than none");
    if (copies == 13) al_abort("unlucky");
    if (copies == 14) return al_fail("too many");
    while (copies-- > 0) {
      al_is_null(&in[1], row) ? al_add_null(&out[0]) : al_add_decimal(&out[0], al_decimal_at(&in[1], row) + 1);
      al_is_null(&in[2], row) ? al_add_null(&out[1]) : al_add_integer(&out[1], al_integer_at(&in[2], row) + 1);
      for (uint32_t i = 3; i < batch->count; i++) al_add_copy(&out[i - 1], &in[i], row);
      al_parent(row);
    }
  }
}
