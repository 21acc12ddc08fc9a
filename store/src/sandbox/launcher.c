/* The sandbox's /bin/sh, where the real shell is linked dynamically. It has two lives.
 *
 * Run as a program, it needs no loader, so no LD_ variable can upset it. It disguises those
 * variables and starts the shell's own loader, which is told to preload this same file. Loaded as a
 * library, it restores the environment before the shell reads it.
 *
 * shell.rs puts the files where the paths below say. */

#include <limits.h> /* for __GLIBC__ */
#include <sys/syscall.h>

#define LOADER "/bin/.sh/sh"
#define SHELL "/bin/.sh/bin/sh"

/* The entries added to the environment: two for the loader, and the name that we were run by. */
enum { ADDED = 3 };

/* shell.rs writes over this the shell's first arguments, each with a NUL, and then one more NUL. */
static const volatile char options[64] = "@options@";

/* Swaps the prefixes "LD_" and "LD\1", so doing it twice changes nothing. */
static void toggle(char *entry) {
    if (entry[0] == 'L' && entry[1] == 'D' && (entry[2] == '_' || entry[2] == 1))
        entry[2] ^= '_' ^ 1;
}

#if defined __x86_64__
__asm__(".pushsection .text\n.globl start\n.hidden start\nstart: mov %rsp, %rdi\ncall launch\n.popsection");

static void call(long number, long a, long b, long c) {
    __asm__ volatile("syscall" : "+a"(number) : "D"(a), "S"(b), "d"(c) : "rcx", "r11", "memory");
}
#elif defined __aarch64__
__asm__(".pushsection .text\n.balign 4\n.globl start\n.hidden start\nstart: mov x0, sp\nbl launch\n.popsection");

static void call(long number, long a, long b, long c) {
    register long x8 __asm__("x8") = number, x0 __asm__("x0") = a;
    register long x1 __asm__("x1") = b, x2 __asm__("x2") = c;
    __asm__ volatile("svc 0" : "+r"(x0) : "r"(x8), "r"(x1), "r"(x2) : "memory");
}
#else
#define call(...) /* shell.rs takes only a static shell here. */
#endif

/* The kernel leaves on the stack: the count of arguments, those, a null, the environment, a null.
 * Nothing has been relocated, so no pointer here may be static. */
__attribute__((used)) static void launch(long *stack) {
    long count = stack[0], size = 0;
    char **arguments = (char **)stack + 1, **variables = arguments + count + 1;
    char nameless[] = "sh";
    while (variables[size])
        size++;

    char *environment[size + ADDED + 1];
    for (long i = 0; i < size; i++)
        toggle(environment[i] = variables[i]);
    environment[size] = "LD_LIBRARY_PATH=/bin/.sh";
    environment[size + 1] = "LD_PRELOAD=/bin/sh";
    toggle(environment[size + 2] = count ? arguments[0] : nameless);
    environment[size + 3] = 0;

    char *command[count + sizeof options], **next = command;
    *next++ = LOADER;
    *next++ = SHELL;
    for (const volatile char *option = options; *option;) {
        *next++ = (char *)option;
        while (*option++) {}
    }
    for (long i = 1; i < count; i++)
        *next++ = arguments[i];
    *next = 0;

    call(SYS_execve, (long)LOADER, (long)command, (long)environment);
    static const char complaint[] = "sh: cannot start " LOADER "\n";
    call(SYS_write, 2, (long)complaint, sizeof complaint - 1);
    call(SYS_exit, 127, 0, 0);
}

extern char **environ;

/* Only glibc gives a constructor the arguments. Elsewhere the shell is named SHELL. */
__attribute__((constructor)) static void restore(int count, char **arguments) {
    char **end = environ;
    (void)count;
    while (*end)
        toggle(*end++);
#ifdef __GLIBC__
    arguments[0] = end[-1];
#endif
    end[-ADDED] = 0;
}
