// Preloaded into `gec`, it makes the faults that a test asks for.
//
// GEC_KILL_AT=N      kills the process just before its Nth sync, rename or removal of a file.
// GEC_FULL_UNDER=DIR makes the disk under DIR full for as long as the file DIR.full exists.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <limits.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define REAL(name) ((__typeof__(&name))dlsym(RTLD_NEXT, #name))

static void step(void) {
    static int steps;
    const char *at = getenv("GEC_KILL_AT");
    if (at && __atomic_add_fetch(&steps, 1, __ATOMIC_SEQ_CST) == atoi(at)) raise(SIGKILL);
}

int fsync(int fd) { return step(), REAL(fsync)(fd); }
int rename(const char *from, const char *to) { return step(), REAL(rename)(from, to); }
int unlink(const char *path) { return step(), REAL(unlink)(path); }

static int is_full(int fd) {
    char name[PATH_MAX], path[PATH_MAX] = "";
    const char *under = getenv("GEC_FULL_UNDER");
    if (!under) return 0;
    snprintf(name, sizeof name, "%s.full", under);
    if (access(name, F_OK) != 0) return 0;
    snprintf(name, sizeof name, "/proc/self/fd/%d", fd);
    if (readlink(name, path, sizeof path - 1) < 0 || strncmp(path, under, strlen(under))) return 0;
    errno = ENOSPC;
    return 1;
}

ssize_t write(int fd, const void *bytes, size_t size) {
    return is_full(fd) ? -1 : REAL(write)(fd, bytes, size);
}

ssize_t pwrite(int fd, const void *bytes, size_t size, off_t at) {
    return is_full(fd) ? -1 : REAL(pwrite)(fd, bytes, size, at);
}

ssize_t pwrite64(int fd, const void *bytes, size_t size, off64_t at) {
    return is_full(fd) ? -1 : REAL(pwrite64)(fd, bytes, size, at);
}
