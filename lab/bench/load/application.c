// An application's load in Redis's protocol: each connection has one GET or SET out at a time.
//
// Connections take the ports in turn. Writes go to the first port, as they must where the others
// are read-only replicas. It prints a line when the warm-up ends, and then the replies counted.
#include "common.h"
#include "workload.h"

#include <netinet/tcp.h>
#include <sys/epoll.h>

#define MAX_PORTS 256
#define MAX_VALUE 1024
#define MAX_MESSAGE (MAX_VALUE + 128)

struct user {
    int for_reads, for_writes, asked;
    char expected[MAX_MESSAGE];
    size_t size, received;
};

static struct rng rng;
static struct popularity popularity;
static double write_ratio;
static int value_size, poller;

static int dial(int port, struct user *user) {
    struct sockaddr_in address = address_of(text_option("host"), port);
    struct epoll_event event = {.events = EPOLLIN, .data.ptr = user};
    int line = socket(AF_INET, SOCK_STREAM, 0), on = 1;
    if (line < 0 || connect(line, (struct sockaddr *)&address, sizeof address)) die("connect");
    setsockopt(line, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
    if (epoll_ctl(poller, EPOLL_CTL_ADD, line, &event)) die("epoll_ctl");
    return line;
}

static size_t put_bulk(char *to, const char *key, int size) {
    int header = sprintf(to, "$%d\r\n", size);
    make_value(to + header, size, key);
    memcpy(to + header + size, "\r\n", 2);
    return header + size + 2;
}

static void ask(struct user *user) {
    char key[KEY_SIZE], request[MAX_MESSAGE];
    bool writes = draw(&rng) < write_ratio;
    make_key(key, "", draw_key(&rng, &popularity));
    ssize_t size = sprintf(request, writes ? "*3\r\n$3\r\nSET\r\n" : "*2\r\n$3\r\nGET\r\n");
    size += put_bulk(request + size, key, KEY_SIZE);
    if (writes) size += put_bulk(request + size, key, value_size);
    user->size = writes ? sprintf(user->expected, "+OK\r\n") : put_bulk(user->expected, key, value_size);
    user->received = 0;
    user->asked = writes ? user->for_writes : user->for_reads;
    if (send(user->asked, request, size, MSG_NOSIGNAL) != size) die("send");
}

// Whether the reply is now whole. Any but the right one ends the run.
static bool receive(struct user *user) {
    char reply[MAX_MESSAGE];
    ssize_t size = recv(user->asked, reply, sizeof reply, MSG_DONTWAIT);
    if (size == 0 || (size < 0 && errno == EAGAIN)) errno = ECONNRESET;
    if (size <= 0) die("recv");
    if (user->received + size > user->size || memcmp(reply, user->expected + user->received, size)) {
        fprintf(stderr, "a wrong reply: %.*s\n", (int)size, reply);
        exit(1);
    }
    return (user->received += size) == user->size;
}

static uint64_t run_for(nanos duration) {
    struct epoll_event events[4 * BATCH];
    uint64_t replies = 0;
    for (nanos end = clock_now() + duration; clock_now() < end;) {
        int ready = epoll_wait(poller, events, 4 * BATCH, 5);
        for (int at = 0; at < ready; at++)
            if (receive(events[at].data.ptr)) {
                replies++;
                ask(events[at].data.ptr);
            }
    }
    return replies;
}

int main(int count, char **given) {
    arguments = given;
    rng.state = option("seed");
    popularity = new_popularity(option("keys"), option("zipf"));
    write_ratio = option("write_ratio");
    value_size = fmin(option("value_size"), MAX_VALUE);
    poller = epoll_create1(0);

    struct rlimit files;
    getrlimit(RLIMIT_NOFILE, &files);
    files.rlim_cur = files.rlim_max;
    setrlimit(RLIMIT_NOFILE, &files);

    int ports[MAX_PORTS], servers = 0, connections = option("connections");
    for (char *at = text_option("ports"); *at && servers < MAX_PORTS; at += *at == ',')
        ports[servers++] = strtol(at, &at, 10);
    struct user *users = allocate(connections, sizeof *users);
    for (int at = 0; at < connections; at++) {
        struct user *user = &users[at];
        user->for_reads = user->for_writes = dial(ports[at % servers], user);
        if (at % servers && write_ratio) user->for_writes = dial(ports[0], user);
    }
    for (int at = 0; at < connections; at++) ask(&users[at]);

    run_for(time_option("warm_up"));
    puts("measuring");
    fflush(stdout);
    printf("%" PRIu64 "\n", run_for(time_option("seconds")));
    return 0;
}
