/* nix-exec.h: the interface of native plugins, for C99 and C++11 or later.
 *
 * A plugin is a shared library with functions of the type PrimOpFun, which a script calls with
 * `lib.dlopen filename symbol args`. Link it against nothing: the nix-exec program has the symbols.
 *
 *     NIXEXEC_FUNCTION(twice) {
 *         int64_t n = nix_get_int(context, args[0]);
 *         if (nix_err_code(context) == NIX_OK) nix_init_int(context, ret, 2 * n);
 *     }
 *
 * What begins with nix_ has the name, the signature and the ownership rules of Nix 2.26's C API.
 *
 * OWNERSHIP. Each pointer that a function returns is marked with one of these:
 *
 *   counted    You hold one reference. Give it up with nix_gc_decref. Until then the object, and
 *              all that it refers to, survives collection, also from one call to the next.
 *   owned      Free it once, with the function that is named.
 *   borrowed   Do not free it. It lasts as long as is said.
 *
 * No function takes over a reference of yours or keeps a string of yours. `args` and `ret` are
 * borrowed until your function returns; nix_value_incref keeps an argument for longer.
 *
 * ERRORS. A function that takes a context clears it, and on failure leaves an error in it and
 * returns the error's code, NULL, 0 or false. An error that is in your function's own context when
 * it returns fails the call. So does any error that had NULL for a context; hence
 * nix_gc_decref(NULL, x) is the way to clean up while an error waits in the context.
 *
 * THREADS. Call these functions only on the thread and the stack that you were called on. No
 * exception or longjmp may leave a function that nix-exec called.
 */
#ifndef NIX_EXEC_H
#define NIX_EXEC_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
#include <exception>
extern "C" {
#endif

/* The process's whole command line, ended by NULL. Under unsafe-lib.nix they are 0 and NULL. */
extern int nixexec_argc;
extern char **nixexec_argv;

typedef struct nix_c_context nix_c_context; /* It begins with its nix_err. */
typedef struct EvalState EvalState;
typedef struct nix_value nix_value;
typedef struct ListBuilder ListBuilder;
typedef struct BindingsBuilder BindingsBuilder;
typedef struct PrimOp PrimOp;
typedef struct ExternalValue ExternalValue;
typedef struct nix_realised_string nix_realised_string;
typedef struct Store Store;
typedef struct StorePath StorePath;

/* Receives `n` bytes and then a NUL, borrowed until it returns. */
typedef void (*nix_get_string_callback)(const char *start, unsigned int n, void *user_data);

/* `args` are not forced, and NULL ends them. Initialise `ret`, or leave an error in `context`. */
typedef void (*PrimOpFun)(void *user_data, nix_c_context *context, EvalState *state,
                          nix_value **args, nix_value *ret);

/* ---- Errors ---- */

typedef enum nix_err {
    NIX_OK = 0,
    NIX_ERR_UNKNOWN = -1,  /* a function was misused, or the plugin says so */
    NIX_ERR_OVERFLOW = -2, /* a number does not fit its C type */
    NIX_ERR_KEY = -3,      /* no such attribute, index or setting */
    NIX_ERR_NIX_ERROR = -4 /* evaluation or the store failed */
} nix_err;

nix_c_context *nix_c_context_create(void); /* owned: nix_c_context_free */
void nix_c_context_free(nix_c_context *context);

/* Returns `err`. */
nix_err nix_set_err_msg(nix_c_context *context, nix_err err, const char *msg);
void nix_clear_err(nix_c_context *context);
nix_err nix_err_code(const nix_c_context *read_context);
/* borrowed until `read_context` is next used. `n`, which may be NULL, gets the length. */
const char *nix_err_msg(nix_c_context *context, const nix_c_context *read_context, unsigned int *n);
/* For NIX_ERR_NIX_ERROR only: the message without "error: ", and a name like "nix::ThrownError". */
nix_err nix_err_info_msg(nix_c_context *context, const nix_c_context *read_context,
                         nix_get_string_callback callback, void *user_data);
nix_err nix_err_name(nix_c_context *context, const nix_c_context *read_context,
                     nix_get_string_callback callback, void *user_data);

/* ---- References ---- */

nix_err nix_gc_incref(nix_c_context *context, const void *object);
nix_err nix_gc_decref(nix_c_context *context, const void *object);
nix_err nix_value_incref(nix_c_context *context, nix_value *value);
nix_err nix_value_decref(nix_c_context *context, nix_value *value);
/* Calls `finalizer` once: when neither you nor Nix code can reach `obj`, or at the latest when the
 * script ends. It replaces the object's earlier finalizer. */
void nix_gc_register_finalizer(void *obj, void *cd, void (*finalizer)(void *obj, void *cd));
void nix_gc_now(void);

/* ---- Evaluating ---- */

nix_err nix_value_force(nix_c_context *context, EvalState *state, nix_value *value);
nix_err nix_value_force_deep(nix_c_context *context, EvalState *state, nix_value *value);

/* These put a forced result in `value`. Relative paths in `expr` count from the folder `path`. */
nix_err nix_expr_eval_from_string(nix_c_context *context, EvalState *state, const char *expr,
                                  const char *path, nix_value *value);
nix_err nix_value_call(nix_c_context *context, EvalState *state, nix_value *fn, nix_value *arg,
                       nix_value *value);
nix_err nix_value_call_multi(nix_c_context *context, EvalState *state, nix_value *fn, size_t nargs,
                             nix_value **args, nix_value *value);
#define NIX_VALUE_CALL(context, state, value, fn, ...)                                             \
    do {                                                                                           \
        nix_value *nixexec_all_[] = {__VA_ARGS__};                                                 \
        nix_value_call_multi(context, state, fn, sizeof nixexec_all_ / sizeof *nixexec_all_,       \
                             nixexec_all_, value);                                                 \
    } while (0)

/* ---- Reading values ---- */

typedef enum {
    NIX_TYPE_THUNK,
    NIX_TYPE_INT,
    NIX_TYPE_FLOAT,
    NIX_TYPE_BOOL,
    NIX_TYPE_STRING,
    NIX_TYPE_PATH,
    NIX_TYPE_NULL,
    NIX_TYPE_ATTRS,
    NIX_TYPE_LIST,
    NIX_TYPE_FUNCTION,
    NIX_TYPE_EXTERNAL
} ValueType;

/* These two do not force `value`. The name, such as "an integer", is owned: free. */
ValueType nix_get_type(nix_c_context *context, const nix_value *value);
const char *nix_get_typename(nix_c_context *context, const nix_value *value);

/* The rest force `value`, and fail if it has another type. Where 0 or false could also be the
 * answer, a failure that you do not ask about fails your call, though the context be cleared. */
bool nix_get_bool(nix_c_context *context, const nix_value *value);
int64_t nix_get_int(nix_c_context *context, const nix_value *value);
double nix_get_float(nix_c_context *context, const nix_value *value);
/* It builds nothing; see nix_string_realise. */
nix_err nix_get_string(nix_c_context *context, const nix_value *value,
                       nix_get_string_callback callback, void *user_data);
/* borrowed until the script ends */
const char *nix_get_path_string(nix_c_context *context, const nix_value *value);

unsigned int nix_get_list_size(nix_c_context *context, const nix_value *value);
/* counted, and forced */
nix_value *nix_get_list_byidx(nix_c_context *context, const nix_value *value, EvalState *state,
                              unsigned int ix);

unsigned int nix_get_attrs_size(nix_c_context *context, const nix_value *value);
bool nix_has_attr_byname(nix_c_context *context, const nix_value *value, EvalState *state,
                         const char *name);
/* counted, and forced */
nix_value *nix_get_attr_byname(nix_c_context *context, const nix_value *value, EvalState *state,
                               const char *name);
/* counted, and forced. Indices follow the alphabet. Names are borrowed until the script ends. */
nix_value *nix_get_attr_byidx(nix_c_context *context, const nix_value *value, EvalState *state,
                              unsigned int i, const char **name);
const char *nix_get_attr_name_byidx(nix_c_context *context, const nix_value *value,
                                    EvalState *state, unsigned int i);

/* ---- Making values ---- */

/* counted. Initialise it once. */
nix_value *nix_alloc_value(nix_c_context *context, EvalState *state);

nix_err nix_init_null(nix_c_context *context, nix_value *value);
nix_err nix_init_bool(nix_c_context *context, nix_value *value, bool b);
nix_err nix_init_int(nix_c_context *context, nix_value *value, int64_t i);
nix_err nix_init_float(nix_c_context *context, nix_value *value, double d);
nix_err nix_init_string(nix_c_context *context, nix_value *value, const char *str);
nix_err nix_init_path_string(nix_c_context *context, EvalState *state, nix_value *value,
                             const char *str);
nix_err nix_copy_value(nix_c_context *context, nix_value *value, const nix_value *source);
/* A thunk for `fn arg`. Like the builders, it takes values that you initialise only later. */
nix_err nix_init_apply(nix_c_context *context, nix_value *value, nix_value *fn, nix_value *arg);

/* owned: nix_list_builder_free. The list will have `capacity` items; insert each. */
ListBuilder *nix_make_list_builder(nix_c_context *context, EvalState *state, size_t capacity);
nix_err nix_list_builder_insert(nix_c_context *context, ListBuilder *list_builder,
                                unsigned int index, nix_value *value);
nix_err nix_make_list(nix_c_context *context, ListBuilder *list_builder, nix_value *value);
void nix_list_builder_free(ListBuilder *list_builder);

/* owned: nix_bindings_builder_free. Of two attributes with one name, the first counts. */
BindingsBuilder *nix_make_bindings_builder(nix_c_context *context, EvalState *state,
                                           size_t capacity);
nix_err nix_bindings_builder_insert(nix_c_context *context, BindingsBuilder *builder,
                                    const char *name, nix_value *value);
nix_err nix_make_attrs(nix_c_context *context, nix_value *value, BindingsBuilder *builder);
void nix_bindings_builder_free(BindingsBuilder *builder);

/* counted. A function of `arity` arguments, at least one. `args` and `doc` may be NULL. To free
 * `user_data`, give the PrimOp a finalizer. */
PrimOp *nix_alloc_primop(nix_c_context *context, PrimOpFun fun, int arity, const char *name,
                         const char **args, const char *doc, void *user_data);
nix_err nix_init_primop(nix_c_context *context, nix_value *value, PrimOp *op);

/* ---- External values: your data, which Nix code can pass around ---- */

/* Each is borrowed until the callback that gets it returns. */
typedef struct nix_printer nix_printer;
typedef struct nix_string_return nix_string_return;
typedef struct nix_string_context nix_string_context;

/* `self` is the data. Any member may be NULL. An empty result means that there is none. */
typedef struct NixCExternalValueDesc {
    void (*print)(void *self, nix_printer *printer);
    void (*showType)(void *self, nix_string_return *res); /* for messages: "a socket" */
    void (*typeOf)(void *self, nix_string_return *res);   /* for builtins.typeOf */
    /* `coerceMore` is set for toString, and `copyToStore` for "${...}". */
    void (*coerceToString)(void *self, nix_string_context *c, int coerceMore, int copyToStore,
                           nix_string_return *res);
    /* `other` is the data of any external value, perhaps another plugin's. */
    int (*equal)(void *self, void *other);
    void (*printValueAsJSON)(void *self, EvalState *state, bool strict, nix_string_context *c,
                             bool copyToStore, nix_string_return *res);
    /* Never called: the API has no functions that write XML. */
    void (*printValueAsXML)(void *self, EvalState *state, int strict, int location, void *doc,
                            nix_string_context *c, void *drvsSeen, int pos);
} NixCExternalValueDesc;

/* counted. `desc` must outlast it. To free `data`, give the ExternalValue a finalizer. */
ExternalValue *nix_create_external_value(nix_c_context *context, NixCExternalValueDesc *desc,
                                         void *data);
nix_err nix_init_external(nix_c_context *context, nix_value *value, ExternalValue *val);
/* borrowed for as long as you hold `value` */
ExternalValue *nix_get_external(nix_c_context *context, nix_value *value);
/* NULL if no plugin made it, as for an IO value. */
void *nix_get_external_value_content(nix_c_context *context, ExternalValue *val);

nix_err nix_external_print(nix_c_context *context, nix_printer *printer, const char *str);
void nix_set_string_return(nix_string_return *res, const char *str);
/* `str` is a store path's base name: BASE for itself, !OUTPUT!BASE for an output of that .drv,
 * or =BASE for that .drv with all that it needs. */
nix_err nix_external_add_string_context(nix_c_context *context, nix_string_context *string_context,
                                        const char *str);

/* ---- Building what a string mentions ---- */

/* owned: nix_realised_string_free. `value` is a string, a path or a derivation. With `isIFD` the
 * setting allow-import-from-derivation applies. Paths are as the store names them, which may not
 * be where they lie; see nix_store_real_path. */
nix_realised_string *nix_string_realise(nix_c_context *context, EvalState *state, nix_value *value,
                                        bool isIFD);
/* The buffer and the paths are borrowed for as long as `realised`. */
const char *nix_realised_string_get_buffer_start(nix_realised_string *realised);
size_t nix_realised_string_get_buffer_size(nix_realised_string *realised);
size_t nix_realised_string_get_store_path_count(nix_realised_string *realised);
const StorePath *nix_realised_string_get_store_path(nix_realised_string *realised, size_t index);
void nix_realised_string_free(nix_realised_string *realised);

/* ---- Stores ---- */

/* owned: nix_store_free. A NULL `uri` means the script's store. `params` is NULL, or pairs of a
 * key and a value that NULL ends. */
Store *nix_store_open(nix_c_context *context, const char *uri, const char ***params);
void nix_store_free(Store *store);
nix_err nix_store_get_uri(nix_c_context *context, Store *store, nix_get_string_callback callback,
                          void *user_data);
nix_err nix_store_get_storedir(nix_c_context *context, Store *store,
                               nix_get_string_callback callback, void *user_data);
/* That of Nix for a store which nix-exec works on directly, and empty for any other. */
nix_err nix_store_get_version(nix_c_context *context, Store *store,
                              nix_get_string_callback callback, void *user_data);

/* owned, both: nix_store_path_free */
StorePath *nix_store_parse_path(nix_c_context *context, Store *store, const char *path);
StorePath *nix_store_path_clone(const StorePath *path);
void nix_store_path_free(StorePath *path);
/* What follows the hash. */
void nix_store_path_name(const StorePath *path, nix_get_string_callback callback, void *user_data);

bool nix_store_is_valid_path(nix_c_context *context, Store *store, StorePath *path);
/* Where to open it: the embedded store's paths do not lie where they are named. */
nix_err nix_store_real_path(nix_c_context *context, Store *store, StorePath *path,
                            nix_get_string_callback callback, void *user_data);
/* Builds a .drv and tells `callback`, which may be NULL, of each output. */
nix_err nix_store_realise(nix_c_context *context, Store *store, StorePath *path, void *user_data,
                          void (*callback)(void *user_data, const char *outname, const char *out));
nix_err nix_store_copy_closure(nix_c_context *context, Store *source, Store *destination,
                               StorePath *path);

/* ---- The surroundings ---- */

/* borrowed for good: builtins.nixVersion */
const char *nix_version_get(void);
/* `system`, or a setting that the user has given a value. */
nix_err nix_setting_get(nix_c_context *context, const char *key, nix_get_string_callback callback,
                        void *user_data);

/* All is initialised before a plugin runs, so these need not be called. */
nix_err nix_libutil_init(nix_c_context *context);
nix_err nix_libstore_init(nix_c_context *context);
nix_err nix_libstore_init_no_load_config(nix_c_context *context);
nix_err nix_libexpr_init(nix_c_context *context);

#ifdef __cplusplus
}
#endif

/* NIXEXEC_FUNCTION(name) { ... } defines and exports a PrimOpFun whose body sees `context`,
 * `state`, `args` and `ret`. In C++, an exception that leaves the body becomes the call's error. */
#define NIXEXEC_UNUSED_ __attribute__((unused))
#define NIXEXEC_PARAMETERS_                                                                        \
    nix_c_context *context NIXEXEC_UNUSED_, EvalState *state NIXEXEC_UNUSED_,                      \
        nix_value **args NIXEXEC_UNUSED_, nix_value *ret NIXEXEC_UNUSED_
#ifdef __cplusplus
#define NIXEXEC_FUNCTION(name)                                                                     \
    static void nixexec_body_##name(NIXEXEC_PARAMETERS_);                                          \
    extern "C" __attribute__((visibility("default"))) void name(void *, NIXEXEC_PARAMETERS_) {     \
        try {                                                                                      \
            nixexec_body_##name(context, state, args, ret);                                        \
        } catch (const std::exception &error) {                                                    \
            nix_set_err_msg(context, NIX_ERR_UNKNOWN, error.what());                               \
        } catch (...) {                                                                            \
            nix_set_err_msg(context, NIX_ERR_UNKNOWN, "it threw an exception");                    \
        }                                                                                          \
    }                                                                                              \
    static void nixexec_body_##name(NIXEXEC_PARAMETERS_)
#else
#define NIXEXEC_FUNCTION(name)                                                                     \
    __attribute__((visibility("default"))) void name(void *user_data NIXEXEC_UNUSED_,              \
                                                     NIXEXEC_PARAMETERS_)
#endif

#endif
