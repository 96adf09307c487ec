// Ranks the rows of each team by score, from the number that a server gives plus the one in the side input.
#include "airlock.h"

#define BYTES(text) {(const uint8_t *)text, sizeof text - 1}

const char *airlock_manifest = AL_JSON({"powers": ["http"]});
static char *url;
static int64_t bonus, team = -1, rank;

void airlock_plan(al_json request) {
  al_shape("columns");
  al_reads("team", "long");
  al_reads("score", "long");
  al_reads_side(1, "bonus", "long");
  al_makes("rank", "long");
  al_key("team");
  al_order_by("score", true);
}

void airlock_open(al_json request) { url = al_string(al_get(al_get(request, "config"), "url")); }

void airlock_side_input(uint32_t input, const al_batch *batch) { bonus = al_integer_at(batch->columns, 0); }

void airlock_process(const al_batch *batch, al_column *out) {
  for (uint32_t row = 0; row < batch->rows; row++) {
    if (al_integer_at(batch->columns, row) != team) {
      al_response response;
      if (!al_fetch("POST", url, &(al_header){BYTES("x-a"), BYTES("b")}, 1, (al_bytes)BYTES("hi"), &response)) return;
      team = al_integer_at(batch->columns, row);
      rank = response.body.data[0] - '0';
    }
    al_add_integer(out, ++rank + bonus);
  }
}
