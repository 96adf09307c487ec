// A Python extension with one function, `twice`. It declares the little of CPython's stable ABI that it uses.
typedef struct object object;
typedef struct {
  const char *name;
  object *(*function)(object *, object *);
  int flags;
  const char *doc;
} method;
typedef struct {
  long references;
  void *type, *init;
  long index;
  void *copy;
  const char *name, *doc;
  long size;
  method *methods;
  void *slots, *traverse, *clear, *free;
} module;

enum { ONE_ARGUMENT = 8, STABLE_ABI = 3 };

long PyLong_AsLong(object *);
object *PyLong_FromLong(long);
object *PyModule_Create2(module *, int);

static object *twice(object *self, object *number) { return PyLong_FromLong(2 * PyLong_AsLong(number)); }

static method methods[] = {{"twice", twice, ONE_ARGUMENT}, {0}};
static module definition = {.references = 1, .name = "_fast", .size = -1, .methods = methods};

__attribute__((visibility("default"))) object *PyInit__fast(void) { return PyModule_Create2(&definition, STABLE_ABI); }
