// Write Airlock components in C or C++: define `airlock_plan` and the function of your kind.
#ifndef AIRLOCK_H
#define AIRLOCK_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#define AL_PRINTF(at) __attribute__((format(printf, at, at + 1)))

// JSON is read where it lies: a value is a pointer to its first character, or NULL if it is missing.
typedef const char *al_json;

// JSON text without the quoting.
#define AL_JSON(...) #__VA_ARGS__

al_json al_get(al_json object, const char *key);
al_json al_item(al_json array, size_t index);
// A new string, which may be freed; NULL if the value is not a string.
char *al_string(al_json value);
int64_t al_json_integer(al_json value, int64_t otherwise);
double al_json_real(al_json value, double otherwise);
bool al_json_boolean(al_json value, bool otherwise);
// A new string: `text` as a JSON string.
char *al_quoted(const char *text);

typedef enum {
  AL_STRING, AL_BINARY, AL_ARRAY, AL_MAP, AL_STRUCT, AL_BOOLEAN, AL_FLOAT, AL_DOUBLE, AL_DECIMAL,
  AL_INTEGER, AL_LONG,
  AL_DATE,      // days since 1970
  AL_TIME,      // microseconds since midnight
  AL_TIMESTAMP  // microseconds since 1970, UTC
} al_type;

typedef struct {
  const uint8_t *data;
  uint32_t length;
} al_bytes;

typedef struct {
  uint8_t *data;
  uint32_t length, capacity;
} al_buffer;

// A column in Arrow's layout. An array has one child; a map has one, the struct of its keys and values.
typedef struct al_column {
  char *name;
  al_type type;
  int scale;
  uint32_t length, null_count, child_count;
  al_buffer validity, offsets, values;
  struct al_column *children;
} al_column;

// The columns that the plan reads, in its order. They last until the call returns.
typedef struct {
  uint32_t rows, count;
  al_column *columns;
} al_batch;

bool al_is_null(const al_column *column, uint32_t row);
// Of a boolean, integer, long, date, time or timestamp.
int64_t al_integer_at(const al_column *column, uint32_t row);
double al_real_at(const al_column *column, uint32_t row);
// Unscaled: 12.50 is 1250.
__int128 al_decimal_at(const al_column *column, uint32_t row);
// Of a string or binary; not terminated.
al_bytes al_bytes_at(const al_column *column, uint32_t row);
// An array's or map's items are the rows of its child from al_offset_at(row) up to al_offset_at(row + 1).
uint32_t al_offset_at(const al_column *column, uint32_t row);

void al_add_null(al_column *column);
void al_add_integer(al_column *column, int64_t value);
void al_add_real(al_column *column, double value);
void al_add_decimal(al_column *column, __int128 unscaled);
void al_add_bytes(al_column *column, const void *data, uint32_t length);
// Ends an array, map or struct, after its items or fields were added to the children.
void al_add_nested(al_column *column);
// Adds a row of a column of the same type.
void al_add_copy(al_column *column, const al_column *from, uint32_t row);

// In `airlock_plan`. A NULL type reads any type; side inputs count from 1.
void al_shape(const char *columns_rows_or_table);
void al_reads(const char *name, const char *type);
void al_reads_side(uint32_t input, const char *name, const char *type);
void al_makes(const char *name, const char *type);
void al_makes_like(const char *name, const char *read_column);
void al_drops(const char *name);
void al_key(const char *name);
void al_single(void);
void al_order_by(const char *name, bool descending);
// A batch of the main input has this many rows at most, as a sink may need for a server.
void al_batch_rows(uint32_t most);

// In the shape "rows": the input row that the row just added comes from.
void al_parent(uint32_t row);
// Sets a row of the batch aside. In the shape "columns", still add a value for it.
// A source gives the number of the record in its file, from 1.
void al_reject(uint32_t row, const char *format, ...) AL_PRINTF(2);
// Says which row of the batch is being worked on, so that a failure or a crash names it.
void al_at_row(uint32_t row);

// Files under `files` in component.conf are opened with fopen, by their path in the project's folder.

// A source's file. A line has no line end, and lasts until the next one is read.
uint32_t al_read_at(uint64_t offset, void *buffer, uint32_t length);
bool al_read_line(al_bytes *line);
// A sink's file.
void al_write(const void *data, uint32_t length);

typedef struct {
  al_bytes name, value;
} al_header;

typedef struct {
  uint16_t status;
  const al_header *headers;
  uint32_t header_count;
  al_bytes body;
} al_response;

// Needs the power `http`. If the server is not reached, the call fails as retryable and this returns false.
// The response lasts until the next fetch.
bool al_fetch(const char *method, const char *url, const al_header *headers, uint32_t header_count, al_bytes body,
              al_response *response);

typedef enum { AL_DEBUG, AL_INFO, AL_WARN, AL_ERROR } al_level;

void al_log(al_level level, const char *format, ...) AL_PRINTF(2);
// Fails the current call once your function returns.
void al_fail(const char *format, ...) AL_PRINTF(1);
// Ends the current call at once, with a stack trace.
__attribute__((noreturn)) void al_abort(const char *format, ...) AL_PRINTF(1);

// What you define. `out` is the columns that the plan makes, in its order; what you add is emitted on return.
extern const char *airlock_manifest;  // optional: a JSON object with `config_schema`, `powers`, `examples`
void airlock_plan(al_json request);
void airlock_open(al_json request);   // optional; the request lasts, and its `config` has the secrets
void airlock_finish(al_column *out);  // optional
void airlock_process(const al_batch *batch, al_column *out);     // a transformation
void airlock_side_input(uint32_t input, const al_batch *batch);  // a transformation with side inputs
void airlock_begin(al_json file);                                // a source, optional: the next file starts
bool airlock_read(al_column *out);                               // a source: adds some rows; are there more?
void airlock_write(const al_batch *batch);                       // a sink
void airlock_notify(al_json event);                              // a hook

// For the SDK's own use.
void al_append(al_buffer *buffer, const void *data, uint32_t length);
al_batch al_columns_of(al_json schema);
bool al_has_offsets(const al_column *column);
bool al_has_values(const al_column *column);
void al_clear(al_column *column);

#ifdef __cplusplus
}
#endif

#endif
