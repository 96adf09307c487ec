// Reads lines of a path, a status and milliseconds.
#include <stdio.h>
#include <string.h>

#include "airlock.h"

static unsigned line_number;

void airlock_plan(al_json request) {
  al_makes("path", "string");
  al_makes("status", "integer");
  al_makes("millis", "integer");
}

void airlock_begin(al_json file) { line_number = 0; }

bool airlock_read(al_column *out) {
  for (int rows = 0; rows < 8192; rows++) {
    al_bytes line;
    char text[512], path[512];
    int status, millis;
    if (!al_read_line(&line)) return false;
    line_number++;
    snprintf(text, sizeof text, "%.*s", (int)line.length, line.data);
    if (line.length >= sizeof text || sscanf(text, "%s %d %d", path, &status, &millis) != 3) {
      al_fail("line %u is not a path, a status and milliseconds: %s", line_number, text);
      return false;
    }
    al_add_bytes(&out[0], path, strlen(path));
    al_add_integer(&out[1], status);
    al_add_integer(&out[2], millis);
  }
  return true;
}
