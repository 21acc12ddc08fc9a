/* Uses all of the C API, rightly and wrongly, for api.nix. Apart from the command line, it needs
 * nothing that Nix's own headers lack. */
#include <nix-exec.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define FUNCTION(name)                                                                             \
    void name(void *data, nix_c_context *context, EvalState *state, nix_value **args,              \
              nix_value *ret)
#define CHECK(condition)                                                                           \
    if (!(condition)) nix_set_err_msg(NULL, NIX_ERR_UNKNOWN, "not true: " #condition)

static void to_string(const char *start, unsigned int n, void *value) {
    CHECK(start[n] == 0);
    nix_init_string(NULL, value, start);
}

static void to_buffer(const char *start, unsigned int n, void *buffer) {
    snprintf(buffer, 512, "%.*s", (int)n, start);
}

static const char *text(nix_value *value) {
    static char buffer[512];
    nix_get_string(NULL, value, to_buffer, buffer);
    return buffer;
}

/* Adds an attribute, and lets go of it before it is initialised: the set keeps it. */
static nix_value *field(EvalState *state, BindingsBuilder *set, const char *name) {
    nix_value *value = nix_alloc_value(NULL, state);
    nix_bindings_builder_insert(NULL, set, name, value);
    nix_value_decref(NULL, value);
    return value;
}

static void finish(nix_value *ret, BindingsBuilder *set) {
    nix_make_attrs(NULL, ret, set);
    nix_bindings_builder_free(set);
}

/* ---- Values ---- */

static void rebuild(EvalState *state, nix_value *from, nix_value *to) {
    nix_value_force(NULL, state, from);
    switch (nix_get_type(NULL, from)) {
    case NIX_TYPE_INT: nix_init_int(NULL, to, nix_get_int(NULL, from)); break;
    case NIX_TYPE_FLOAT: nix_init_float(NULL, to, nix_get_float(NULL, from)); break;
    case NIX_TYPE_BOOL: nix_init_bool(NULL, to, nix_get_bool(NULL, from)); break;
    case NIX_TYPE_STRING: nix_get_string(NULL, from, to_string, to); break;
    case NIX_TYPE_PATH: nix_init_path_string(NULL, state, to, nix_get_path_string(NULL, from)); break;
    case NIX_TYPE_NULL: nix_init_null(NULL, to); break;
    case NIX_TYPE_EXTERNAL: nix_init_external(NULL, to, nix_get_external(NULL, from)); break;
    case NIX_TYPE_LIST: {
        unsigned int size = nix_get_list_size(NULL, from);
        ListBuilder *list = nix_make_list_builder(NULL, state, size);
        while (size--) {
            nix_value *item = nix_get_list_byidx(NULL, from, state, size);
            nix_value *copy = nix_alloc_value(NULL, state);
            rebuild(state, item, copy);
            nix_list_builder_insert(NULL, list, size, copy);
            nix_gc_decref(NULL, item);
            nix_gc_decref(NULL, copy);
        }
        nix_make_list(NULL, list, to);
        nix_list_builder_free(list);
        break;
    }
    case NIX_TYPE_ATTRS: {
        unsigned int size = nix_get_attrs_size(NULL, from);
        BindingsBuilder *set = nix_make_bindings_builder(NULL, state, size);
        const char *name, *previous = NULL;
        for (unsigned int index = 0; index < size; index++, previous = name) {
            nix_value *attr = nix_get_attr_byidx(NULL, from, state, index, &name);
            CHECK(strcmp(name, nix_get_attr_name_byidx(NULL, from, state, index)) == 0);
            CHECK(!previous || strcmp(previous, name) < 0);
            CHECK(nix_has_attr_byname(NULL, from, state, name));
            rebuild(state, attr, field(state, set, name));
            nix_gc_decref(NULL, attr);
        }
        finish(to, set);
        break;
    }
    default: nix_copy_value(NULL, to, from);
    }
}

FUNCTION(copy) { rebuild(state, args[0], ret); }

FUNCTION(count_arguments) {
    int count = 0;
    while (args[count]) count++;
    CHECK(data == NULL);
    nix_init_int(context, ret, count);
}

FUNCTION(type_names) {
    BindingsBuilder *set = nix_make_bindings_builder(NULL, state, 2);
    for (int forced = 0; forced < 2; forced++) {
        const char *name = nix_get_typename(NULL, args[0]);
        nix_init_string(NULL, field(state, set, forced ? "after" : "before"), name);
        free((void *)name);
        nix_value_force(NULL, state, args[0]);
    }
    finish(ret, set);
}

FUNCTION(attribute) {
    nix_value *attr = nix_get_attr_byname(context, args[0], state, text(args[1]));
    if (!attr) {
        CHECK(*(nix_err *)context == NIX_ERR_KEY);
        return;
    }
    nix_copy_value(context, ret, attr);
    nix_value_decref(NULL, attr);
}

FUNCTION(cycle) {
    BindingsBuilder *set = nix_make_bindings_builder(NULL, state, 2);
    nix_init_int(NULL, field(state, set, "n"), 7);
    nix_bindings_builder_insert(NULL, set, "self", ret);
    finish(ret, set);
}

FUNCTION(deep) { nix_init_bool(NULL, ret, nix_value_force_deep(context, state, args[0]) == NIX_OK); nix_clear_err(context); }
FUNCTION(call) { nix_value_call(context, state, args[0], args[1], ret); }
FUNCTION(call3) { NIX_VALUE_CALL(context, state, ret, args[0], args[1], args[2], args[3]); }
FUNCTION(evaluate) { nix_expr_eval_from_string(context, state, text(args[0]), "/some/folder", ret); }

FUNCTION(lazily) {
    BindingsBuilder *set = nix_make_bindings_builder(NULL, state, 1);
    nix_init_apply(NULL, field(state, set, "result"), args[0], args[1]);
    finish(ret, set);
}

/* ---- References ---- */

static nix_value *kept;

FUNCTION(keep) {
    nix_value_incref(NULL, kept = args[0]);
    nix_gc_incref(NULL, kept);
    nix_gc_decref(NULL, kept);
    nix_init_null(context, ret);
}

FUNCTION(take) {
    nix_gc_now();
    nix_copy_value(context, ret, kept);
    nix_value_decref(NULL, kept);
}

static FUNCTION(add_up) {
    int64_t sum = *(int64_t *)data;
    while (*args) sum += nix_get_int(NULL, *args++);
    nix_init_int(context, ret, sum);
}

static void free_data(void *object, void *data) { free(data); }

FUNCTION(adder) {
    int64_t *start = malloc(sizeof *start);
    *start = nix_get_int(NULL, args[1]);
    PrimOp *op = nix_alloc_primop(NULL, add_up, nix_get_int(NULL, args[0]), "add_up", NULL, NULL, start);
    if (!op) return free(start);
    nix_gc_register_finalizer(op, start, free_data);
    nix_init_primop(context, ret, op);
    nix_gc_decref(NULL, op);
    nix_gc_now();
}

/* ---- External values: a string, and a context for it ---- */

struct label { char text[512], context[512]; };
static int labels_freed;

static void print_label(void *self, nix_printer *printer) {
    nix_external_print(NULL, printer, "label ");
    nix_external_print(NULL, printer, ((struct label *)self)->text);
}
static void show_type(void *self, nix_string_return *res) { nix_set_string_return(res, "a label"); }
static void type_of(void *self, nix_string_return *res) { nix_set_string_return(res, "label"); }
static void coerce(void *self, nix_string_context *c, int more, int copy, nix_string_return *res) {
    struct label *label = self;
    if (*label->context) nix_external_add_string_context(NULL, c, label->context);
    if (more) nix_set_string_return(res, label->text);
}
static int equal(void *self, void *other) { return strcmp(self, other) == 0; }
static void json(void *self, EvalState *state, bool strict, nix_string_context *c, bool copy,
                 nix_string_return *res) {
    coerce(self, c, true, copy, res);
}
static NixCExternalValueDesc label_methods = {print_label, show_type, type_of, coerce, equal, json, NULL};

static void free_label(void *external, void *data) {
    labels_freed += nix_get_external_value_content(NULL, external) == data;
    free(data);
}

static void init_label(nix_value *value, const char *text, const char *context) {
    struct label *label = calloc(1, sizeof *label);
    strcpy(label->text, text);
    strcpy(label->context, context);
    ExternalValue *external = nix_create_external_value(NULL, &label_methods, label);
    nix_gc_register_finalizer(external, label, free_label);
    nix_init_external(NULL, value, external);
    nix_gc_decref(NULL, external);
}

FUNCTION(label) {
    char first[512];
    strcpy(first, text(args[0]));
    init_label(ret, first, args[1] ? text(args[1]) : "");
}

FUNCTION(unlabel) {
    nix_gc_now();
    struct label *label = nix_get_external_value_content(NULL, nix_get_external(NULL, args[0]));
    label ? nix_init_string(context, ret, label->text) : nix_init_null(context, ret);
}

FUNCTION(collected) {
    int before = labels_freed;
    for (int count = 0; count < 100; count++) {
        nix_value *value = nix_alloc_value(NULL, state);
        init_label(value, "", "");
        nix_value_decref(NULL, value);
    }
    nix_gc_now();
    nix_init_int(context, ret, labels_freed - before);
}

static void set_flag(void *object, void *flag) { *(bool *)flag = true; }

/* A value's finalizer runs at once, unless Nix code may have the value. */
FUNCTION(finalized) {
    static bool alone, listed;
    BindingsBuilder *set = nix_make_bindings_builder(NULL, state, 2);
    nix_value *first = nix_alloc_value(NULL, state), *second = nix_alloc_value(NULL, state);
    nix_gc_register_finalizer(first, &alone, set_flag);
    nix_gc_register_finalizer(second, &listed, set_flag);
    nix_init_null(NULL, second);
    nix_bindings_builder_insert(NULL, set, "second", second);
    nix_value_decref(NULL, first);
    nix_value_decref(NULL, second);
    nix_init_bool(NULL, field(state, set, "alone"), alone);
    nix_init_bool(NULL, field(state, set, "listed"), listed);
    finish(ret, set);
}

/* ---- Errors ---- */

FUNCTION(fail) { nix_set_err_msg(context, NIX_ERR_UNKNOWN, text(args[0])); }
FUNCTION(nothing) {}
FUNCTION(careless) { nix_init_int(context, ret, 2 * nix_get_int(context, args[0])); }

FUNCTION(careful) {
    int64_t n = nix_get_int(context, args[0]);
    if (nix_err_code(context) != NIX_OK) n = -1;
    nix_init_int(context, ret, n);
}

/* Forces until that fails, and then claims to have succeeded. */
FUNCTION(stubborn) {
    while (nix_value_call(context, state, args[0], args[0], ret) == NIX_OK) {}
    nix_clear_err(context);
}

FUNCTION(caught) {
    nix_c_context *own = nix_c_context_create();
    BindingsBuilder *set = nix_make_bindings_builder(NULL, state, 4);
    nix_init_int(NULL, field(state, set, "code"), nix_value_force(own, state, args[0]));
    unsigned int size;
    const char *message = nix_err_msg(NULL, own, &size);
    to_string(message, size, field(state, set, "message"));
    nix_err_info_msg(NULL, own, to_string, field(state, set, "info"));
    nix_err_name(NULL, own, to_string, field(state, set, "name"));
    nix_clear_err(own);
    CHECK(nix_err_code(own) == NIX_OK && !nix_err_msg(own, own, NULL));
    nix_c_context_free(own);
    finish(ret, set);
}

static void *from_thread(void *context) { return nix_alloc_value(context, NULL); }

FUNCTION(misuse) {
    nix_value *value = nix_alloc_value(NULL, state);
    ListBuilder *list = nix_make_list_builder(NULL, state, 2);
    const char *how = text(args[0]);
    pthread_t thread;
#define WHEN(name) if (strcmp(how, name) == 0)
    WHEN("null") nix_value_force(context, state, NULL);
    WHEN("null string") nix_init_string(context, ret, NULL);
    WHEN("empty") nix_copy_value(context, ret, value);
    WHEN("twice") nix_init_null(context, ret), nix_init_null(context, ret);
    WHEN("borrowed") nix_value_decref(context, args[0]);
    WHEN("released") nix_value_decref(NULL, value), nix_init_null(context, value);
    WHEN("kind") nix_init_null(context, (nix_value *)list);
    WHEN("insert") nix_list_builder_insert(context, list, 2, args[0]);
    WHEN("hole") nix_make_list(NULL, list, value), nix_get_list_byidx(context, value, state, 1);
    WHEN("index") nix_make_list(NULL, list, value), nix_get_list_byidx(context, value, state, 2);
    WHEN("huge") nix_make_list_builder(context, state, -1);
    WHEN("no context") nix_get_path_string(NULL, args[0]), nix_init_null(context, ret);
    WHEN("thread") pthread_create(&thread, NULL, from_thread, context), pthread_join(thread, NULL);
    nix_list_builder_free(list);
}

/* ---- Stores and settings ---- */

FUNCTION(realise) {
    nix_realised_string *string = nix_string_realise(context, state, args[0], nix_get_bool(NULL, args[1]));
    if (!string) return;
    BindingsBuilder *set = nix_make_bindings_builder(NULL, state, 8);
    to_string(nix_realised_string_get_buffer_start(string), nix_realised_string_get_buffer_size(string),
              field(state, set, "text"));
    Store *store = nix_store_open(NULL, NULL, NULL);
    for (size_t index = 0; index < nix_realised_string_get_store_path_count(string); index++) {
        StorePath *path = nix_store_path_clone(nix_realised_string_get_store_path(string, index));
        char name[512], real[512], contents[512] = "";
        nix_store_path_name(path, to_buffer, name);
        nix_store_real_path(NULL, store, path, to_buffer, real);
        FILE *file = fopen(real, "r");
        CHECK(file && fgets(contents, sizeof contents, file) && fclose(file) == 0);
        nix_init_string(NULL, field(state, set, name), contents);
        nix_store_path_free(path);
    }
    nix_store_free(store);
    nix_realised_string_free(string);
    finish(ret, set);
}

struct outputs { EvalState *state; BindingsBuilder *set; };

static void add_output(void *data, const char *name, const char *path) {
    struct outputs *outputs = data;
    nix_init_string(NULL, field(outputs->state, outputs->set, name), path);
}

FUNCTION(build) {
    Store *store = nix_store_open(NULL, NULL, NULL);
    StorePath *path = nix_store_parse_path(context, store, text(args[0]));
    struct outputs outputs = {state, nix_make_bindings_builder(NULL, state, 8)};
    if (path) nix_store_realise(context, store, path, &outputs, add_output);
    finish(ret, outputs.set);
    nix_store_path_free(path);
    nix_store_free(store);
}

FUNCTION(copy_to) {
    const char *root[] = {"root", text(args[0])}, **parameters[] = {root, NULL};
    Store *to = nix_store_open(NULL, "local", parameters), *from = nix_store_open(NULL, NULL, NULL);
    StorePath *path = nix_store_parse_path(NULL, from, text(args[1]));
    BindingsBuilder *set = nix_make_bindings_builder(NULL, state, 8);
    nix_init_bool(NULL, field(state, set, "before"), nix_store_is_valid_path(NULL, to, path));
    nix_store_copy_closure(NULL, from, to, path);
    nix_init_bool(NULL, field(state, set, "after"), nix_store_is_valid_path(NULL, to, path));
    nix_store_get_uri(NULL, to, to_string, field(state, set, "uri"));
    nix_store_get_storedir(NULL, to, to_string, field(state, set, "dir"));
    nix_store_get_version(NULL, to, to_string, field(state, set, "version"));
    finish(ret, set);
    nix_store_path_free(path);
    nix_store_free(from);
    nix_store_free(to);
}

FUNCTION(setting) { nix_setting_get(context, text(args[0]), to_string, ret); }

FUNCTION(version) {
    CHECK(!nix_libutil_init(context) && !nix_libstore_init(context) && !nix_libexpr_init(context));
    CHECK(!nix_libstore_init_no_load_config(context));
    nix_init_string(context, ret, nix_version_get());
}

FUNCTION(last_word) {
    extern int nixexec_argc;
    extern char **nixexec_argv;
    CHECK(nixexec_argc ? !nixexec_argv[nixexec_argc] : !nixexec_argv);
    nixexec_argc ? nix_init_string(context, ret, nixexec_argv[nixexec_argc - 1]) : nix_init_null(context, ret);
}

FUNCTION(say) {
    printf("%s", text(args[0]));
    nix_init_null(context, ret);
}
