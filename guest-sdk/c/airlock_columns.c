// Reads and builds columns in Arrow's layout.
#include <stdlib.h>
#include <string.h>

#include "airlock.h"

static const struct {
  const char *name;
  uint32_t width;
} TYPES[] = {{"string", 0}, {"binary", 0},   {"array", 0},   {"map", 0},  {"struct", 0}, {"boolean", 0}, {"float", 4},
             {"double", 8}, {"decimal", 16}, {"integer", 4}, {"long", 8}, {"date", 4},   {"time", 8},    {"timestamp", 8}};

void al_append(al_buffer *buffer, const void *data, uint32_t length) {
  if (length > buffer->capacity - buffer->length) {
    uint64_t wanted = ((uint64_t)buffer->length + length) * 3 / 2 + 16;
    if (wanted > INT32_MAX || !(buffer->data = realloc(buffer->data, wanted))) al_abort("out of memory");
    buffer->capacity = wanted;
  }
  if (length) memcpy(buffer->data + buffer->length, data, length);
  buffer->length += length;
}

bool al_has_offsets(const al_column *column) { return column->type <= AL_MAP; }

bool al_has_values(const al_column *column) { return column->type < AL_ARRAY || column->type > AL_STRUCT; }

static char *field_name(const char **text) {
  al_buffer name = {0};
  bool is_quoted = **text == '`';
  for (*text += is_quoted; is_quoted ? **text != '`' || *++*text == '`' : **text != ':'; ++*text) {
    al_append(&name, *text, 1);
  }
  al_append(&name, "", 1);
  ++*text;
  return (char *)name.data;
}

static al_column read_type(const char **text, char *name) {
  al_column column = {.name = name};
  size_t length = strcspn(*text, "<>(,");
  while (strlen(TYPES[column.type].name) != length || strncmp(TYPES[column.type].name, *text, length)) {
    if (column.type++ == AL_TIMESTAMP) al_abort("column `%s` has no contract type; cast it to one", name);
  }
  *text += length;
  if (column.type == AL_DECIMAL) {
    column.scale = atoi(strchr(*text, ',') + 1);
    *text = strchr(*text, ')') + 1;
  }
  al_buffer children = {0};
  while (!al_has_values(&column) && *(*text)++ != '>') {
    if (**text == '>') continue;
    char *unnamed = column.type == AL_ARRAY ? "item" : column.child_count ? "value" : "key";
    char *child_name = column.type == AL_STRUCT ? field_name(text) : unnamed;
    al_column child = read_type(text, child_name);
    al_append(&children, &child, sizeof child);
    column.child_count++;
  }
  column.children = (al_column *)children.data;
  if (column.type == AL_MAP) {
    al_column entries = {.name = "entries", .type = AL_STRUCT, .child_count = 2, .children = column.children};
    column.children = memcpy(malloc(sizeof entries), &entries, sizeof entries);
    column.child_count = 1;
  }
  return column;
}

al_batch al_columns_of(al_json schema) {
  al_buffer columns = {0};
  uint32_t count = 0;
  for (al_json field; (field = al_item(al_get(schema, "fields"), count)); count++) {
    const char *type = al_string(al_get(field, "type"));
    al_column column = read_type(&type, al_string(al_get(field, "name")));
    al_append(&columns, &column, sizeof column);
  }
  return (al_batch){.count = count, .columns = (al_column *)columns.data};
}

void al_clear(al_column *column) {
  column->length = column->null_count = column->validity.length = column->offsets.length = column->values.length = 0;
  if (al_has_offsets(column)) al_append(&column->offsets, &(uint32_t){0}, 4);
  for (uint32_t i = 0; i < column->child_count; i++) al_clear(&column->children[i]);
}

static void expect(const al_column *column, bool is_right, const char *function) {
  if (!is_right) al_abort("%s does not apply to column `%s`, a %s", function, column->name, TYPES[column->type].name);
}

static const void *cell(const al_column *column, uint32_t row) {
  if (row >= column->length) al_abort("column `%s` has no row %u", column->name, row);
  return column->values.data + row * TYPES[column->type].width;
}

static bool bit(const al_buffer *bits, uint32_t index) { return bits->data[index / 8] >> index % 8 & 1; }

bool al_is_null(const al_column *column, uint32_t row) { return column->null_count && !bit(&column->validity, row); }

int64_t al_integer_at(const al_column *column, uint32_t row) {
  expect(column, column->type >= AL_INTEGER || column->type == AL_BOOLEAN, __func__);
  const void *value = cell(column, row);
  if (column->type == AL_BOOLEAN) return bit(&column->values, row);
  return TYPES[column->type].width == 4 ? *(const int32_t *)value : *(const int64_t *)value;
}

double al_real_at(const al_column *column, uint32_t row) {
  expect(column, column->type == AL_FLOAT || column->type == AL_DOUBLE, __func__);
  return column->type == AL_FLOAT ? *(const float *)cell(column, row) : *(const double *)cell(column, row);
}

__int128 al_decimal_at(const al_column *column, uint32_t row) {
  expect(column, column->type == AL_DECIMAL, __func__);
  __int128 value;
  memcpy(&value, cell(column, row), sizeof value);
  return value;
}

uint32_t al_offset_at(const al_column *column, uint32_t row) {
  expect(column, al_has_offsets(column), __func__);
  if (row) cell(column, row - 1);
  return ((const uint32_t *)column->offsets.data)[row];
}

al_bytes al_bytes_at(const al_column *column, uint32_t row) {
  expect(column, column->type <= AL_BINARY, __func__);
  uint32_t start = al_offset_at(column, row);
  return (al_bytes){column->values.data + start, al_offset_at(column, row + 1) - start};
}

static void add_bit(al_buffer *bits, uint32_t index, bool value) {
  if (index % 8 == 0) al_append(bits, "", 1);
  bits->data[index / 8] |= value << index % 8;
}

// Ends a row. WebAssembly is little-endian, so a narrow integer is the start of a wide one.
static void add(al_column *column, const void *value, bool is_valid) {
  if (column->type == AL_BOOLEAN) add_bit(&column->values, column->length, *(const uint8_t *)value);
  al_append(&column->values, value, TYPES[column->type].width);
  if (al_has_offsets(column)) {
    al_append(&column->offsets, column->child_count ? &column->children[0].length : &column->values.length, 4);
  }
  add_bit(&column->validity, column->length++, is_valid);
  column->null_count += !is_valid;
}

void al_add_null(al_column *column) {
  for (uint32_t i = 0; column->type == AL_STRUCT && i < column->child_count; i++) al_add_null(&column->children[i]);
  add(column, &(__int128){0}, false);
}

void al_add_integer(al_column *column, int64_t value) {
  expect(column, column->type >= AL_INTEGER || column->type == AL_BOOLEAN, __func__);
  if (column->type == AL_BOOLEAN) value = value != 0;
  if (TYPES[column->type].width == 4 && value != (int32_t)value) {
    al_abort("%lld does not fit column `%s`", (long long)value, column->name);
  }
  add(column, &value, true);
}

void al_add_real(al_column *column, double value) {
  expect(column, column->type == AL_FLOAT || column->type == AL_DOUBLE, __func__);
  add(column, column->type == AL_FLOAT ? (void *)&(float){(float)value} : &value, true);
}

void al_add_decimal(al_column *column, __int128 unscaled) {
  expect(column, column->type == AL_DECIMAL, __func__);
  add(column, &unscaled, true);
}

void al_add_bytes(al_column *column, const void *data, uint32_t length) {
  expect(column, column->type <= AL_BINARY, __func__);
  al_append(&column->values, data, length);
  add(column, NULL, true);
}

void al_add_nested(al_column *column) {
  expect(column, !al_has_values(column), __func__);
  add(column, NULL, true);
}

void al_add_copy(al_column *column, const al_column *from, uint32_t row) {
  bool is_alike = column->type == from->type && column->scale == from->scale && column->child_count == from->child_count;
  expect(column, is_alike, __func__);
  if (al_is_null(from, row)) return al_add_null(column);
  if (from->type == AL_BOOLEAN) return al_add_integer(column, al_integer_at(from, row));
  if (from->type <= AL_BINARY) return al_add_bytes(column, al_bytes_at(from, row).data, al_bytes_at(from, row).length);
  if (al_has_offsets(from)) {
    for (uint32_t item = al_offset_at(from, row); item < al_offset_at(from, row + 1); item++) {
      al_add_copy(column->children, from->children, item);
    }
  } else {
    for (uint32_t i = 0; i < from->child_count; i++) al_add_copy(&column->children[i], &from->children[i], row);
  }
  add(column, cell(from, row), true);
}
