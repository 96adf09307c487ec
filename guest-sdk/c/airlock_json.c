// Reads the host's JSON, which is well formed.
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "airlock.h"

static al_json after(al_json at, const char *marks) { return at + strspn(at, marks); }

static al_json skip(al_json at) {
  if (!strchr("\"{[", *at)) return at + strcspn(at, ",]}");
  int depth = 0;
  do {
    if (*at == '"') {
      for (at++; *at != '"'; at++) at += *at == '\\';
    }
    depth += (*at == '{' || *at == '[') - (*at == '}' || *at == ']');
    at++;
  } while (depth);
  return at;
}

al_json al_get(al_json object, const char *key) {
  if (!object || *object != '{') return NULL;
  for (al_json at = after(object + 1, " \n"); *at == '"'; at = after(skip(at), " \n,")) {
    char *name = al_string(at);
    bool is_found = strcmp(name, key) == 0;
    free(name);
    at = after(skip(at), " \n:");
    if (is_found) return *at == 'n' ? NULL : at;
  }
  return NULL;
}

al_json al_item(al_json array, size_t index) {
  if (!array || *array != '[') return NULL;
  for (al_json at = after(array + 1, " \n"); *at != ']'; at = after(skip(at), " \n,")) {
    if (index-- == 0) return at;
  }
  return NULL;
}

char *al_string(al_json value) {
  if (!value || *value != '"') return NULL;
  static const char escapes[] = "b\bf\fn\nr\rt\t";
  al_buffer text = {0};
  for (al_json at = value + 1; *at != '"'; at++) {
    char next = *at;
    if (next == '\\' && *++at == 'u') {
      // The host writes only control characters this way.
      next = (char)strtol((char[]){at[3], at[4], 0}, NULL, 16);
      at += 4;
    } else if (next == '\\') {
      next = strchr(escapes, *at) ? strchr(escapes, *at)[1] : *at;
    }
    al_append(&text, &next, 1);
  }
  al_append(&text, "", 1);
  return (char *)text.data;
}

static bool is_number(al_json value) { return value && strchr("-0123456789", *value); }

int64_t al_json_integer(al_json value, int64_t otherwise) {
  return is_number(value) ? strtoll(value, NULL, 10) : otherwise;
}

double al_json_real(al_json value, double otherwise) { return is_number(value) ? strtod(value, NULL) : otherwise; }

bool al_json_boolean(al_json value, bool otherwise) { return value && strchr("tf", *value) ? *value == 't' : otherwise; }

char *al_quoted(const char *text) {
  if (!text) return strdup("null");
  al_buffer quoted = {0};
  al_append(&quoted, "\"", 1);
  for (; *text; text++) {
    char escape[7];
    if ((uint8_t)*text < 32 || *text == '"' || *text == '\\') {
      al_append(&quoted, escape, snprintf(escape, sizeof escape, "\\u%04x", *text));
    } else {
      al_append(&quoted, text, 1);
    }
  }
  al_append(&quoted, "\"", 2);
  return (char *)quoted.data;
}
