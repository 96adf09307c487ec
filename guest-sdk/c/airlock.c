// The WIT's imports and exports, in the canonical ABI.
#define _GNU_SOURCE
#include "airlock.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define IMPORT(interface, name) __attribute__((import_module("airlock:pipeline/" interface "@1.0.0"), import_name(name)))
#define EXPORT(interface, name) __attribute__((export_name("airlock:pipeline/" interface "@1.0.0#" name)))
#define OPTIONAL __attribute__((weak))
#define CHUNK (1 << 18)

// Declares `text`, made of the `format` and what follows it.
#define FORMATTED(text)                                       \
  char *text;                                                 \
  va_list arguments;                                          \
  va_start(arguments, format);                                \
  if (vasprintf(&text, format, arguments) < 0) abort();       \
  va_end(arguments)

typedef struct {
  uint32_t first, second;
} pair;

typedef struct {
  uint32_t rows;
  pair *nodes;
  uint32_t node_count;
  pair *spans;
  uint32_t span_count;
} layout;

typedef struct {
  uint8_t has_failed;
  union {
    al_response response;
    al_bytes reason;
  };
} fetched;

IMPORT("report", "log") void host_log(al_level, const char *, uint32_t);
IMPORT("report", "abort") void host_abort(const char *, uint32_t);
IMPORT("rows", "reject") void host_reject(uint32_t, const char *, uint32_t);
IMPORT("buffers", "locate") void host_locate(layout *);
IMPORT("buffers", "emit-buffers") void host_emit(uint32_t, void *, uint32_t, void *, uint32_t, void *, uint32_t);
IMPORT("input", "read-at") void host_read_at(uint64_t, uint32_t, al_bytes *);
IMPORT("output", "append") void host_append(const void *, uint32_t);
__attribute__((import_module("airlock:component/progress@1.0.0"), import_name("blame-row"))) void host_blame(uint32_t);
IMPORT("http", "fetch")
void host_fetch(const char *, uint32_t, const char *, uint32_t, const void *, uint32_t, const void *, uint32_t, fetched *);

// Every `result` that the exports return has this layout.
static struct {
  uint8_t has_failed;
  union {
    al_bytes text;
    bool more;
  };
  bool retryable;
} result;

static struct {
  const char *shape, *run;
  al_buffer reads, makes, drops, keys, order_by;
  char batch_rows[32];
} plan = {"table", "stateless"};

static al_batch *inputs, made;
static al_buffer parents;

OPTIONAL const char *airlock_manifest = "{}";
OPTIONAL void airlock_open(al_json request) {}
OPTIONAL void airlock_finish(al_column *out) {}

__attribute__((export_name("cabi_realloc"))) void *cabi_realloc(void *old, size_t was, size_t align, size_t size) {
  void *block = realloc(old, size ? size : 1);
  if (!block) abort();
  return block;
}

// A component never exits, which is when the C library would flush. The host gathers the lines.
__attribute__((constructor(101))) static void unbuffer(void) { setvbuf(stdout, NULL, _IONBF, 0); }

static al_bytes bytes_of(const char *text) { return (al_bytes){(const uint8_t *)text, strlen(text)}; }

static char *terminated(char *text, uint32_t length) {
  text = cabi_realloc(text, length, 1, length + 1);
  text[length] = 0;
  return text;
}

void al_log(al_level level, const char *format, ...) {
  FORMATTED(text);
  host_log(level, text, strlen(text));
  free(text);
}

void al_fail(const char *format, ...) {
  if (result.has_failed) return;
  FORMATTED(text);
  result.has_failed = true;
  result.text = bytes_of(text);
}

void al_abort(const char *format, ...) {
  FORMATTED(text);
  host_abort(text, strlen(text));
  abort();
}

// Failed assertions reach the user.
_Noreturn void __assert_fail(const char *condition, const char *file, int line, const char *function) {
  al_abort("assertion `%s` failed in %s (%s:%d)", condition, function, file, line);
}

bool al_fetch(const char *method, const char *url, const al_header *headers, uint32_t header_count, al_bytes body,
              al_response *response) {
  static fetched last;
  if (!last.has_failed) {
    for (uint32_t i = 0; i < last.response.header_count; i++) {
      free((void *)last.response.headers[i].name.data);
      free((void *)last.response.headers[i].value.data);
    }
    free((void *)last.response.headers);
    free((void *)last.response.body.data);
  }
  host_fetch(method, strlen(method), url, strlen(url), headers, header_count, body.data, body.length, &last);
  if (last.has_failed) {
    al_fail("%.*s", (int)last.reason.length, last.reason.data);
    result.retryable = true;
  } else {
    *response = last.response;
  }
  return !last.has_failed;
}

// Adds an entry to a list of the plan, which stays a terminated string.
static void list(al_buffer *entries, const char *format, ...) {
  FORMATTED(text);
  if (entries->length) entries->data[entries->length - 1] = ',';
  al_append(entries, text, strlen(text) + 1);
}

static const char *listed(al_buffer entries) { return entries.length ? (char *)entries.data : ""; }

void al_shape(const char *shape) { plan.shape = shape; }

void al_reads(const char *name, const char *type) { al_reads_side(0, name, type); }

void al_reads_side(uint32_t input, const char *name, const char *type) {
  list(&plan.reads, AL_JSON({"name": %s, "type": %s, "input": %u}), al_quoted(name), al_quoted(type), input);
}

void al_makes(const char *name, const char *type) {
  list(&plan.makes, AL_JSON({"name": %s, "type": %s}), al_quoted(name), al_quoted(type));
}

void al_makes_like(const char *name, const char *read_column) {
  list(&plan.makes, AL_JSON({"name": %s, "like": %s}), al_quoted(name), al_quoted(read_column));
}

void al_drops(const char *name) { list(&plan.drops, "%s", al_quoted(name)); }

void al_key(const char *name) {
  plan.run = "keyed";
  list(&plan.keys, "%s", al_quoted(name));
}

void al_single(void) { plan.run = "single"; }

void al_order_by(const char *name, bool descending) {
  list(&plan.order_by, AL_JSON({"column": %s, "descending": %s}), al_quoted(name), descending ? "true" : "false");
}

void al_batch_rows(uint32_t most) { snprintf(plan.batch_rows, sizeof plan.batch_rows, ", \"batch_rows\": %u", most); }

#ifndef AIRLOCK_HOOK
void al_reject(uint32_t row, const char *format, ...) {
  FORMATTED(text);
  host_reject(row, text, strlen(text));
  free(text);
}

void al_at_row(uint32_t row) { host_blame(row); }
#endif

#if defined(AIRLOCK_SOURCE) || defined(AIRLOCK_TRANSFORMATION)
static void gather(const al_column *column, al_buffer *nodes, al_buffer *buffers) {
  // A buffer starts with the two members of a WIT list.
  al_append(nodes, &(pair){column->length, column->null_count}, sizeof(pair));
  al_append(buffers, &column->validity, sizeof(al_bytes));
  if (al_has_offsets(column)) al_append(buffers, &column->offsets, sizeof(al_bytes));
  if (al_has_values(column)) al_append(buffers, &column->values, sizeof(al_bytes));
  for (uint32_t i = 0; i < column->child_count; i++) gather(&column->children[i], nodes, buffers);
}

// `rows` is the count where the plan makes no columns.
static void emit(uint32_t rows) {
  static al_buffer nodes, buffers;
  if (made.count) rows = made.columns[0].length;
  if (result.has_failed || !rows) return;
  for (uint32_t i = 0; i < made.count; i++) gather(&made.columns[i], &nodes, &buffers);
  host_emit(rows, nodes.data, nodes.length / 8, buffers.data, buffers.length / 8, parents.data, parents.length / 4);
  for (uint32_t i = 0; i < made.count; i++) al_clear(&made.columns[i]);
  nodes.length = buffers.length = parents.length = 0;
}
#endif

#if defined(AIRLOCK_TRANSFORMATION) || defined(AIRLOCK_SINK)
void al_parent(uint32_t row) { al_append(&parents, &row, sizeof row); }

static al_buffer next_buffer(uint8_t *message, layout *rest) {
  pair span = *rest->spans++;
  return (al_buffer){message + span.first, span.second};
}

static void place(al_column *column, uint8_t *message, layout *rest) {
  column->length = rest->nodes->first;
  column->null_count = rest->nodes++->second;
  column->validity = next_buffer(message, rest);
  if (al_has_offsets(column)) column->offsets = next_buffer(message, rest);
  if (al_has_values(column)) column->values = next_buffer(message, rest);
  for (uint32_t i = 0; i < column->child_count; i++) place(&column->children[i], message, rest);
}

OPTIONAL void airlock_side_input(uint32_t input, const al_batch *batch) { al_fail("it has no airlock_side_input"); }

EXPORT("processor", "process") void *export_process(uint32_t input, uint8_t *message, uint32_t length) {
  layout found;
  host_locate(&found);
  layout rest = found;
  al_batch *batch = &inputs[input];
  batch->rows = found.rows;
  for (uint32_t i = 0; i < batch->count; i++) place(&batch->columns[i], message, &rest);
  if (input) {
    airlock_side_input(input, batch);
  } else {
#ifdef AIRLOCK_SINK
    airlock_write(batch);
#else
    airlock_process(batch, made.columns);
    emit(strcmp(plan.shape, "columns") ? parents.length / 4 : batch->rows);
#endif
  }
  free(found.nodes);
  free(found.spans);
  free(message);
  return &result;
}
#endif

#if defined(AIRLOCK_SOURCE)
#define KIND "source"
static struct {
  uint64_t position;
  al_bytes chunk;
  uint32_t used;
} lines;

uint32_t al_read_at(uint64_t offset, void *buffer, uint32_t length) {
  al_bytes read;
  host_read_at(offset, length, &read);
  memcpy(buffer, read.data, read.length);
  free((void *)read.data);
  return read.length;
}

bool al_read_line(al_bytes *line) {
  static al_buffer text;
  const uint8_t *end = NULL;
  for (text.length = 0; !end;) {
    if (lines.used == lines.chunk.length) {
      free((void *)lines.chunk.data);
      host_read_at(lines.position, CHUNK, &lines.chunk);
      lines.position += lines.chunk.length;
      lines.used = 0;
      if (!lines.chunk.length) break;
    }
    const uint8_t *start = lines.chunk.data + lines.used;
    end = memchr(start, '\n', lines.chunk.length - lines.used);
    uint32_t length = end ? end - start : lines.chunk.length - lines.used;
    al_append(&text, start, length);
    lines.used += length + (end != NULL);
  }
  *line = (al_bytes){text.data, text.length - (end && text.length && text.data[text.length - 1] == '\r')};
  return end || text.length;
}

OPTIONAL void airlock_begin(al_json file) {}

EXPORT("reader", "begin") void *export_begin(char *file, uint32_t length) {
  lines.position = 0;
  lines.used = lines.chunk.length;
  airlock_begin(file = terminated(file, length));
  free(file);
  return &result;
}

EXPORT("reader", "read") void *export_read(void) {
  bool more = airlock_read(made.columns);
  emit(0);
  if (!result.has_failed) result.more = more;
  return &result;
}
#elif defined(AIRLOCK_SINK)
#define KIND "sink"
static al_buffer pending;

static void flush(void) {
  if (pending.length) host_append(pending.data, pending.length);
  pending.length = 0;
}

void al_write(const void *data, uint32_t length) {
  al_append(&pending, data, length);
  if (pending.length >= CHUNK) flush();
}
#elif defined(AIRLOCK_HOOK)
#define KIND "hook"
OPTIONAL void airlock_plan(al_json request) {}

EXPORT("listener", "notify") void *export_notify(char *event, uint32_t length) {
  airlock_notify(event = terminated(event, length));
  free(event);
  return &result;
}
#else
#define KIND "transformation"
#endif

EXPORT("lifecycle", "describe") void *export_describe(void) {
  al_buffer members = {0};
  const char *own = strchr(airlock_manifest, '"');
  list(&members, "%.*s", (int)strlen(AIRLOCK_IDENTITY) - 1, AIRLOCK_IDENTITY);
  list(&members, "\"kind\": \"" KIND "\"%s%s", own ? "," : "}", own ? own : "");
  result.text = bytes_of(listed(members));
  return &result.text;
}

EXPORT("lifecycle", "plan") void *export_plan(char *request, uint32_t length) {
  if (strcmp(KIND, "sink") == 0) al_single();
  airlock_plan(terminated(request, length));
  al_buffer answer = {0};
  list(&answer,
       AL_JSON({"shape": %s, "run": "%s", "reads": [%s], "makes": [%s], "drops": [%s], "keys": [%s], "order_by": [%s]%s}),
       al_quoted(plan.shape), plan.run, listed(plan.reads), listed(plan.makes), listed(plan.drops), listed(plan.keys),
       listed(plan.order_by), plan.batch_rows);
  if (!result.has_failed) result.text = bytes_of(listed(answer));
  return &result;
}

EXPORT("lifecycle", "open") void *export_open(char *text, uint32_t length) {
  al_json request = terminated(text, length), schema;
  al_buffer batches = {0};
  for (size_t i = 0; (schema = al_item(al_get(request, "reads"), i)); i++) {
    al_batch batch = al_columns_of(schema);
    al_append(&batches, &batch, sizeof batch);
  }
  inputs = (al_batch *)batches.data;
  made = al_columns_of(al_get(request, "makes"));
  for (uint32_t i = 0; i < made.count; i++) al_clear(&made.columns[i]);
#ifdef AIRLOCK_TRANSFORMATION
  // This instance has not planned, and needs to know its shape.
  airlock_plan(request);
#endif
  airlock_open(request);
  return &result;
}

EXPORT("lifecycle", "finish") void *export_finish(void) {
  airlock_finish(made.columns);
#if defined(AIRLOCK_SINK)
  flush();
#elif !defined(AIRLOCK_HOOK)
  emit(0);
#endif
  return &result;
}
