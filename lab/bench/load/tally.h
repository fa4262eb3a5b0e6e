// What the load generator counts, and its report in JSON.

// A latency keeps its leading eight bits, so a bucket is under 1% wide.
#define FINE_BITS 8
#define BUCKETS ((64 - FINE_BITS) << FINE_BITS)

// Of the reads, or of the writes.
struct kind {
    uint64_t correct, latencies[BUCKETS];
    nanos last, longest_gap;
};

static struct {
    nanos begin, end, bin;  // What is measured lies from begin to end.
    struct kind kinds[2];
    uint64_t *timeline, served[MAX_GROUPS][MAX_REPLICAS], paths[256], refusals[256];
    uint64_t retries, misses;
    uint64_t missing, wrong, unknown;  // Of the whole run, like the refusals.
} tally;

static void open_tally(nanos begin, nanos seconds, nanos bin) {
    tally.begin = tally.kinds[0].last = tally.kinds[1].last = begin;
    tally.end = begin + seconds;
    tally.bin = bin;
    tally.timeline = allocate(seconds / bin, sizeof *tally.timeline);
}

static bool measured(nanos time) { return tally.begin <= time && time < tally.end; }

static void end_gap(struct kind *kind, nanos now) {
    if (now - kind->last > kind->longest_gap) kind->longest_gap = now - kind->last;
    kind->last = now;
}

// A latency counts by when the request was due, so that slow ones which end after the measurement
// are not left out.
static void count_latency(bool write, nanos due, nanos now) {
    if (!measured(due)) return;
    uint64_t latency = now - due;
    int shift = 0;
    while (latency >> shift >> FINE_BITS) shift++;
    tally.kinds[write].latencies[shift << FINE_BITS | latency >> shift]++;
}

static void count_correct(bool write, int group, int replica, int path, nanos due, nanos now) {
    struct kind *kind = &tally.kinds[write];
    count_latency(write, due, now);
    if (!measured(now)) return;
    kind->correct++;
    end_gap(kind, now);
    tally.timeline[(now - tally.begin) / tally.bin]++;
    if (!write) {
        tally.served[group][replica]++;
        tally.paths[path]++;
    }
}

static void print_counts(const char *name, const uint64_t *counts, size_t length) {
    printf("\"%s\": [", name);
    for (size_t i = 0; i < length; i++) printf("%s%" PRIu64, i ? "," : "", counts[i]);
    printf("], ");
}

static void print_kind(const char *name, struct kind *kind) {
    end_gap(kind, tally.end);
    printf("\"%s\": {\"correct\": %" PRIu64 ", \"gap\": %.6f, \"latencies\": [", name,
           kind->correct, (double)kind->longest_gap / SECOND);
    const char *comma = "";
    for (int bucket = 0; bucket < BUCKETS; bucket++) {
        if (!kind->latencies[bucket]) continue;
        double middle = ldexp(bucket % (1 << FINE_BITS) + 0.5, bucket >> FINE_BITS);
        printf("%s[%.9f,%" PRIu64 "]", comma, middle / SECOND, kind->latencies[bucket]);
        comma = ",";
    }
    printf("]}, ");
}

static void print_tally(uint64_t unanswered, uint64_t acknowledged) {
    struct rusage usage;
    getrusage(RUSAGE_SELF, &usage);
    printf("{");
    print_kind("reads", &tally.kinds[false]);
    print_kind("writes", &tally.kinds[true]);
    print_counts("timeline", tally.timeline, (tally.end - tally.begin) / tally.bin);
    print_counts("served", (uint64_t *)tally.served, MAX_GROUPS * MAX_REPLICAS);
    print_counts("paths", tally.paths, 256);
    print_counts("refusals", tally.refusals, 256);
    printf("\"missing\": %" PRIu64 ", \"wrong\": %" PRIu64 ", \"unknown\": %" PRIu64
           ", \"retries\": %" PRIu64 ", \"unanswered\": %" PRIu64 ", \"acknowledged\": %" PRIu64,
           tally.missing, tally.wrong, tally.unknown, tally.retries, unanswered, acknowledged);
    printf(", \"misses\": %" PRIu64, tally.misses);
    printf(", \"seconds\": %.9f, \"user_seconds\": %.6f}\n",
           (double)(tally.end - tally.begin) / SECOND,
           usage.ru_utime.tv_sec + usage.ru_utime.tv_usec / 1e6);
}
