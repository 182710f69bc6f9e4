/* Preloaded into the fault test's child processes. Before each call that changes a file under
 * GEC_DISK_ROOT it asks the test, at the socket GEC_DISK_SOCKET, what is to happen. See disk.rs. */

#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <signal.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

enum call { WRITE = 'w', CREATE = 'c', REMOVE = 'r', SYNC = 's' };
enum answer { ELSEWHERE = 0, GO = 'g', FAIL = 'e', FULL = 'f', DIE = 'k' };
enum { SECTOR = 512 };

#define REAL(name) \
    ({ static __typeof__(name) *real; real ? real : (real = dlsym(RTLD_NEXT, #name)); })

static const char *root, *user;
/* Unless this file exists no fault is aimed at us, and only syncs are worth the test's time. */
static char aimed[PATH_MAX];
static struct sockaddr_un test = {.sun_family = AF_UNIX};

__attribute__((constructor)) static void start(void) {
    root = getenv("GEC_DISK_ROOT");
    user = getenv("GEC_DISK_USER");
    strncpy(test.sun_path, getenv("GEC_DISK_SOCKET"), sizeof test.sun_path - 1);
    snprintf(aimed, sizeof aimed, "%s.%s", test.sun_path, user);
}

static enum answer ask(enum call call, int fd, const char *path) {
    if (!root || strncmp(path, root, strlen(root))) return ELSEWHERE;
    if (call != SYNC && access(aimed, F_OK)) return GO;
    char question[PATH_MAX + 64], answer = DIE;
    int length = snprintf(question, sizeof question, "%s %d %c %d %s\n", user, getpid(), call, fd,
                          path + strlen(root));
    int line = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
    if (!TEMP_FAILURE_RETRY(connect(line, (struct sockaddr *)&test, sizeof test)) &&
        TEMP_FAILURE_RETRY(send(line, question, length, MSG_NOSIGNAL)) == length)
        TEMP_FAILURE_RETRY(recv(line, &answer, 1, 0));
    close(line);
    return answer;
}

static void path_of(int fd, char path[PATH_MAX]) {
    char link[32];
    snprintf(link, sizeof link, "/proc/self/fd/%d", fd);
    ssize_t length = readlink(link, path, PATH_MAX - 1);
    path[length < 0 ? 0 : length] = 0;
}

static enum answer ask_of_file(enum call call, int fd) {
    if (call != SYNC && access(aimed, F_OK)) return GO;
    char path[PATH_MAX];
    path_of(fd, path);
    return ask(call, fd, path);
}

static enum answer ask_of_name(enum call call, int directory, const char *name) {
    if (name[0] == '/' || directory == AT_FDCWD) return ask(call, -1, name);
    char path[PATH_MAX];
    path_of(directory, path);
    snprintf(path + strlen(path), PATH_MAX - strlen(path), "/%s", name);
    return ask(call, -1, path);
}

/* Whether the call is to fail, in which case errno is set. */
static int fails(enum answer answer) {
    if (answer == ELSEWHERE || answer == GO) return 0;
    while (answer == DIE) raise(SIGKILL);
    errno = answer == FULL ? ENOSPC : EIO;
    return 1;
}

/* A write that goes wrong gets about half way, to the end of a sector. */
static size_t torn(size_t length, off64_t offset) {
    off64_t end = (offset + length / 2) / SECTOR * SECTOR;
    return end > offset ? end - offset : 0;
}

ssize_t write(int fd, const void *bytes, size_t length) {
    enum answer answer = ask_of_file(WRITE, fd);
    if (answer == ELSEWHERE || answer == GO) return REAL(write)(fd, bytes, length);
    REAL(write)(fd, bytes, torn(length, lseek64(fd, 0, SEEK_CUR)));
    return -fails(answer);
}

ssize_t pwrite64(int fd, const void *bytes, size_t length, off64_t offset) {
    enum answer answer = ask_of_file(WRITE, fd);
    if (answer == ELSEWHERE || answer == GO) return REAL(pwrite64)(fd, bytes, length, offset);
    REAL(pwrite64)(fd, bytes, torn(length, offset), offset);
    return -fails(answer);
}

ssize_t copy_file_range(int from, off64_t *at, int to, off64_t *to_at, size_t length, unsigned flags) {
    if (fails(ask_of_file(WRITE, to))) return -1;
    return REAL(copy_file_range)(from, at, to, to_at, length, flags);
}

int ftruncate64(int fd, off64_t length) {
    return fails(ask_of_file(REMOVE, fd)) ? -1 : REAL(ftruncate64)(fd, length);
}

/* The test has kept what was synced, so the real disk need not. */
int fsync(int fd) {
    enum answer answer = ask_of_file(SYNC, fd);
    return answer == ELSEWHERE ? REAL(fsync)(fd) : -fails(answer);
}

int fdatasync(int fd) {
    return fsync(fd);
}

int open64(const char *path, int flags, ...) {
    va_list rest;
    va_start(rest, flags);
    mode_t mode = flags & O_CREAT || (flags & O_TMPFILE) == O_TMPFILE ? va_arg(rest, mode_t) : 0;
    va_end(rest);
    if (flags & O_CREAT && access(path, F_OK) && fails(ask(CREATE, -1, path))) return -1;
    return REAL(open64)(path, flags, mode);
}

int open(const char *path, int flags, ...) __attribute__((alias("open64")));

int mkdir(const char *path, mode_t mode) {
    return access(path, F_OK) && fails(ask(CREATE, -1, path)) ? -1 : REAL(mkdir)(path, mode);
}

int rename(const char *from, const char *to) {
    return fails(ask(CREATE, -1, to)) ? -1 : REAL(rename)(from, to);
}

int linkat(int from_directory, const char *from, int directory, const char *to, int flags) {
    if (fails(ask_of_name(CREATE, directory, to))) return -1;
    return REAL(linkat)(from_directory, from, directory, to, flags);
}

int symlink(const char *target, const char *path) {
    return fails(ask(CREATE, -1, path)) ? -1 : REAL(symlink)(target, path);
}

int unlinkat(int directory, const char *name, int flags) {
    if (!faccessat(directory, name, F_OK, 0) && fails(ask_of_name(REMOVE, directory, name))) return -1;
    return REAL(unlinkat)(directory, name, flags);
}

int unlink(const char *path) {
    return unlinkat(AT_FDCWD, path, 0);
}

int rmdir(const char *path) {
    return unlinkat(AT_FDCWD, path, AT_REMOVEDIR);
}
