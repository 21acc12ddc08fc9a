/* A plugin in C. Build it with
 *
 *     cc -shared -fPIC -I "$(nix-exec --print-prefix)/include" uname.c -o uname.so
 *
 * and `lib.dlopen ./uname.so "system_names" [ ]` yields { machine, release, system }.
 */
#include <errno.h>
#include <nix-exec.h>
#include <string.h>
#include <sys/utsname.h>

/* With NULL for a context, any error fails the whole call, so none need be checked. */
static void add(EvalState *state, BindingsBuilder *set, const char *name, const char *text) {
    nix_value *value = nix_alloc_value(NULL, state);
    nix_init_string(NULL, value, text);
    nix_bindings_builder_insert(NULL, set, name, value);
    nix_value_decref(NULL, value);
}

NIXEXEC_FUNCTION(system_names) {
    struct utsname names;
    if (uname(&names) != 0) {
        nix_set_err_msg(context, NIX_ERR_UNKNOWN, strerror(errno));
        return;
    }
    BindingsBuilder *set = nix_make_bindings_builder(NULL, state, 3);
    add(state, set, "machine", names.machine);
    add(state, set, "release", names.release);
    add(state, set, "system", names.sysname);
    nix_make_attrs(context, ret, set);
    nix_bindings_builder_free(set);
}
