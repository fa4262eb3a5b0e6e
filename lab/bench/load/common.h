// What the load generator and the echo server share: options, the clock, values and batches.
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <math.h>
#include <poll.h>
#include <signal.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/random.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <time.h>
#include <unistd.h>

#include "wire.h"  // Generated from the Scapy layer, by native.py.

#define BATCH 64
#define SECOND 1000000000LL
#define NEVER INT64_MAX

typedef int64_t nanos;

static char **arguments;

static void die(const char *what) {
    fprintf(stderr, "%s: %s\n", what, strerror(errno));
    exit(1);
}

static void *allocate(size_t count, size_t size) {
    void *memory = calloc(count + 1, size);
    if (!memory) die("calloc");
    return memory;
}

// Arguments are name=value. generator.py checks them, and always gives all of them.
static char *text_option(const char *name) {
    size_t length = strlen(name);
    for (char **each = arguments; *each; each++)
        if (!strncmp(*each, name, length) && (*each)[length] == '=') return *each + length + 1;
    errno = EINVAL;
    die(name);
    return NULL;
}

static double option(const char *name) { return atof(text_option(name)); }

static nanos time_option(const char *name) { return llround(option(name) * SECOND); }

static nanos clock_now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec * SECOND + time.tv_nsec;
}

static nanos earlier(nanos a, nanos b) { return a < b ? a : b; }

// A key's value is the key over and over, so any reply can be checked.
static void make_value(char *value, size_t size, const char *key) {
    for (size_t at = 0; at < size; at += KEY_SIZE)
        memcpy(value + at, key, size - at < KEY_SIZE ? size - at : KEY_SIZE);
}

static struct sockaddr_in address_of(const char *ip, int port) {
    struct sockaddr_in address = {.sin_family = AF_INET, .sin_port = htons(port)};
    errno = EINVAL;
    if (inet_pton(AF_INET, ip, &address.sin_addr) != 1) die(ip);
    return address;
}

static int open_socket(void) {
    int udp = socket(AF_INET, SOCK_DGRAM, 0), bytes = BUFFER_BYTES;
    if (udp < 0) die("socket");
    if (setsockopt(udp, SOL_SOCKET, SO_RCVBUFFORCE, &bytes, sizeof bytes))
        setsockopt(udp, SOL_SOCKET, SO_RCVBUF, &bytes, sizeof bytes);
    if (setsockopt(udp, SOL_SOCKET, SO_SNDBUFFORCE, &bytes, sizeof bytes))
        setsockopt(udp, SOL_SOCKET, SO_SNDBUF, &bytes, sizeof bytes);
    return udp;
}

struct batch {
    int count;
    struct mmsghdr messages[BATCH];
    struct iovec parts[BATCH];
    char packets[BATCH][MAX_DATAGRAM];
};

static struct batch *new_batch(void) {
    struct batch *batch = allocate(1, sizeof *batch);
    for (int i = 0; i < BATCH; i++) {
        batch->parts[i] = (struct iovec){batch->packets[i], MAX_DATAGRAM};
        batch->messages[i].msg_hdr = (struct msghdr){.msg_iov = &batch->parts[i], .msg_iovlen = 1};
    }
    return batch;
}

// A packet that cannot be sent is lost, as it might be on the wire.
static void send_batch(int udp, struct batch *batch) {
    for (int at = 0; at < batch->count;) {
        int sent = sendmmsg(udp, batch->messages + at, batch->count - at, MSG_DONTWAIT);
        at += sent > 0 ? sent : 1;
    }
    batch->count = 0;
}
