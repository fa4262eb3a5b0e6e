// The load generator. `Load` in generator.py describes its options. It prints the time at which
// it begins to measure, and at the end its tally. SIGTERM ends the measurement early.
#include "common.h"
#include "tally.h"
#include "trace.h"
#include "workload.h"

#include "calls.h"

// A whole window of them would take the replicas much of a short run.
#define MAX_HANDSHAKES 8

// A source of requests, with sessions of its own.
struct stream {
    double rate, write_ratio;  // With no rate, a request is due whenever a session is free.
    nanos due;
    struct rng rng;
    struct call **free;
    int free_count;
};

static struct stream streams[2];
static struct popularity popularity;
static const char *prefix, *append_prefix;
static bool scan;
static unsigned value_size, lifetime;
static const struct traced *trace;  // Its next request.
static double speed;
static uint64_t budget, appended, scanned, first_failed = UINT64_MAX;
static int outstanding, burst;
static volatile sig_atomic_t stopping;

static void on_signal(int number) { stopping = number; }

static void open_stream(struct stream *stream, int sessions, nanos now) {
    stream->free = allocate(sessions, sizeof *stream->free);
    while (stream->free_count < sessions) {
        calls[call_count].stream = stream;
        calls[call_count].number = option("first_request");
        retry_at[call_count] = NEVER;
        stream->free[stream->free_count++] = &calls[call_count++];
    }
    stream->rng.state = 2 * strtoull(text_option("seed"), NULL, 10) + (stream - streams);
    stream->due = now;
}

static void finish(struct call *call, bool correct) {
    if (call->appends && !correct && call->key_number < first_failed)
        first_failed = call->key_number;
    handshakes -= is_handshake(call);
    retry_at[call - calls] = NEVER;
    call->stream->free[call->stream->free_count++] = call;
    outstanding--;
}

// When the stream can next send. A request that finds no free session stays due, and grows late.
static nanos next_due(const struct stream *stream, nanos now) {
    nanos due = stream->rate || speed ? stream->due : now;
    bool able = stream->free_count && budget && handshakes < MAX_HANDSHAKES;
    return able && due < tally.end ? due : NEVER;
}

static void draw_request(struct stream *stream, struct call *call) {
    call->write = draw(&stream->rng) < stream->write_ratio;
    call->appends = call->write && *append_prefix;
    if (call->appends) call->key_number = appended++;
    else if (scan) call->key_number = scanned++ % popularity.keys;
    else call->key_number = draw_key(&stream->rng, &popularity);
    call->value_size = value_size;
    call->lifetime = lifetime;
}

static void replay_request(struct stream *stream, struct call *call) {
    call->write = trace->verb != GET;
    call->deletes = trace->verb == DEL;
    call->key_number = trace->key_number;
    call->value_size = trace->size;
    call->lifetime = trace->lifetime;
    trace++;
    if (speed && budget > 1) stream->due = tally.begin + fmin(trace->at / speed, NEVER / 2);
}

static void issue(struct stream *stream, nanos now) {
    for (int sent = 0; sent < burst && next_due(stream, now) <= now; sent++) {
        struct call *call = stream->free[stream->free_count - 1];
        call->due = next_due(stream, now);
        if (replaying) replay_request(stream, call);
        else draw_request(stream, call);
        make_key(call->key, call->appends ? append_prefix : prefix, call->key_number);
        if (wide) make_key(call->neighbour, prefix, (call->key_number + 1) % popularity.keys);
        if (stream->rate) stream->due += draw_wait(&stream->rng, stream->rate);
        stream->free_count--;
        outstanding++;
        budget--;
        start_call(call, now);
    }
}

// Returns whether more may be waiting.
static bool receive(int source, struct batch *inbox) {
    int count = recvmmsg(sockets[source].fd, inbox->messages, BATCH, MSG_DONTWAIT, NULL);
    nanos now = clock_now();
    for (int i = 0; i < count; i++)
        on_packet(source, inbox->packets[i], inbox->messages[i].msg_len, now);
    return count == BATCH;
}

static void wait_until(nanos time, int watched) {
    nanos wait = time - clock_now();
    if (wait < 0) wait = 0;
    // A signal that came just before this sleep cannot interrupt it, so no sleep is long.
    wait = earlier(wait, SECOND / 10);
    ppoll(sockets, watched, &(struct timespec){wait / SECOND, wait % SECOND}, NULL);
}

static void connect_switches(void) {
    for (char *ip = strtok(text_option("switches"), ","); ip; ip = strtok(NULL, ",")) {
        struct sockaddr_in address = address_of(ip, option("port"));
        int udp = open_socket();
        if (connect(udp, (struct sockaddr *)&address, sizeof address)) die(ip);
        outboxes[switch_count] = new_batch();
        sockets[switch_count++] = (struct pollfd){.fd = udp, .events = POLLIN};
    }
    // Each group is given as majority:switch.
    for (char *text = strtok(text_option("groups"), ","); text; text = strtok(NULL, ",")) {
        struct group *group = &groups[group_count++];
        sscanf(text, "%d:%d", &group->majority, &group->active);
    }
}

static void configure(void) {
    connect_switches();
    // Sessions never come from the seed: the replicas remember those of earlier runs.
    first_session = strtoull(text_option("first_session"), NULL, 10);
    if (!first_session && getrandom(&first_session, sizeof first_session, 0) < 0) die("getrandom");
    popularity = new_popularity(option("keys"), option("zipf"));
    prefix = text_option("prefix");
    append_prefix = text_option("append");
    scan = option("scan");
    budget = option("count") ? (uint64_t)option("count") : UINT64_MAX;
    trace = open_trace(text_option("trace"), budget);
    replaying = trace;
    speed = option("speed");
    value_size = option("value_size");
    lifetime = option("lifetime");
    wide = option("wide");
    patience = time_option("patience");
    burst = option("burst");
    streams[0] = (struct stream){.rate = option("rate"), .write_ratio = option("write_ratio")};
    streams[1] = (struct stream){.rate = option("write_rate"), .write_ratio = 1};

    nanos now = clock_now();
    open_stream(&streams[0], option("window"), now);
    open_stream(&streams[1], streams[1].rate ? option("write_window") : 0, now);
    open_tally(now + time_option("warm_up"), time_option("seconds"), time_option("bin"));
}

static void run(nanos nap, nanos drain) {
    struct batch *inbox = new_batch();
    for (;;) {
        nanos now = clock_now();
        if (stopping || (!budget && !outstanding))
            tally.end = earlier(tally.end, now > tally.begin ? now + 1 : tally.begin + 1);
        issue(&streams[1], now);
        issue(&streams[0], now);
        retry_overdue(now);
        for (int each = 0; each < switch_count; each++)
            send_batch(sockets[each].fd, outboxes[each]);

        nanos due = earlier(next_due(&streams[0], now), next_due(&streams[1], now));
        bool over = now >= tally.end;
        if (over && (now >= tally.end + drain || (!outstanding && due == NEVER))) return;
        // A replica that has to wake this process pays for that out of its quota. Naps spare it.
        if (nap) wait_until(clock_now() + nap, 0);
        nanos wake = earlier(earlier(due, next_retry), over ? tally.end + drain : tally.end);
        wait_until(wake, switch_count);
        for (int each = 0; each < switch_count; each++)
            while (sockets[each].revents && receive(each, inbox)) continue;
    }
}

int main(int count, char **given) {
    (void)count;
    arguments = given;
    prctl(PR_SET_PDEATHSIG, SIGKILL);
    prctl(PR_SET_TIMERSLACK, 1);
    sigaction(SIGTERM, &(struct sigaction){.sa_handler = on_signal}, NULL);
    configure();
    printf("%.9f\n", (double)tally.begin / SECOND);
    fflush(stdout);
    run(time_option("nap"), time_option("drain"));

    uint64_t acknowledged = appended < first_failed ? appended : first_failed;
    for (struct call *call = calls; call < calls + call_count; call++) {
        if (retry_at[call - calls] == NEVER) continue;
        if (call->appends && call->key_number < acknowledged) acknowledged = call->key_number;
        count_latency(call->write, call->due, clock_now());  // It would have taken at least this.
    }
    print_tally(outstanding, acknowledged);
}
